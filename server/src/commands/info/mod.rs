//! `INFO`.
//!
//! Several consumers match substrings, so no field of ours may contain `role`, `master_host` or
//! `master_link_status` beyond those that Redis has.

mod durability;
mod memory;
mod replication;
mod server;
mod stats;

use std::fmt::{Display, Write as _};

use crate::dispatch::prelude::*;
use crate::engine::Engine;

/// A section's title, whether a bare `INFO` shows it, and what writes it.
type Section = (&'static str, bool, fn(&mut Engine, &mut Report));

const SECTIONS: &[Section] = &[
    ("Server", true, server::server),
    ("Clients", true, server::clients),
    ("Memory", true, memory::memory),
    ("Persistence", true, server::persistence),
    ("Stats", true, stats::stats),
    ("Replication", true, replication::replication),
    ("Durability", true, durability::durability),
    ("CPU", true, stats::cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, stats::commands),
    ("Errorstats", true, stats::errors),
    ("Latencystats", false, stats::latencies),
    ("Cluster", true, |_, report| report.add("cluster_enabled", 0)),
    ("Keyspace", true, stats::keyspace),
];

#[derive(Default)]
struct Report(String);

impl Report {
    fn add(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        _ = write!(self.0, "{name}:{value}");
        // A path or a name could otherwise forge a field.
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start);
            self.0 += &line.replace(['\r', '\n'], "_");
        }
        self.0 += "\r\n";
    }

    fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }
}

/// The fields of every section.
pub(crate) fn full_info(engine: &mut Engine) -> String {
    let mut report = Report::default();
    SECTIONS.iter().for_each(|(.., write)| write(engine, &mut report));
    report.0
}

pub(super) fn info(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let is_named = |name: &str| args[1..].iter().any(|arg| arg.is(name));
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = args.len() == 1 || is_named("default");
    let mut report = Report::default();
    for (title, is_default, write) in SECTIONS {
        if wants_all || (wants_default && *is_default) || is_named(title) {
            let gap = if report.0.is_empty() { "" } else { "\r\n" };
            _ = write!(report.0, "{gap}# {title}\r\n");
            write(session.engine, &mut report);
        }
    }
    session.reply.verbatim(report.0);
    Ok(())
}
