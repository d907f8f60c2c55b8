//! Picket's server beside Redis's and Valkey's, in one run, as a Markdown table.
//!
//!     cargo bench --bench speed                    # the usual rows
//!     cargo bench --bench speed -- get fsync       # the row `get`, and those named `fsync-...`
//!     cargo bench --bench speed -- large serial    # rows that run only when named
//!
//! | Variable | Default | Meaning |
//! |---|---|---|
//! | `PICKET_BENCH_ROUNDS` | 3 | Rounds of each timed row |
//! | `PICKET_BENCH_PEERS` | All that are installed | `none`, or some of `redis-7.0,redis-8.0,valkey-8.1` |
//! | `PICKET_BENCH_SERVER` | This build's | The `picket-server` to measure |
//! | `PICKET_BENCH_SCALE` | 1 | Multiplies every count of keys, requests and connections |
//!
//! It needs Linux, two cores and `redis-benchmark`. It fails if Picket misses a row's goal.

mod bench;
mod connections;
mod large;
mod load;
mod memory;
mod persistence;
mod rates;
mod system;
mod table;
#[path = "../../tests/programs/support/vendor.rs"]
pub mod vendor;

use std::process::ExitCode;

use bench::Bench;
use table::{Line, Table};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A benchmark's name, and what runs it. It may give several lines of the table.
type Row = (&'static str, fn(&Bench) -> Result<Vec<Line>>);

const USUAL: [&[Row]; 4] = [rates::ROWS, connections::ROWS, memory::ROWS, persistence::ROWS];
const ON_REQUEST: [&[Row]; 2] = [large::ROWS, rates::SERIAL_ROWS];

fn main() -> Result<ExitCode> {
    let names: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let rows = select(&names)?;
    let bench = Bench::from_environment()?;
    system::raise_file_limit()?;

    let mut table = Table::start(&bench);
    for (name, run) in rows {
        let lines = run(&bench).map_err(|error| format!("{name}: {error}"))?;
        lines.iter().for_each(|line| table.print(name, line));
    }
    Ok(if table.met_every_goal() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A name picks the row of that name, or else all the rows that start with it.
fn select(names: &[String]) -> Result<Vec<Row>> {
    if names.is_empty() {
        return Ok(USUAL.concat());
    }
    let (all, mut selected) = ([USUAL.concat(), ON_REQUEST.concat()].concat(), Vec::new());
    for name in names {
        let is_exact = all.iter().any(|(row, _)| row == name);
        let picks = |(row, _): &&Row| if is_exact { row == name } else { row.starts_with(name) };
        if !all.iter().any(|row| picks(&row)) {
            let known: Vec<_> = all.iter().map(|(row, _)| *row).collect();
            return Err(format!("no row is named {name}; there are {}", known.join(", ")).into());
        }
        selected.extend(all.iter().filter(picks));
    }
    Ok(selected)
}
