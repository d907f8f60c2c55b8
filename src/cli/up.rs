//! `picket up`: a group to try things on.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::{Args, value_parser};
use console::Term;
use picket_drill::launch::{NodeState, Placement};
use picket_drill::plan::{self, Host};
use picket_drill::report::text::printable;
use picket_drill::run::Audience;
use picket_drill::watch::{Happening, Journal, State, Watcher};
use picket_drill::{Error, Group, Port, Result, time};

use super::programs::Programs;
use super::screen::Screen;

const TICK: Duration = Duration::from_millis(50);
/// A node that exits is started again this long after `down-after`, so that a failover comes first.
const REVIVAL_MARGIN: Duration = Duration::from_secs(3);

#[derive(Debug, Args)]
pub(super) struct Options {
    /// The master's port; the replicas take the next ones. 0 picks free ports
    #[arg(long, default_value_t = 6379)]
    port: u16,
    /// The first sentinel's port. 0 picks free ports [default: 20000 above --port]
    #[arg(long, value_name = "PORT")]
    sentinel_port: Option<u16>,
    /// How many replicas
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(0..=15))]
    replicas: u8,
    /// How many sentinels
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=15))]
    sentinels: u8,
    /// The name that clients ask the sentinels for
    #[arg(long, default_value = "mymaster", value_parser = plan::group_name)]
    name: String,
    /// How long the master may be silent before it is replaced
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = time::parse)]
    down_after: Duration,
    /// Whether replies wait for a majority [default: quorum, if all is Picket's and there are two replicas or more]
    #[arg(long, value_name = "MODE", value_parser = ["quorum", "async"])]
    durability: Option<String>,
    /// Show every event of every sentinel
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    programs: Programs,
}

pub(super) fn run(options: &Options) -> Result<ExitCode> {
    let interrupted = super::interrupt_flag()?;
    let mut screen = Screen::new(Term::stdout(), options.verbose);
    screen.begin_status("starting the group");
    let group = options.start();
    screen.end_status();

    let mut group = group?;
    let journal = Arc::default();
    let watcher = Watcher::start(&group, &journal)?;
    let revive_after = options.down_after + REVIVAL_MARGIN;
    introduce(&group, revive_after, &screen)?;
    let mut keeper = Keeper { watcher, journal, revive_after, down_since: BTreeMap::new() };
    keeper.tend(&mut group, &mut screen, &interrupted)?;
    drop((keeper, group));
    screen.say("\nStopped.");
    Ok(ExitCode::SUCCESS)
}

impl Options {
    fn start(&self) -> Result<Group> {
        let Programs { server_config, sentinel_config, .. } = &self.programs;
        let mut lines = server_config.iter().chain(sentinel_config);
        lines.try_for_each(|line| plan::check_config(line)).map_err(Error::Invalid)?;
        let (servers, sentinels) = (self.programs.servers()?, self.programs.sentinels()?);
        let mut taken = BTreeSet::new();
        Group::builder(&servers[0], &sentinels[0])
            .server_programs(servers)
            .sentinel_programs(sentinels)
            .name(&self.name)
            .replicas(self.replicas.into())
            .sentinels(self.sentinels.into())
            .down_after(self.down_after)
            .server_config(self.durability_line())
            .server_config(server_config.join("\n"))
            .sentinel_config(sentinel_config.join("\n"))
            .start_at(|node| match self.reserve_port(node)? {
                port if taken.insert(port.number()) => Ok(Placement::from(port)),
                _ => Err(Error::Invalid("the ports of the servers and sentinels overlap".into())),
            })
    }

