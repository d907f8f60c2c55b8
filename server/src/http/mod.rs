//! The routes of `http-port`.

mod contact;
mod metrics;

use std::io;
use std::time::Duration;

use picket_daemon::http::{Request, Requests, Response};

use self::contact::{Contact, Heard, SILENCE};
use crate::config::Config;
use crate::durability::Awaited;
use crate::engine::{Engine, Shared};
use crate::replication::Replica;

const REVIEW_PERIOD: Duration = Duration::from_millis(500);

/// Opens the port, if there is one.
pub(crate) fn open(config: &Config, engine: &Shared) -> io::Result<()> {
    let addresses = if config.http_bind.is_empty() { &config.bind } else { &config.http_bind };
    if let Some(requests) = Requests::open(addresses, config.http_port)? {
        tokio::spawn(serve(requests, engine.clone()));
    }
    Ok(())
}

async fn serve(mut requests: Requests, engine: Shared) {
    let mut contact = Contact::new(engine.lock().clock.instant);
    let mut reviews = tokio::time::interval(REVIEW_PERIOD);
    reviews.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            () = requests.answer_next(|request| engine.lock().route(request, &mut contact)) => {}
            _ = reviews.tick() => engine.lock().review_contact(&mut contact),
        }
    }
}

impl Engine {
    fn route(&mut self, request: &Request, contact: &mut Contact) -> Response {
        self.review_contact(contact);
        match request.path() {
            "/ready" => Response::check(self.check_ready().map(|()| "ready")),
            "/master" => Response::check(self.check_master(contact).map(|()| "master")),
            "/replica" => Response::check(self.check_replica().map(|()| "replica")),
            "/metrics" => metrics::collect(self, self.check_master(contact).is_ok()).into(),
            _ => Response::no_route(),
        }
    }

    fn check_ready(&self) -> Result<(), &'static str> {
        self.check_role()?;
        let member = &self.durability.member;
        if self.replication.role.is_master() {
            return if self.config.is_quorum && !member.has_voters() {
                Err("it is a master that has no voters yet")
            } else {
                self.check_accepted()
            };
        }
        match self.awaited() {
            Awaited::CatchUp if self.master_client().is_some() => {
                Err("it has restarted, and has yet to catch up with its master")
            }
            Awaited::Seat if self.master_client().is_some() => {
                Err("it has just joined, and the group has yet to settle its voters")
            }
            Awaited::Sentinel if self.master_client().is_some() => {
                Err("it has just joined, and no sentinel has found it yet")
            }
            _ if self.is_riding_out_failover() => Ok(()),
            _ => self.check_link(),
        }
    }

    /// A master that has lost its data and its state cannot tell, except by the replicas that it had.
    fn check_accepted(&self) -> Result<(), &'static str> {
        let is_refused = self.durability.member.identity().group.is_none()
            && self.replication.waiting.has_refusal(self.clock.instant);
        if is_refused {
            Err("it is a new master, and a replica refuses to follow it")
        } else {
            Ok(())
        }
    }

    /// Under quorum durability, a replica that has joined stays ready while its master is replaced.
    fn is_riding_out_failover(&self) -> bool {
        let member = &self.durability.member;
        member.has_voters()
            && member.has_joined()
            && !self.refuses_stale_reads()
            && self
                .replication
                .master_lost_at
                .is_some_and(|since| !self.clock.exceeds(since, self.config.repl_timeout))
    }

    fn check_role(&self) -> Result<(), &'static str> {
        if self.persistence.loading.is_some() {
            Err("it is loading its data")
        } else if self.standby().is_some() {
            Err("it was master, and waits to be given a role")
        } else if self.has_diverged() {
            Err("it has skipped a write of its master's, and needs a full sync")
        } else {
            Ok(())
        }
    }

    fn check_link(&self) -> Result<(), &'static str> {
        self.master_client().map(drop).ok_or("it is a replica with no link to its master")
    }

    fn check_replica(&self) -> Result<(), &'static str> {
        self.check_ready()?;
        self.replication.role.upstream().ok_or("it is a master")?;
        self.check_link()
    }

    /// Passes if the server would confirm a write, and has no reason to think that it was replaced.
    fn check_master(&self, contact: &Contact) -> Result<(), &'static str> {
        self.check_role()?;
        let needed = self.config.min_replicas_to_write;
        if !self.replication.role.is_master() {
            Err("it is a replica")
        } else if self.shutdown.is_some() {
            Err("it is shutting down")
        } else if self.good_replicas().is_some_and(|good| good < needed as usize) {
            Err("it has fewer good replicas than min-replicas-to-write")
        } else if self.is_confirming() {
            self.hears_majority().then_some(()).ok_or("it has no majority of voters")
        } else if contact.may_be_deposed() {
            Err("it lost touch with its sentinels and a replica, and may have been replaced")
        } else {
            self.check_accepted()
        }
    }

    fn hears_majority(&self) -> bool {
        self.awaited() == Awaited::Nothing && self.has_majority_with(self.heard_replicas())
    }

    fn heard_replicas(&self) -> impl Iterator<Item = &Replica> {
        let is_heard = |replica: &&Replica| self.clock.since(replica.last_heard) < SILENCE;
        self.replication.replicas.iter().filter(is_heard)
    }

    fn review_contact(&self, contact: &mut Contact) {
        // Every sentinel, stock or ours, gives its command link this name, unless `CLIENT` is removed.
        let is_named = |name: &str| name.starts_with("sentinel-") && name.ends_with("-cmd");
        let mut sentinels: Vec<Result<&str, u64>> = self
            .clients
            .iter()
            .filter(|client| client.is_sentinel || is_named(&client.name))
            .filter(|client| self.clock.since(client.last_active) < SILENCE)
            .map(|client| is_named(&client.name).then_some(&*client.name).ok_or(client.id.serial))
            .collect();
        sentinels.sort_unstable();
        sentinels.dedup();
        let replicas = self.replication.role.is_master().then(|| self.heard_replicas().count());
        contact.review(self.clock.instant, Heard { sentinels: sentinels.len(), replicas });
    }
}
