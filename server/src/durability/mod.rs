//! What keeps confirmed writes from being lost: the server's identity, its votes, and standing by.
//!
//! The decisions are [`picket_replication::quorum`]'s. This module gives them the disk, the stream
//! and the clock.

mod confirm;
mod standby;
mod vote;
mod voters;

use std::io;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Instant;

use picket_daemon::files;
use picket_replication::Offset;
use picket_replication::quorum::{Adoption, Epoch, GroupId, Identity, Member, Membership, NodeId};
use picket_store::rdb::Loaded;

pub(crate) use self::confirm::Awaited;
use crate::client::{ClientId, Peer};
use crate::config::Config;
use crate::engine::Engine;

/// The name under which a snapshot carries the membership record.
pub(crate) const MEMBERSHIP_AUX: &str = "picket-roster";

const RESIGNING: &str =
    "Leaving quorum durability: this server takes a new node id, and its votes no longer count";

pub(crate) struct Durability {
    pub(crate) member: Member,
    /// Fixed at start, so that `CONFIG SET dir` or `port` does not make a restart find an older one.
    state_file: PathBuf,
    has_state_file: bool,
    is_store_failing: bool,
    /// The most that we have acknowledged, to ourselves or to our master.
    last_acknowledged: Option<Offset>,
    confirmation: confirm::Confirmation,
}

impl Durability {
    pub(crate) fn new(config: &Config, now: Instant) -> Self {
        let port = if config.port == 0 { config.tls.port } else { config.port };
        Self {
            member: Member::new(Identity::new(NodeId::random(&mut rand::rng()))),
            state_file: config.dir.join(
                config.state_file.clone().unwrap_or_else(|| format!("picket-{port}.state").into()),
            ),
            has_state_file: false,
            is_store_failing: false,
            last_acknowledged: None,
            confirmation: confirm::Confirmation::new(now),
        }
    }
}

pub(crate) fn membership_of(loaded: &Loaded) -> Option<Membership> {
    parse(loaded.aux(MEMBERSHIP_AUX)?)
}

fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

impl Engine {
    /// Reads the state file, before any data. One that cannot be read is an error: starting as a
    /// new node would silently give up a vote.
    pub(crate) fn read_identity(&mut self) -> Result<(), String> {
        let durability = &mut self.durability;
        let failed = |problem: &dyn std::fmt::Display| {
            format!("Cannot read {}: {problem}", durability.state_file.display())
        };
        match std::fs::read_to_string(&durability.state_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            text => {
                let identity = text.map_err(|error| failed(&error))?.parse().map_err(|field| {
                    failed(&format_args!(
                        "its '{field}' is missing, or not one that this release knows"
                    ))
                })?;
                (durability.member, durability.has_state_file) = (Member::new(identity), true);
            }
        }
        // The others still count on its vote, and would go on without what it confirmed alone.
        if !self.config.is_quorum && self.durability.member.has_voters() {
            return Err(format!(
                "This server was last running with 'durability quorum', and its config no longer says so. \
                 Put the line back; to switch, use CONFIG SET. To start it as a new node, delete {}",
                self.durability.state_file.display()
            ));
        }
        Ok(())
    }

    /// Stores the identity if it has changed, and says whether it is on disk. A server that has
    /// neither a sentinel of ours, nor quorum durability, nor a fault to remember leaves no file.
    #[inline]
    pub(crate) fn store_identity(&mut self) -> bool {
        let durability = &mut self.durability;
        let Some(identity) = durability.member.unsaved() else { return true };
        if identity.is_supervised
            || identity.has_diverged
            || self.config.is_quorum
            || durability.has_state_file
        {
            let stored = files::replace(&durability.state_file, identity.to_string().as_bytes());
            if let Err(error) = &stored
                && !durability.is_store_failing
            {
                tracing::warn!(
                    "Cannot write {}: {error}. Until it can, this server does not vote.",
                    durability.state_file.display()
                );
            }
            durability.is_store_failing = stored.is_err();
            if stored.is_err() {
                return false;
            }
            durability.has_state_file = true;
        }
        durability.member.mark_saved();
        true
    }

