//! The group and its network, and the faults that can be done to them.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::switchover::{Outcome, Switchover};
use crate::launch::NodeState;
use crate::network::{Conditions, Network};
use crate::plan::{Fault, Host, Links, Plan, Target, Targets};
use crate::watch::{Happening, Journal, State, Watcher};
use crate::{Error, Group, Node, Reply, Result};

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// A time for which a host's network was not whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Impairment {
    /// Who suffered it.
    pub host: Host,
    /// What was wrong.
    pub kind: ImpairmentKind,
    /// It ends at `Duration::MAX` until it is healed.
    pub during: Range<Duration>,
}

/// What was wrong with a host's network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImpairmentKind {
    /// It was on the side of a complete partition that had fewer sentinels.
    CutOff,
    /// Some of its links were cut.
    PartlyCut,
    /// Some of its links were slow.
    Delayed,
}

impl Impairment {
    /// Whether it had `host` cut off at that time.
    pub(crate) fn cuts_off(&self, host: Host, at: Duration) -> bool {
        self.host == host && self.kind == ImpairmentKind::CutOff && self.during.contains(&at)
    }
}

pub(super) struct Stage {
    // Dropped in this order: those who talk to the nodes, the nodes, the network beneath them.
    watcher: Watcher,
    pub(super) group: Group,
    pub(super) network: Box<dyn Network>,
    pub(super) journal: Arc<Journal>,
    pub(super) impairments: Vec<Impairment>,
    /// The switchover that is still to be seen through.
    pub(super) switchover: Option<Switchover>,
    conditions: Conditions,
    hosts: Vec<Host>,
    /// Whom each name meant when it was last used to take a node out.
    taken_out_as: HashMap<Target, Vec<Host>>,
    /// Nodes whose present process was sent a `command`, which may have told it to exit.
    commanded: BTreeSet<Host>,
    last_known_master: usize,
}

impl Stage {
    pub(super) fn new(plan: &Plan, group: Group, network: Box<dyn Network>) -> Result<Self> {
        let journal = Arc::default();
        Ok(Self {
            watcher: Watcher::start(&group, &journal)?,
            group,
            network,
            journal,
            impairments: Vec::new(),
            switchover: None,
            conditions: Conditions::default(),
            hosts: plan.hosts(),
            taken_out_as: HashMap::new(),
            commanded: BTreeSet::new(),
            last_known_master: 0,
        })
    }

    pub(super) fn inflict(&mut self, fault: &Fault) -> Result<()> {
        let (hosts, others) = self.cast(fault)?;
        let mut text = fault.to_string();
        let mut unnamed: Vec<String> = hosts.iter().map(Host::to_string).collect();
        unnamed.retain(|name| !text.contains(name));
        if !unnamed.is_empty() {
            text = format!("{text} ({})", unnamed.join(", "));
        }
        if matches!(
            fault,
            Fault::Kill(_) | Fault::Terminate(_) | Fault::Restart(_) | Fault::Wipe(_)
        ) {
            self.count_resyncs(&hosts);
        }
        // Where a step names both ends of a link, either may be what fails over.
        let touched = match fault {
            Fault::Partition(links) | Fault::Delay(links, _) if !links.to.0.is_empty() => {
                [hosts.as_slice(), &others].concat()
            }
            _ => hosts.clone(),
        };
        self.journal.record(Happening::Fault { verb: fault.verb(), text, hosts: touched });

        match fault {
            Fault::Kill(_) => self.each(&hosts, |node| {
                node.kill();
                Ok(())
            }),
            Fault::Terminate(_) => self.each(&hosts, shut_down),
            Fault::Stop(_) => self.each(&hosts, Node::stop),
            Fault::Resume(_) => self.each(&hosts, Node::resume),
            Fault::Restart(_) => self.each(&hosts, shut_down).and_then(|()| self.start(&hosts)),
            Fault::Wipe(_) => self.each(&hosts, Node::wipe).and_then(|()| self.start(&hosts)),
            Fault::Switchover => self.switch_over(),
            Fault::Command { words, .. } => {
                hosts.iter().try_for_each(|&on| self.command(on, words))
            }
            Fault::Partition(links) => self.impair(links, hosts, others, None),
            Fault::Delay(links, by) => self.impair(links, hosts, others, Some(*by)),
            Fault::Heal => self.heal(),
        }
    }

