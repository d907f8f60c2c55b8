//! A replica's link: the handshake, a partial or full resync, the stream, and the votes that come back.
//!
//! Messages may be late or lost. A master sends again from the last acknowledged offset, which gives
//! the stream TCP's order.

use picket_replication::quorum::{Adoption, Applicant, Consent, Holdings, Membership, Offer};
use picket_replication::{History, Offset, Position, ReplicationId};
use picket_sentinel_core::{Millis, RunId};

use super::{Entry, Kind, Log, Voter};
use crate::server::Link;
use crate::world::{Happening, Machine, World};

const TICK: Millis = 100;
const HANDSHAKE_TIMEOUT: Millis = 1_000;
const MAX_TRANSFER: Millis = 400;

#[derive(Clone, Copy, Debug)]
pub(super) enum Phase {
    Idle,
    Greeting { since: Millis },
    Syncing { since: Millis, offer: Offer },
    Streaming { offer: Offer },
}

/// A master's side of one link.
pub(super) struct Session {
    pub(super) replica: usize,
    pub(super) link: u64,
    /// Absent for a stock replica.
    pub(super) applicant: Option<Applicant>,
    pub(super) is_leaving: bool,
    sent: usize,
    pub(super) acknowledged: Option<usize>,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are of the large kind")]
pub(crate) enum Message {
    Tick(Option<RunId>),
    /// Between `replica` and its master, on the link with this number.
    On {
        replica: usize,
        link: u64,
        from: usize,
        content: Content,
    },
}

pub(crate) enum Content {
    Apply,
    Offer(Option<(Offer, u64)>),
    Psync { applicant: Option<Applicant>, position: Position, term: u64 },
    Continue(ReplicationId),
    FullResync,
    Snapshot(History, Log),
    Stream { start: usize, entries: Log },
    Acknowledge { offset: Offset, is_vote: bool, is_leaving: bool },
}

impl World {
    pub(super) fn post(&mut self, server: usize, after: Millis, message: Message) {
        self.schedule(after, Happening::Voter { server, message });
    }

    fn tell(
        &mut self,
        (from, to): (usize, usize),
        (replica, link): (usize, u64),
        content: Content,
    ) {
        let most = if matches!(content, Content::Snapshot(..)) {
            MAX_TRANSFER
        } else {
            self.weather.max_replication_lag
        };
        let delay = self.up_to(most);
        self.post(to, delay, Message::On { replica, link, from, content });
    }

    fn tell_master(&mut self, index: usize, content: Content) {
        if let Some(master) = self.servers[index].master {
            self.tell((index, master), (index, self.servers[index].link_number), content);
        }
    }

    pub(super) fn dial(&mut self, index: usize) {
        if self.is_running(Machine::Server(index)) && self.servers[index].master.is_some() {
            self.voter(index).phase = Phase::Greeting { since: self.now };
            self.tell_master(index, Content::Apply);
        }
    }

    pub(super) fn feed(&mut self, index: usize, again: bool) {
        for at in 0..self.voter(index).sessions.len() {
            let voter = self.voter(index);
            let session = &mut voter.sessions[at];
            let start = session.acknowledged.unwrap_or(session.sent);
            if start < voter.log.len()
                && (again || session.sent < voter.log.len())
                && session.acknowledged.is_some()
            {
                let (replica, link, entries) =
                    (session.replica, session.link, voter.log[start..].to_vec());
                session.sent = voter.log.len();
                self.tell((index, replica), (replica, link), Content::Stream { start, entries });
            }
        }
    }

    pub(crate) fn deliver_to_voter(&mut self, index: usize, message: Message) {
        match message {
            _ if !self.is_running(Machine::Server(index)) => {}
            _ if self.is_frozen(Machine::Server(index)) => {
                // A long freeze may be ended early.
                let thaw = self.network.frozen_until[&Machine::Server(index)];
                if matches!(message, Message::Tick(_)) || thaw - self.now <= 10_000 {
                    self.post(index, (thaw - self.now).min(1_000), message);
                }
            }
            Message::Tick(run) if run == self.servers[index].run_id => {
                self.tick_voter(index);
                self.post(index, TICK, message);
            }
            Message::Tick(_) => {}
            Message::On { from, .. }
                if self.network.cuts.contains(&(Machine::Server(from), Machine::Server(index))) => {
            }
            Message::On { replica, link, content, .. } if replica != index => {
                self.serve_replica(index, (replica, link), content)
            }
            Message::On { link, content, .. } if link == self.servers[index].link_number => {
                self.follow_master(index, content)
            }
            Message::On { .. } => {}
        }
    }

