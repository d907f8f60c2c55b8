//! Being a replica: changing role, and the state of the link to the master.

use std::time::Instant;

use picket_commands::Error;
use picket_daemon::log;
use picket_replication::quorum::{Consent, Holdings, Membership, NodeId, Objection, Offer};
use picket_replication::{Credentials, Greeting, History, Offset, ReplicationId};
use picket_resp::number::Digits;
use picket_resp::write_command;
use tokio::task::AbortHandle;

use super::link::Link;
use super::{Failover, Role, Standby};
use crate::client::{ClientId, Closing, Peer, Socket};
use crate::config::Address;
use crate::engine::{Engine, PauseScope, Reason};

const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

pub(crate) struct Upstream {
    pub(crate) address: Address,
    pub(crate) state: LinkState,
    /// When the link was lost, or `None` if it has never been up.
    pub(crate) down_since: Option<Instant>,
    /// The bytes of a transaction that has not ended. They count only once it has been applied.
    unapplied: Vec<u8>,
    pub(super) task: Option<AbortHandle>,
    consent: Consent,
    /// What the master said of itself in the last handshake, and why we did not follow it, if we did not.
    offer: Option<Offer>,
    pub(crate) objection: Option<Objection>,
    /// The name under which we are following it.
    pub(crate) known_as: Option<NodeId>,
}