    /// Follows up the pending switchover, if there is one. The error says why it will not happen.
    pub(super) fn follow_switchover(&mut self) -> Result<(), String> {
        let Some(mut switchover) = self.switchover.take() else { return Ok(()) };
        match switchover.follow_up(&self.group, &self.journal) {
            Outcome::Pending => self.switchover = Some(switchover),
            Outcome::Over => {}
            Outcome::Failed(why) => return Err(why),
        }
        Ok(())
    }

    /// The repairs that are still owed: a drill ends with a whole network and nothing frozen.
    pub(super) fn repairs_due(&self) -> Vec<Fault> {
        let is_impaired = !self.conditions.cut.is_empty() || !self.conditions.delayed.is_empty();
        let is_frozen = !self.in_state(NodeState::Stopped).is_empty();
        let repairs = [(is_impaired, Fault::Heal), (is_frozen, Fault::Resume(Targets::default()))];
        repairs.into_iter().filter_map(|(is_due, repair)| is_due.then_some(repair)).collect()
    }

    /// The master's index if the nodes that are not cut off have settled, or else why not.
    pub(super) fn check_settled(&self) -> Result<usize> {
        if self.switchover.is_some() {
            return Err(Error::Invalid("the switchover has yet to happen".into()));
        }
        self.group.check_settled(&|node| {
            self.group.hosts().any(|(host, n)| n.addr() == node.addr() && !self.is_cut_off(host))
        })
    }

    /// Notices processes that have exited, and returns the errors of those that nobody told to.
    pub(super) fn reap(&mut self) -> Result<Vec<Error>> {
        let mut crashes = Vec::new();
        for host in self.in_state(NodeState::Running) {
            if let Err(exit) = self.group.node_mut(host)?.check_alive() {
                if !self.commanded.contains(&host) {
                    crashes.push(exit);
                }
                self.changed(host)?;
            }
        }
        Ok(crashes)
    }

    /// Counts the latest resyncs of these servers now, since a process takes its counters with it.
    pub(super) fn count_resyncs(&self, hosts: &[Host]) {
        for (index, server) in self.group.servers.iter().enumerate() {
            if hosts.contains(&Host::Server(index))
                && server.state() == NodeState::Running
                && let Ok(info) = server.client_within(PROBE_TIMEOUT).and_then(|mut c| c.info())
            {
                self.watcher.observe(index, &info);
            }
        }
    }

    /// The index of the master according to the sentinel with the newest configuration.
    pub(super) fn master(&mut self) -> usize {
        let opinion = |sentinel: &Node| {
            let mut client = sentinel.client_within(PROBE_TIMEOUT).ok()?;
            let record = client.call(["SENTINEL", "MASTER", self.group.name()]).ok()?;
            Some((
                record.get("config-epoch")?.as_int()?,
                self.group.master_named_by(sentinel).ok()?,
            ))
        };
        let running = self.group.sentinels.iter().filter(|node| node.state() == NodeState::Running);
        if let Some((_, master)) = running.filter_map(opinion).max() {
            self.last_known_master = master;
        }
        self.last_known_master
    }