    fn tick_voter(&mut self, index: usize) {
        let links: Vec<_> = self.servers.iter().map(|server| server.link_number).collect();
        let cuts: Vec<_> = (0..links.len())
            .map(|other| self.network.is_cut(Machine::Server(index), Machine::Server(other)))
            .collect();
        // An end learns that a link was closed only if that news can reach it.
        self.voter(index)
            .sessions
            .retain(|session| cuts[session.replica] || links[session.replica] == session.link);
        self.feed(index, true);
        let Some(master) = self.servers[index].master else {
            return if self.is_master(index) {
                self.review_as_master(index, TICK)
            };
        };
        let is_open = cuts[master]
            || self.voter(master).sessions.iter().any(|session| session.link == links[index]);
        let phase = self.voter(index).phase;
        match phase {
            Phase::Greeting { since } | Phase::Syncing { since, .. }
                if self.now < since + HANDSHAKE_TIMEOUT => {}
            Phase::Streaming { .. } if is_open => self.vote(index),
            _ => self.drop_link(index),
        }
    }

    fn serve_replica(&mut self, index: usize, link: (usize, u64), content: Content) {
        let (is_master, ends) = (self.is_master(index), (index, link.0));
        let (now, may_be_promoted) = (self.now, self.servers[index].priority > 0);
        let voter = self.voter(index);
        match content {
            Content::Apply => {
                voter.would_be_replicas.insert(link.0, now);
                let offer = Offer {
                    group: voter.member.identity().group,
                    quorum_role: voter.member.quorum_role(voter.offset()),
                    history: voter.history,
                    offset: voter.offset(),
                    reports_seats: true,
                    has_sentinel: voter.member.has_voters()
                        && voter.member.identity().is_supervised,
                    has_diverged: false,
                };
                let has_data = is_master
                    || matches!(voter.phase, Phase::Streaming { .. })
                    || voter.member.serves_without_master(may_be_promoted);
                let offer = has_data.then_some((offer, voter.term));
                self.tell(ends, link, Content::Offer(offer));
            }
            Content::Psync { applicant, position, term } if term == voter.term => {
                voter.sessions.retain(|session| session.replica != link.0);
                voter.would_be_replicas.remove(&link.0);
                voter.sessions.push(Session {
                    replica: link.0,
                    link: link.1,
                    applicant,
                    is_leaving: false,
                    sent: 0,
                    acknowledged: None,
                });
                let (history, log) = (voter.history, voter.log.clone());
                let can_continue = history.admit(position, Offset(0)..=voter.offset()).is_ok();
                let host = Machine::Server(link.0).address().ip().to_string();
                let mut layout = voter.member.identity().layout.iter().flat_map(|it| &it.servers);
                if !layout.any(|(known, _)| *known == host)
                    && applicant.is_some_and(|it| it.may_vote)
                {
                    self.alert_sentinels(index, None);
                }
                if can_continue {
                    return self.tell(ends, link, Content::Continue(history.id));
                }
                self.tell(ends, link, Content::FullResync);
                self.tell(ends, link, Content::Snapshot(history, log));
            }
            Content::Acknowledge { offset, is_vote, is_leaving } => {
                let Some(session) =
                    voter.sessions.iter_mut().find(|session| session.link == link.1)
                else {
                    return;
                };
                let (is_first, applicant) =
                    (session.acknowledged.is_none(), session.applicant.filter(|_| is_vote));
                session.is_leaving = is_leaving;
                session.acknowledged = session.acknowledged.max(Some(offset.0 as usize));
                let needs_review = is_leaving || voter.member.is_changing_voters();
                applicant.into_iter().for_each(|it| self.count_vote(index, it.node, offset));
                if needs_review {
                    self.review_voters(index);
                }
                self.feed(index, is_first);
            }
            _ => {}
        }
    }

    fn consider(&mut self, index: usize, offer: &Offer) -> bool {
        let voter = &mut self.quorum.as_mut().unwrap().voters[index];
        if voter.kind == Kind::Stock {
            return true;
        }
        // Writes before the founding are never confirmed, so the guards of async groups are left out.
        let holdings = Holdings { position: Some(voter.position()), has_keys: false };
        voter.objection =
            voter.member.consider(Some(offer), holdings, voter.consent, &mut self.rng).err();
        voter.store_identity();
        voter.objection.is_none()
    }