    fn durability_line(&self) -> &'static str {
        let default = (self.programs.are_ours() && self.replicas >= 2).then_some("quorum");
        if self.durability.as_deref().or(default) == Some("quorum") {
            "durability quorum"
        } else {
            ""
        }
    }

    fn reserve_port(&self, node: Host) -> Result<Port> {
        let (flag, first, offset) = match (node, self.sentinel_port) {
            (Host::Sentinel(index), Some(first)) => ("--sentinel-port", first, index),
            (Host::Sentinel(index), None) => ("--sentinel-port", self.port, 20_000 + index),
            (Host::Server(index), _) => ("--port", self.port, index),
            _ => ("--port", 0, 0),
        };
        if first == 0 {
            return Port::any();
        }
        let advice = format!("choose other ports with {flag}, or pass --port 0 for any free ones");
        let number = u16::try_from(usize::from(first) + offset).map_err(|_| {
            Error::Invalid(format!("{node} would need a port above 65535; {advice}"))
        })?;
        Port::reserve((Ipv4Addr::LOCALHOST, number)).map_err(|error| match error {
            Error::PortInUse(_) => {
                Error::Invalid(format!("{error}, so {node} cannot start; {advice}"))
            }
            error => error,
        })
    }
}

fn introduce(group: &Group, revive_after: Duration, screen: &Screen) -> Result<()> {
    let (name, master, sentinel) = (group.name(), &group.servers[0], &group.sentinels[0]);
    let durability = master.info()?.get("durability").unwrap_or("async").to_owned();
    screen.heading(&format!("{name} is up, with {durability} durability\n"));
    for (host, node) in group.hosts() {
        let role = match host {
            Host::Server(0) => "master",
            Host::Server(_) => "replica",
            _ => "sentinel",
        };
        let (addr, pid, software) = (node.addr(), node.pid().unwrap_or(0), node.info()?.software());
        screen.say(format_args!("  {host:<12}{addr:<17}{role:<10}{software:<15}pid {pid}"));
    }
    let sentinels: Vec<String> = group.sentinel_addrs().iter().map(ToString::to_string).collect();
    let (sentinels, port, asked) = (sentinels.join(","), master.port(), sentinel.port());
    let logs = master.log_path().with_file_name("");
    screen.say(format_args!(
        "
  Connect       redis-cli -p {port}
  Client URL    redis+sentinel://{sentinels}/{name}
  Find master   redis-cli -p {asked} sentinel get-master-addr-by-name {name}
  Look at it    picket status -s 127.0.0.1:{asked}   (or doctor, or events)
  Switch over   picket switchover -s 127.0.0.1:{asked}
  Crash it      kill -9 {pid}   (a node that exits is started again after {revival})

Ctrl-C stops the group and deletes its data and logs, in {logs}
",
        pid = master.pid().unwrap_or(0),
        revival = time::show(revive_after),
        logs = logs.display(),
    ));
    Ok(())
}

/// Shows what happens in a group, and brings back the nodes that exit.
struct Keeper {
    watcher: Watcher,
    journal: Arc<Journal>,
    revive_after: Duration,
    down_since: BTreeMap<Host, Duration>,
}

impl Keeper {
    fn tend(&mut self, group: &mut Group, screen: &mut Screen, until: &AtomicBool) -> Result<()> {
        let hosts: Vec<Host> = group.hosts().map(|(host, _)| host).collect();
        // The first roles are in the introduction.
        self.journal.entries().clear();
        while !until.load(Ordering::Relaxed) {
            hosts.iter().try_for_each(|&host| self.check(group, host))?;
            let news = self.journal.after(0, TICK);
            // A group may stay up for weeks, so nothing is kept.
            self.journal.entries().drain(..news.len());
            news.iter().for_each(|entry| screen.entry(entry));
        }
        Ok(())
    }

    fn check(&mut self, group: &mut Group, host: Host) -> Result<()> {
        let (node, now) = (group.node_mut(host)?, self.journal.now());
        if node.state() != NodeState::Down {
            if let Err(exit) = node.check_alive() {
                self.down_since.insert(host, now);
                self.watcher.note(host, State::Down);
                // An exit that the node chose, and not a clean one, needs explaining.
                if matches!(&exit, Error::Exited { status, .. } if status.code() > Some(0)) {
                    self.journal.record(Happening::Note(printable(&exit.to_string())));
                }
            }
        } else if self.down_since.get(&host).is_some_and(|&since| now - since >= self.revive_after)
        {
            node.spawn()?;
            let note = format!("started {host} again, as pid {}", node.pid().unwrap_or(0));
            self.journal.record(Happening::Note(note));
            self.watcher.note(host, State::Running);
        }
        Ok(())
    }
}