    /// The hosts that a fault applies to and, for one on links, those at the other end.
    fn cast(&mut self, fault: &Fault) -> Result<(Vec<Host>, Vec<Host>)> {
        let hosts = match fault {
            Fault::Kill(targets) | Fault::Terminate(targets) | Fault::Stop(targets) => {
                let mut hosts = Vec::new();
                for &target in &targets.0 {
                    let meant = self.resolve(&target.into())?;
                    hosts.extend(&meant);
                    self.taken_out_as.insert(target, meant);
                }
                hosts
            }
            Fault::Resume(targets) => self.recall(targets, NodeState::Stopped)?,
            Fault::Restart(targets) | Fault::Wipe(targets) => {
                self.recall(targets, NodeState::Down)?
            }
            Fault::Command { on, .. } => self.resolve(on)?,
            Fault::Switchover => vec![Host::Server(self.master())],
            Fault::Heal => Vec::new(),
            Fault::Partition(links) | Fault::Delay(links, _) => {
                let from = self.resolve(&links.from)?;
                let mut to = self.resolve(&links.to)?;
                if links.to.0.is_empty() {
                    to.extend(self.hosts.iter().filter(|host| !from.contains(host)));
                }
                return Ok((from, to));
            }
        };
        Ok((BTreeSet::from_iter(hosts).into_iter().collect(), Vec::new()))
    }

    /// As [`resolve`](Self::resolve), for a step that brings nodes back from `state`. After
    /// `kill: master`, `restart: master` means the one that was killed, though another is master by now.
    fn recall(&mut self, targets: &Targets, state: NodeState) -> Result<Vec<Host>> {
        let out = self.in_state(state);
        if targets.0.is_empty() {
            return Ok(out);
        }
        let mut hosts = Vec::new();
        for &target in &targets.0 {
            match self.taken_out_as.remove(&target) {
                Some(meant) if meant.iter().all(|host| out.contains(host)) => hosts.extend(meant),
                _ => hosts.extend(self.resolve(&target.into())?),
            }
        }
        Ok(hosts)
    }

    fn resolve(&mut self, targets: &Targets) -> Result<Vec<Host>> {
        let has_role =
            |t: &Target| matches!(t, Target::Master | Target::Replica(_) | Target::Replicas);
        if targets.0.iter().any(has_role) {
            self.master();
        }
        let master = Host::Server(self.last_known_master);
        let all = |kind: fn(&Host) -> bool| self.hosts.iter().copied().filter(kind);
        let servers = || all(|host| matches!(host, Host::Server(_)));
        let mut hosts = Vec::new();
        for target in &targets.0 {
            let mut replicas = servers().filter(|&host| host != master);
            match *target {
                Target::Host(host) => hosts.push(host),
                Target::Master => hosts.push(master),
                Target::Replica(index) => hosts.extend(replicas.nth(index)),
                Target::Leader => hosts.push(self.leader()?),
                Target::Servers => hosts.extend(servers()),
                Target::Replicas => hosts.extend(replicas),
                Target::Sentinels => hosts.extend(all(|host| matches!(host, Host::Sentinel(_)))),
                Target::Clients => hosts.extend(all(|host| matches!(host, Host::Client(_)))),
            }
        }
        Ok(hosts)
    }

    fn leader(&self) -> Result<Host> {
        let elected = self.journal.entries().iter().rev().find_map(|entry| match &entry.what {
            Happening::Event(event) if event.name == "+elected-leader" => Some(event.sentinel),
            _ => None,
        });
        let hint = "no leader has been elected: put `await: +elected-leader` before this step";
        elected.ok_or_else(|| Error::Invalid(hint.into()))
    }

    fn in_state(&self, state: NodeState) -> Vec<Host> {
        self.group.hosts().filter(|(_, node)| node.state() == state).map(|(host, _)| host).collect()
    }

    fn is_cut_off(&self, host: Host) -> bool {
        self.impairments.iter().any(|impairment| impairment.cuts_off(host, self.journal.now()))
    }

    fn each(&mut self, hosts: &[Host], act: fn(&mut Node) -> Result<()>) -> Result<()> {
        for &host in hosts {
            let node = self.group.node_mut(host)?;
            let before = node.state();
            let outcome = act(node);
            if node.state() != before {
                self.changed(host)?;
            }
            outcome?;
        }
        Ok(())
    }

