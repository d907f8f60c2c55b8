//! Runs application code, here the `redis` crate's Sentinel client, while the master crashes under it.
//!
//!     cargo run --example drill_your_code                                 # Picket, from PATH
//!     cargo run --example drill_your_code -- redis-server redis-sentinel
//!
//! In a test of your own, call what `rehearse` does and assert that the report has passed.

use std::error::Error;
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use picket::{Drill, Group, Report};
use redis::TypedCommands;
use redis::sentinel::{SentinelClient, SentinelServerType};

/// About half a second's worth of orders.
const TOLERABLE_LOSS: usize = 50;

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let server = args.next().unwrap_or("picket-server".into());
    let sentinel = args.next().unwrap_or("picket-sentinel".into());

    let report = rehearse(&server, &sentinel)?;
    println!("{report}");
    Ok(if report.passed() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Crashes the master while `take_orders` runs.
pub fn rehearse(server: &str, sentinel: &str) -> Result<Report, picket::Error> {
    Drill::builtin("master-crash")?
        .server(server)
        .sentinel(sentinel)
        .expect("max_outage", "60s")
        .run_with(take_orders)
}

/// The application: it stores orders, and finds the master again whenever that fails.
fn take_orders(group: &Group) -> Result<(), Box<dyn Error>> {
    let urls = group.sentinels().iter().map(|addr| format!("redis://{addr}")).collect();
    let name = group.name().to_owned();
    let mut sentinels = SentinelClient::build(urls, name, None, SentinelServerType::Master)?;

    let (mut master, mut orders) = (sentinels.get_connection()?, 0);
    while !group.is_over() {
        match master.sadd("orders", orders) {
            Ok(_) => orders += 1,
            Err(_) => master = sentinels.get_connection().unwrap_or(master),
        }
        thread::sleep(Duration::from_millis(10));
    }

    // Replication is asynchronous, so the crash may take along orders that no replica had yet.
    let lost = orders - sentinels.get_connection()?.scard("orders")?;
    if lost > TOLERABLE_LOSS {
        return Err(format!("{lost} of {orders} orders are gone").into());
    }
    Ok(())
}