impl Upstream {
    fn new(address: Address) -> Self {
        let (down_since, unapplied, task, offer, objection, known_as) = Default::default();
        Self {
            address,
            state: LinkState::Idle,
            down_since,
            unapplied,
            task,
            consent: Consent::None,
            offer,
            objection,
            known_as,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LinkState {
    /// Between attempts.
    Idle,
    Connecting,
    Handshake,
    Transfer {
        received: u64,
        total: u64,
        last_read: Instant,
    },
    Up(ClientId),
}

impl LinkState {
    /// The word that `ROLE` uses.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Idle => "connect",
            Self::Connecting => "connecting",
            Self::Handshake => "handshake",
            Self::Transfer { .. } => "sync",
            Self::Up(_) => "connected",
        }
    }
}

impl Engine {
    #[inline]
    pub(crate) fn master_client(&self) -> Option<ClientId> {
        match self.replication.role.upstream()?.state {
            LinkState::Up(id) => Some(id),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn refuses_stale_reads(&self) -> bool {
        !self.config.replica_serve_stale_data
            && !self.replication.role.is_master()
            && self.master_client().is_none()
    }

    /// Becomes a replica of `address`. The data and history stay, to be continued if possible.
    pub(crate) fn follow(&mut self, address: Address) {
        self.step_down(Role::Replica(Box::new(Upstream::new(address.clone()))));
        self.config.replicaof = Some(address);
        self.relink();
    }

    /// Stops being master, with nobody to follow yet.
    pub(crate) fn stand_by(&mut self, reason: Standby) {
        tracing::info!(
            "Standing by ({}): not master until a sentinel says so",
            Standby::name(Some(reason))
        );
        self.step_down(Role::Standby(reason));
    }

    /// Starts the link afresh, ending any sync in progress, so that both ends introduce themselves again.
    pub(crate) fn relink(&mut self) {
        let Some(address) =
            self.config.replicaof.clone().filter(|_| self.replication.role.upstream().is_some())
        else {
            return;
        };
        self.end_link();
        let task = tokio::spawn(Link::new(self.shared(), address).maintain()).abort_handle();
        if let Some(upstream) = self.replication.role.upstream_mut() {
            upstream.task = Some(task);
        }
    }

    /// Lets the link pass a guard that it would otherwise stop at.
    pub(crate) fn give_consent(&mut self, consent: Consent) {
        let is_down = self.master_client().is_none();
        let Some(upstream) = self.replication.role.upstream_mut().filter(|_| is_down) else {
            return;
        };
        upstream.consent = upstream.consent.max(consent);
        if upstream.objection.is_some() {
            self.relink();
        }
    }

    pub(crate) fn withdraw_consent(&mut self) {
        if let Some(upstream) = self.replication.role.upstream_mut() {
            upstream.consent = Consent::None;
        }
    }

    /// What our master said of itself in the last handshake, if it is Picket.
    pub(crate) fn master_offer(&self) -> Option<Offer> {
        self.replication.role.upstream()?.offer
    }

    /// Whether our data lacks a write of the master's, because its command failed here.
    pub(crate) fn has_diverged(&self) -> bool {
        self.durability.member.identity().has_diverged
    }

    /// Whether another server may copy our data now.
    pub(crate) fn has_data_to_serve(&self) -> bool {
        self.replication.role.is_master()
            || self.master_client().is_some()
            || self.persistence.loading.is_none()
                && self.durability.member.serves_without_master(self.config.may_vote())
    }

    /// Decides whether to follow the server that has just introduced itself.
    pub(super) fn consider(&mut self, offer: Option<Offer>) -> Result<(), Objection> {
        let holdings = Holdings {
            position: self.replication.position(),
            has_keys: self.keyspace.key_count() > 0,
        };
        let (Some(upstream), member) =
            (self.replication.role.upstream_mut(), &mut self.durability.member)
        else {
            return Ok(());
        };
        let introduced_as = member.identity().node;
        let verdict = member.consider(offer.as_ref(), holdings, upstream.consent, &mut rand::rng());
        (upstream.offer, upstream.objection, upstream.known_as) =
            (offer, verdict.err(), Some(introduced_as));
        self.store_identity();
        verdict
    }

    /// Whether a membership record in the stream must be passed over.
    pub(crate) fn is_stale_membership(&self, membership: &Membership) -> bool {
        self.master_offer()
            .is_some_and(|offer| offer.outdates(membership, self.replication.offset()))
    }

    /// A command of the master's has failed here, so our data is no longer what our offset says.
    pub(crate) fn note_skipped_command(&mut self, master: ClientId) {
        let had_diverged = self.has_diverged();
        self.durability.member.note_divergence(true);
        self.store_identity();
        if !had_diverged {
            self.alert_sentinels(None);
        }
        if self.durability.member.has_voters() {
            self.disown_data(master);
        } else if !had_diverged {
            tracing::warn!(
                "This replica's data has diverged from its master's. It is not ready, and sentinels do not \
                 promote it, until it has had a full sync: send it REPLICAOF again."
            );
        }
    }

    /// A voter must not acknowledge a write that it lacks, so it starts a full sync at once.
    fn disown_data(&mut self, master: ClientId) {
        tracing::warn!(
            "This voter's data has diverged, so it does not vote until it has had a full sync"
        );
        self.close_client(master, Closing::Now);
        self.adopt_membership(None);
        self.replication.forget_history(Offset(0));
        self.drop_replicas();
    }

    /// Our data was discarded in the middle of a sync, which goes on.
    pub(super) fn forget_membership(&mut self) {
        self.adopt_membership(None);
        _ = self.consider(self.master_offer());
    }

    fn step_down(&mut self, role: Role) {
        let was_master = self.replication.role.is_master() && !self.is_starting();
        // What the current transaction wrote so far was written as a master.
        self.commit(None);
        self.replication.resume_db = self.stream_db();
        self.end_link();
        self.durability.member.step_down();
        for id in self.waiting_for(|reason| matches!(reason, Reason::Keys(_) | Reason::Gate(_))) {
            self.clients[id].was_deposed = true;
            self.interrupt(id, &DEMOTED);
            self.close_client(id, Closing::AfterReply);
        }
        log::set_role(log::Role::Replica);
        self.replication.role = role;
        self.end_term(was_master);
    }

    /// Becomes a master, under a new id that the old master's other replicas can continue into.
    pub(crate) fn promote(&mut self) {
        self.end_link();
        if std::mem::replace(&mut self.replication.role, Role::Master).is_master() {
            return;
        }
        self.end_term(false);
        log::set_role(log::Role::Master);
        self.config.replicaof = None;
        self.effects.selected = None;
        self.durability.member.note_masters_voters(false);
        if self.has_diverged() {
            // Our data is now the group's. Other replicas hold what we skipped, and must not continue.
            self.replication.history = History::new(super::new_id());
            self.durability.member.note_divergence(false);
            self.store_identity();
        } else if self.replication.is_recording {
            self.replication.branch();
        }
        self.drop_replicas();
    }

    /// Ends the link, and any load that it was feeding.
    fn end_link(&mut self) {
        if let Some(id) = self.master_client() {
            self.close_client(id, Closing::Now);
        }
        if let Some(upstream) = self.replication.role.upstream_mut() {
            upstream.task.take().iter().for_each(AbortHandle::abort);
            upstream.state = LinkState::Idle;
            self.persistence.loading = None;
        }
    }

    pub(super) fn set_link_state(&mut self, state: LinkState) {
        if let Some(upstream) = self.replication.role.upstream_mut() {
            upstream.state = state;
        }
    }

    pub(super) fn greeting(&self) -> Greeting {
        let config = &self.config;
        let credentials = |password| Credentials { user: config.masteruser.clone(), password };
        Greeting {
            credentials: config.masterauth.clone().map(credentials),
            port: match config.replica_announce_port {
                0 if config.tls.replication && config.tls.port != 0 => config.tls.port,
                0 => config.port,
                announced => announced,
            },
            host: config.replica_announce_ip.clone(),
            // Continuing would keep the gap in our data, and a full sync closes it.
            position: self.replication.position().filter(|_| !self.has_diverged()),
            applicant: Some(self.durability.member.applicant(config.may_vote())),
            hand_over: matches!(self.replication.failover, Some(Failover::HandingOver)),
        }
    }

    /// The master accepted our history, and may go on under another id.
    pub(super) fn continue_under(&mut self, id: Option<ReplicationId>) {
        let offset = self.replication.offset();
        if let Some(id) = id.filter(|&id| id != self.replication.history.id) {
            tracing::info!("Master replication ID changed to {id}");
            self.replication.history.branch(id, offset);
            self.drop_replicas();
        }
    }

    /// Makes the link a client, whose commands are the stream.
    pub(super) fn attach_master(&mut self, socket: Socket) -> ClientId {
        let db = self.stream_db();
        let client = self.clients.add(socket, self.clock.instant);
        (client.peer, client.db) = (Peer::Master, db);
        let id = client.id;
        self.set_link_state(LinkState::Up(id));
        self.withdraw_consent();
        self.send_acknowledgement();
        self.review_shutdown();
        id
    }

    pub(crate) fn lose_master(&mut self, id: ClientId) {
        tracing::info!("Connection with master lost.");
        self.replication.resume_db = self.clients[id].db;
        self.replication.master_lost_at = Some(self.clock.instant);
        if let Some(upstream) = self.replication.role.upstream_mut() {
            (upstream.state, upstream.down_since) = (LinkState::Idle, Some(self.clock.instant));
            upstream.unapplied = Vec::new();
        }
    }

    /// Counts a request of the master's that was just applied, and passes it on byte for byte.
    #[inline]
    pub(crate) fn relay(&mut self, id: ClientId, bytes: &[u8]) {
        let replication = &mut self.replication;
        let Some(upstream) = replication.role.upstream_mut().filter(|_| replication.is_recording)
        else {
            return;
        };
        if self.clients[id].transaction.is_some() {
            return upstream.unapplied.extend_from_slice(bytes);
        }
        if !upstream.unapplied.is_empty() {
            replication.backlog.append(&std::mem::take(&mut upstream.unapplied));
        }
        replication.backlog.append(bytes);
        // Answering only now lets the answer cover the request itself.
        if std::mem::take(&mut replication.wants_acknowledgements) {
            self.send_acknowledgement();
        }
    }

    /// The offset of all that the master has sent, applied or not.
    pub(crate) fn received_offset(&self) -> Offset {
        let unapplied =
            self.replication.role.upstream().map_or(0, |upstream| upstream.unapplied.len());
        self.replication.offset()
            + unapplied
            + self.master_client().map_or(0, |id| self.clients[id].input.0)
    }

    pub(crate) fn send_acknowledgement(&mut self) {
        let vote = self.master_client().and_then(|_| self.vote());
        self.acknowledge_with(vote);
    }

    pub(crate) fn acknowledge_with(&mut self, vote: Option<Offset>) {
        // A master that knows only SYNC would not understand.
        let (Some(id), Some(position)) = (self.master_client(), self.replication.position()) else {
            return;
        };
        let (applied, synced) = (Digits::of(position.offset.0), Digits::of(self.synced_offset().0));
        let vote = vote.map(|vote| Digits::of(vote.0));
        let mut words: picket_resp::Args<'_> =
            [&b"REPLCONF"[..], b"ACK", &applied].into_iter().collect();
        if self.established_log().is_some() {
            words.extend([&b"FACK"[..], &synced]);
        }
        words.extend(vote.iter().flat_map(|vote| [&b"VOTE"[..], vote]));
        if self.is_passing_seat_on() {
            words.extend([&b"LEAVING"[..], b"1"]);
        }
        let client = &mut self.clients[id];
        write_command(client.outbox.buffer(), &words);
        client.wake();
    }

    /// Once a second: acknowledges, or gives up a silent master.
    pub(crate) fn review_master(&mut self) {
        let Some(id) = self.master_client() else { return };
        if self.clock.exceeds(self.clients[id].last_active, self.config.repl_timeout)
            && !self.is_paused(PauseScope::All)
        {
            tracing::warn!("MASTER timeout: no data nor PING received...");
            self.close_client(id, Closing::Now);
        } else {
            self.send_acknowledgement();
        }
    }
}