    /// Whether a start without `replicaof` must wait to be told that it is master.
    pub(crate) fn must_await_sentinel(&self) -> bool {
        let member = &self.durability.member;
        member.has_voters() || (member.identity().is_supervised && self.config.sentinel_wait > 0)
    }

    /// A `PING` in the master's stream or in the log has this argument.
    pub(crate) fn receive_announcement(&mut self, from: ClientId, text: &[u8]) {
        if let Some(membership) = parse(text) {
            self.receive_membership(from, membership);
        } else if let Some((report, offer)) = parse(text).zip(self.master_offer()) {
            self.durability.member.note_seats(report, self.replication.offset(), &offer);
        }
    }

    fn receive_membership(&mut self, from: ClientId, membership: Membership) {
        if self.is_stale_membership(&membership) {
            return;
        }
        let (has_voters, membership) =
            (membership.voter_set.is_some(), self.without_voters_if_async(membership));
        if self.clients[from].peer == Peer::Log {
            return self.durability.member.replay(Some(membership));
        }
        self.durability.member.note_masters_voters(has_voters);
        self.stage(None, &[b"PING", membership.to_string().as_bytes()]);
        self.hold_membership(Some(membership));
    }

    /// Takes the membership record that goes with a snapshot from the master.
    pub(crate) fn adopt_membership(&mut self, membership: Option<Membership>) {
        if membership.as_ref().is_some_and(|membership| membership.voter_set.is_some()) {
            self.durability.member.note_masters_voters(true);
        }
        self.hold_membership(membership.map(|membership| self.without_voters_if_async(membership)));
    }

    fn hold_membership(&mut self, membership: Option<Membership>) {
        if self.durability.member.adopt(membership, &mut rand::rng()) == Adoption::Resigned {
            tracing::info!("{RESIGNING}");
        }
        self.store_identity();
    }

    /// A server whose durability is async follows a group with voters, but is not bound by them.
    fn without_voters_if_async(&self, membership: Membership) -> Membership {
        Membership {
            voter_set: membership.voter_set.filter(|_| self.config.is_quorum),
            ..membership
        }
    }

    /// As a master: puts a membership record in the stream. It is stored first, or a restart might
    /// not know of it.
    pub(crate) fn append_membership(&mut self, membership: Membership) {
        self.commit(None);
        self.replication.start_recording();
        self.stage(None, &[b"PING", membership.to_string().as_bytes()]);
        self.commit(None);
        self.durability.member.apply(membership, self.replication.offset());
        self.store_identity();
    }

    /// As a master with no group: joins the one given, or begins one. Returns the group that it is in.
    pub(crate) fn join_group(&mut self, wanted: Option<GroupId>) -> GroupId {
        let known = self.durability.member.identity().group;
        let group = known.or(wanted).unwrap_or_else(|| GroupId::random(&mut rand::rng()));
        if known.is_none() {
            self.append_membership(Membership { group, epoch: Epoch(0), voter_set: None });
        }
        group
    }

    /// Puts changed settings into effect.
    pub(crate) fn reconfigure_durability(&mut self, old: &Config) {
        if old.is_quorum && !self.config.is_quorum && self.durability.member.has_voters() {
            tracing::info!("{RESIGNING}");
            match self.durability.member.leave_quorum(&mut rand::rng()) {
                Some(membership) => self.append_membership(membership),
                None => _ = self.store_identity(),
            }
        }
        if old.is_quorum != self.config.is_quorum {
            self.forget_confirmation();
            self.alert_sentinels(None);
        }
        if old.may_vote() != self.config.may_vote() {
            if !self.config.may_vote() && self.durability.member.is_voter() {
                tracing::warn!(
                    "With replica-priority 0 this voter cannot be promoted. It goes on voting until \
                     another server with 'durability quorum' joins and takes its seat."
                );
            }
            self.relink();
        }
    }

    /// On each tick.
    pub(crate) fn review_durability(&mut self) {
        self.store_identity();
        self.review_standby();
        self.review_confirmation();
        // After resigning, it must introduce itself again under its new name.
        let known_as = self.replication.role.upstream().and_then(|upstream| upstream.known_as);
        if self.master_client().is_some()
            && known_as != Some(self.durability.member.identity().node)
        {
            self.relink();
        }
    }
}