    /// Starts them all before it waits for any, as one may need another in order to be ready.
    fn start(&mut self, hosts: &[Host]) -> Result<()> {
        self.each(hosts, Node::spawn)?;
        self.each(hosts, Node::wait_ready)
    }

    /// Tells the journal and the network what has become of a node's process.
    fn changed(&mut self, host: Host) -> Result<()> {
        let state = match self.group.node_mut(host)?.state() {
            NodeState::Running => State::Running,
            NodeState::Stopped => State::Stopped,
            NodeState::Down => State::Down,
        };
        self.watcher.note(host, state);
        if state == State::Down {
            self.commanded.remove(&host);
            self.conditions.down.insert(host);
        } else {
            self.conditions.down.remove(&host);
        }
        self.network.apply(&self.conditions)
    }

    fn switch_over(&mut self) -> Result<()> {
        let is_fit = |&index: &usize| {
            self.group.sentinels[index].state() == NodeState::Running
                && !self.is_cut_off(Host::Sentinel(index))
        };
        let Some(sentinel) = (0..self.group.sentinels.len()).find(is_fit) else {
            return Err(Error::Invalid("no sentinel is there to ask".into()));
        };
        self.switchover = Some(Switchover::order(&self.group, sentinel, &self.journal)?);
        Ok(())
    }

    fn command(&mut self, host: Host, words: &[String]) -> Result<()> {
        self.commanded.insert(host);
        let mut client = self.group.node_mut(host)?.client()?;
        // Replies are not shown, since they too may be secret.
        match client.call(words) {
            Ok(reply @ Reply::Error(_)) => Err(Error::Invalid(format!("{host} answered {reply}"))),
            Err(error) if !error.is_disconnection() => Err(error),
            _ => Ok(()),
        }
    }

    /// Cuts links, or with `delay` slows them.
    fn impair(
        &mut self,
        links: &Links,
        from: Vec<Host>,
        to: Vec<Host>,
        delay: Option<Duration>,
    ) -> Result<()> {
        let there = from.iter().flat_map(|&a| to.iter().map(move |&b| (a, b)));
        let back = there.clone().map(|(a, b)| (b, a)).filter(|_| !links.one_way);
        let affected = there.chain(back).filter(|(a, b)| a != b);
        match delay {
            Some(by) => self.conditions.delayed.extend(affected.map(|link| (link, by))),
            None => self.conditions.cut.extend(affected),
        }

        let sentinels =
            |side: &[Host]| side.iter().filter(|h| matches!(h, Host::Sentinel(_))).count();
        let (kind, sufferers) = match delay {
            Some(_) => (ImpairmentKind::Delayed, from),
            None if !links.surround() => (ImpairmentKind::PartlyCut, from),
            None if sentinels(&from) > sentinels(&to) => (ImpairmentKind::CutOff, to),
            None => (ImpairmentKind::CutOff, from),
        };
        let during = self.journal.now()..Duration::MAX;
        let impairment = |host| Impairment { host, kind, during: during.clone() };
        self.impairments.extend(sufferers.into_iter().map(impairment));
        self.network.apply(&self.conditions)
    }

    fn heal(&mut self) -> Result<()> {
        self.conditions.cut.clear();
        self.conditions.delayed.clear();
        let now = self.journal.now();
        for impairment in &mut self.impairments {
            impairment.during.end = impairment.during.end.min(now);
        }
        self.network.apply(&self.conditions)
    }
}

fn shut_down(node: &mut Node) -> Result<()> {
    if node.state() == NodeState::Down {
        return Ok(());
    }
    match node.terminate()? {
        status if status.success() => Ok(()),
        status => Err(Error::Invalid(format!("{} did not exit cleanly ({status})", node.name()))),
    }
}