    fn follow_master(&mut self, index: usize, content: Content) {
        let (flushes_first, id) =
            (self.quorum().flushes_first, ReplicationId::random(&mut self.rng));
        match (self.voter(index).phase, content) {
            (Phase::Greeting { since }, Content::Offer(Some((offer, term))))
                if self.consider(index, &offer) =>
            {
                let may_be_promoted = self.servers[index].priority > 0;
                let voter = self.voter(index);
                voter.phase = Phase::Syncing { since, offer };
                let may_vote = voter.may_vote && may_be_promoted && voter.kind == Kind::Quorum;
                let applicant =
                    (voter.kind != Kind::Stock).then(|| voter.member.applicant(may_vote));
                let position = voter.position();
                self.tell_master(index, Content::Psync { applicant, position, term });
            }
            (Phase::Greeting { .. }, Content::Offer(_)) => self.voter(index).phase = Phase::Idle,
            (Phase::Syncing { offer, .. }, Content::Continue(id)) => {
                let voter = self.voter(index);
                if id != voter.history.id {
                    voter.history.branch(id, voter.offset());
                    voter.sessions.clear();
                }
                self.start_streaming(index, offer);
            }
            (Phase::Syncing { offer, .. }, Content::FullResync) if flushes_first => {
                self.note(Machine::Server(index), "discards its data");
                let voter = self.voter(index);
                (voter.log, voter.sessions, voter.history) =
                    (Log::new(), Vec::new(), History::new(id));
                self.adopt(index, None);
                self.consider(index, &offer);
            }
            (Phase::Syncing { offer, .. }, Content::Snapshot(history, log)) => {
                self.note(Machine::Server(index), "loads a snapshot");
                let voter = self.voter(index);
                (voter.history, voter.log, voter.sessions) = (history, log, Vec::new());
                let membership = voter.last_membership();
                self.adopt(index, membership);
                self.start_streaming(index, offer);
            }
            (Phase::Streaming { offer }, Content::Stream { start, entries }) => {
                let known = self.voter(index).log.len().checked_sub(start).unwrap();
                // The socket may give up only a part of what was sent.
                let length = if self.chance(self.weather.loss) {
                    self.up_to(entries.len() as u64) as usize
                } else {
                    entries.len()
                };
                // Rogue leaders get help from a network that fails at the worst moment.
                if length < entries.len()
                    && self.hosts.is_empty()
                    && let Some(master) = self.servers[index].master
                    && entries[length..]
                        .iter()
                        .any(|(_, entry)| matches!(entry, Entry::Membership(_)))
                {
                    self.network.cuts.insert((Machine::Server(master), Machine::Server(index)));
                }
                entries
                    .into_iter()
                    .take(length)
                    .skip(known)
                    .for_each(|(_, entry)| self.receive_entry(index, entry, &offer));
                self.feed(index, false);
                self.vote(index);
            }
            _ => {}
        }
    }

    fn receive_entry(&mut self, index: usize, entry: Entry, offer: &Offer) {
        let offset = self.voter(index).offset();
        let entry = match entry {
            Entry::Membership(membership) | Entry::Outdated(membership)
                if offer.outdates(&membership, offset) =>
            {
                Entry::Outdated(membership)
            }
            Entry::Membership(membership) | Entry::Outdated(membership) => {
                let held = self.voter(index).without_voters_if_async(&membership);
                self.adopt(index, Some(held));
                Entry::Membership(membership)
            }
            Entry::Seats(report) => {
                self.voter(index).member.note_seats(report, offset, offer);
                entry
            }
            other => other,
        };
        let voter = self.voter(index);
        voter.log.push((voter.history, entry));
    }

    /// No simulated group leaves quorum durability, so no voter has cause to resign.
    fn adopt(&mut self, index: usize, membership: Option<Membership>) {
        let voter = &mut self.quorum.as_mut().unwrap().voters[index];
        let adoption = voter.member.adopt(membership, &mut self.rng);
        voter.store_identity();
        self.judge((adoption == Adoption::Held).then_some(()).ok_or("a voter gave up its votes"));
    }

    fn start_streaming(&mut self, index: usize, offer: Offer) {
        (self.voter(index).phase, self.servers[index].link) =
            (Phase::Streaming { offer }, Link::Up);
        self.voter(index).consent = Consent::None;
        self.vote(index);
    }

    fn vote(&mut self, index: usize) {
        if let Some(offset) = self.offset_to_acknowledge(index) {
            let Voter { kind, is_leaving, .. } = *self.voter(index);
            let is_vote = kind == Kind::Quorum;
            self.tell_master(index, Content::Acknowledge { offset, is_vote, is_leaving });
        }
    }
}
