//! Ordering a switchover, and seeing it through.
//!
//! A sentinel's `OK` says only that it has begun. The step ends there, so that the next one can land
//! inside the handover, and the order is followed up while the drill waits.

use std::net::SocketAddr;
use std::time::Duration;

use crate::launch::NodeState;
use crate::plan::{Condition, Fault, Host, Plan, Step};
use crate::time::show;
use crate::watch::{Happening, Journal};
use crate::{Client, Error, Group, Result, wait};

/// How long a sentinel may refuse an order because it is busy, or has not yet seen a good replica.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(15);
const MAX_ORDERS: usize = 5;
/// Lets the cause of an abandoned handover pass, and the clients write between two pauses.
const REORDER_AFTER: Duration = Duration::from_secs(1);
const PROBE_PERIOD: Duration = Duration::from_millis(20);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// A switchover that a sentinel has accepted, and that has not been seen to happen.
pub(super) struct Switchover {
    sentinel: usize,
    /// The master that is to be replaced.
    from: SocketAddr,
    /// How many orders were accepted.
    orders: usize,
    /// When the latest of them was found abandoned, if it was.
    given_up_at: Option<Duration>,
    probed_at: Duration,
}

/// What became of a switchover.
pub(super) enum Outcome {
    Pending,
    /// There is nothing more to wait for.
    Over,
    Failed(String),
}

/// What a sentinel says of the group. It comes in one reply, so no failover can end between the two.
struct View {
    master: SocketAddr,
    is_failing_over: bool,
}

impl Switchover {
    /// Returns once the sentinel of this index has accepted the order.
    pub(super) fn order(group: &Group, sentinel: usize, journal: &Journal) -> Result<Self> {
        let from = wait::until_ok("a sentinel to accept", REFUSAL_PATIENCE, || {
            let mut client = group.sentinels[sentinel].client()?;
            let view = View::ask(&mut client, group)?;
            if view.is_failing_over {
                return Err(Error::Invalid("a failover is in progress".into()));
            }
            client.require(["SENTINEL", "FAILOVER", group.name()]).map(|_| view.master)
        })?;
        Ok(Self { sentinel, from, orders: 1, given_up_at: None, probed_at: journal.now() })
    }

    /// Whether it has been abandoned at least once.
    pub(super) fn has_faltered(&self) -> bool {
        self.orders > 1 || self.given_up_at.is_some()
    }

    /// Looks at how it stands, and orders it again if that is due.
    pub(super) fn follow_up(&mut self, group: &Group, journal: &Journal) -> Outcome {
        let node = &group.sentinels[self.sentinel];
        // Either a step told it to exit, or the drill fails for the crash.
        if node.state() != NodeState::Running {
            return Outcome::Over;
        }
        if journal.now() < self.probed_at + PROBE_PERIOD {
            return Outcome::Pending;
        }
        let outcome = node
            .client_within(PROBE_TIMEOUT)
            .and_then(|mut client| self.probe(&mut client, group, journal));
        self.probed_at = journal.now();
        outcome.unwrap_or_else(|error| match self.given_up_at {
            Some(at) if journal.now() >= at + REORDER_AFTER + REFUSAL_PATIENCE => {
                Outcome::Failed(format!(
                    "the switchover was given up, and then refused for {}: {error}",
                    show(REFUSAL_PATIENCE)
                ))
            }
            _ => Outcome::Pending,
        })
    }

    fn probe(&mut self, client: &mut Client, group: &Group, journal: &Journal) -> Result<Outcome> {
        let (view, sentinel) = (View::ask(client, group)?, Host::Sentinel(self.sentinel));
        match self.given_up_at {
            _ if view.master != self.from => return Ok(Outcome::Over),
            _ if view.is_failing_over => {}
            None if self.orders == MAX_ORDERS => {
                let why = format!("{sentinel} gave the switchover up {MAX_ORDERS} times");
                return Ok(Outcome::Failed(why));
            }
            None => {
                journal.record(Happening::Note(format!("{sentinel} gave the switchover up")));
                self.given_up_at = Some(journal.now());
            }
            Some(at) if journal.now() >= at + REORDER_AFTER => {
                client.require(["SENTINEL", "FAILOVER", group.name()])?;
                (self.orders, self.given_up_at) = (self.orders + 1, None);
                journal.record(Happening::Note(format!(
                    "ordered the switchover again ({} of at most {MAX_ORDERS})",
                    self.orders
                )));
            }
            Some(_) => {}
        }
        Ok(Outcome::Pending)
    }
}

impl View {
    fn ask(client: &mut Client, group: &Group) -> Result<Self> {
        let record = client.require(["SENTINEL", "MASTER", group.name()])?;
        let read = || {
            let (ip, port) =
                (record.field("ip")?.parse().ok()?, record.field("port")?.parse().ok()?);
            let mut flags = record.field("flags")?.split(',');
            let is_failing_over = flags.any(|flag| flag == "failover_in_progress");
            Some(Self { master: SocketAddr::new(ip, port), is_failing_over })
        };
        read().ok_or_else(|| client.unexpected("SENTINEL MASTER", &record))
    }
}

/// Whether the file says that the switchover before these steps is not meant to happen.
pub(super) fn is_meant_to_fail(plan: &Plan, later: &[Step]) -> bool {
    let awaits_abort = |step: &Step| {
        matches!(step, Step::Await { condition: Condition::Event(name), .. }
            if name.starts_with("-failover-abort"))
    };
    let mut undisturbed =
        later.iter().take_while(|step| !matches!(step, Step::Fault(fault) if disturbs(fault)));
    plan.expect.max_failovers == Some(0) || undisturbed.any(awaits_abort)
}

/// Whether a fault may be the reason that a handover under way comes to nothing.
pub(super) fn disturbs(fault: &Fault) -> bool {
    !matches!(fault, Fault::Heal | Fault::Resume(_))
}
