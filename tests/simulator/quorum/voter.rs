//! A Picket server's life: starts, crashes, clients' commands and sentinels' orders.

use picket_replication::quorum::{
    Announcement, Answer, Attendance, Consent, Epoch, Follower, GroupId, LogState, Member,
    Membership,
};
use picket_replication::{Offset, ReplicationId};
use picket_sentinel_core::{Command, Millis, Reply};
use rand::RngExt;

use super::ledger::Request;
use super::link::{Phase, Session};
use super::{Disk, Entry, Kind, Message, Quorum, Voter};
use crate::checks::Violation;
use crate::network::Wire;
use crate::server::Link;
use crate::world::{Machine, World};

const QUORUM_TIMEOUT: Millis = 2_000;

impl World {
    pub(super) fn quorum(&mut self) -> &mut Quorum {
        self.quorum.as_mut().unwrap()
    }

    pub(super) fn voter(&mut self, index: usize) -> &mut Voter {
        &mut self.quorum().voters[index]
    }

    pub(super) fn is_awake(&self, index: usize) -> bool {
        self.is_running(Machine::Server(index)) && !self.is_frozen(Machine::Server(index))
    }

    pub(super) fn is_master(&self, index: usize) -> bool {
        self.servers[index].master.is_none() && self.quorum.as_ref().unwrap().is_serving(index)
    }

    pub(super) fn judge(&mut self, verdict: Result<(), &'static str>) {
        verdict.unwrap_or_else(|why| self.checks.require(false, Violation::Undone(why)));
    }

    pub(crate) fn start_voter(&mut self, index: usize) {
        let (was_master, id) =
            (self.servers[index].master.is_none(), ReplicationId::random(&mut self.rng));
        let (waived, disk) = (self.quorum().waived, self.quorum().disk);
        let voter = self.voter(index);
        voter.member = Member::new(voter.state_file.clone());
        (voter.is_leaving, voter.consent) = (false, Consent::None);
        voter.would_be_replicas.clear();
        waived.into_iter().for_each(|rule| voter.member.waive(rule));
        voter.member.replay(voter.last_membership());
        voter.history =
            voter.log.last().map_or(picket_replication::History::new(id), |&(history, _)| history);
        voter.member.loaded(Some(voter.offset()), disk != Disk::Nothing, was_master);
        voter.store_identity();
        voter.standby = (was_master && voter.member.has_voters() && !voter.member.is_leading())
            .then_some("restarted");
        if was_master && voter.standby.is_none() {
            voter.history.branch(id, voter.offset());
        }
        self.end_term(index);
        let run = self.servers[index].run_id;
        self.post(index, 0, Message::Tick(run));
    }

    pub(crate) fn kill_voter(&mut self, index: usize) {
        let (disk, length) = (self.quorum().disk, self.voter(index).log.len());
        let kept = match disk {
            _ if matches!(self.voter(index).state_file.log, LogState::ClosedAt(_)) => length,
            Disk::Nothing => 0,
            Disk::Prefix => length.saturating_sub(self.rng.random_range(0..30)),
            Disk::Everything => length,
        };
        self.voter(index).log.truncate(kept);
        self.end_term(index);
    }

    /// `SHUTDOWN SAVE`.
    pub(super) fn shut_down(&mut self, index: usize) {
        if self.is_running(Machine::Server(index)) {
            let voter = self.voter(index);
            if voter.member.identity().log != LogState::Synced {
                voter.member.expect_of_log(LogState::ClosedAt(voter.offset()));
            }
            voter.store_identity();
            self.kill(Machine::Server(index));
        }
    }

    /// A new machine takes its place, with the config that it first had.
    pub(super) fn wipe_voter(&mut self, index: usize) {
        self.kill(Machine::Server(index));
        self.note(Machine::Server(index), "IS WIPED");
        let Voter { term, kind, .. } = *self.voter(index);
        *self.voter(index) = Voter { term, ..Voter::new(kind, &mut self.rng) };
        let first = self.quorum_servers()[0];
        self.servers[index].master = (index != first).then_some(first);
    }

    /// Its replicas and clients are closed, and its own link starts afresh.
    pub(super) fn end_term(&mut self, index: usize) {
        let voter = self.voter(index);
        voter.term += 1;
        (voter.sessions, voter.waiting, voter.overdue, voter.objection) = Default::default();
        self.drop_link(index);
    }

    fn lead_with(&mut self, index: usize, entry: Entry) {
        let voter = self.voter(index);
        voter.log.push((voter.history, entry.clone()));
        if let Entry::Membership(membership) = entry {
            voter.member.apply(membership, voter.offset());
            voter.store_identity();
        }
        self.feed(index, false);
        let node = self.voter(index).member.identity().node;
        if let Some(offset) = self.offset_to_acknowledge(index) {
            self.count_vote(index, node, offset);
        }
    }

    pub(super) fn offset_to_acknowledge(&mut self, index: usize) -> Option<Offset> {
        let log =
            if self.quorum().disk == Disk::Everything { LogState::Synced } else { LogState::Lossy };
        let voter = self.voter(index);
        voter.member.note_held(voter.offset());
        voter.member.expect_of_log(log);
        voter.store_identity();
        voter.member.may_acknowledge().then_some(voter.offset())
    }

    pub(super) fn count_vote(
        &mut self,
        index: usize,
        node: picket_replication::quorum::NodeId,
        offset: Offset,
    ) {
        let now = self.now;
        let Quorum { voters, ledger, .. } = self.quorum();
        let voter = &mut voters[index];
        if !voter.member.count_vote(node, offset) {
            return;
        }
        let confirmed = voter.member.confirmed().unwrap();
        voter.overdue.take_if(|(offset, _)| confirmed >= *offset);
        let verdict = ledger.confirm(&voter.log, confirmed).and_then(|()| {
            let mut released = voter.waiting.extract_if(.., |(offset, _)| *offset <= confirmed);
            released.try_for_each(|(_, request)| {
                voter.replied_at = now;
                ledger.reply(request)
            })
        });
        self.judge(verdict);
    }

    pub(super) fn is_stalled(&mut self, index: usize) -> bool {
        let now = self.now;
        self.voter(index).overdue.is_some_and(|(_, since)| now >= since + QUORUM_TIMEOUT)
    }

    /// A client that has found some master, perhaps long ago, reads or writes.
    pub(crate) fn serve_client(&mut self) {
        for index in 0..self.servers.len() {
            if !self.is_awake(index)
                || !self.is_master(index)
                || self.is_paused(index)
                || self.is_stalled(index)
                || self.chance(0.3)
            {
                continue;
            }
            let (id, is_read) = (self.serial(), self.chance(0.3));
            let Quorum { voters, ledger, .. } = self.quorum();
            let voter = &mut voters[index];
            let (request, entry) = if is_read {
                (ledger.begin_read(&voter.log), Entry::Probe)
            } else {
                (Request::Write, Entry::Write(id))
            };
            voter.waiting.push((voter.offset() + 1, request));
            self.lead_with(index, entry);
        }
    }

    /// What a master does on each tick.
    pub(super) fn review_as_master(&mut self, index: usize, tick: Millis) {
        if self.is_paused(index) {
            return;
        }
        let (now, size) = (self.now, self.quorum().size);
        let voter = self.voter(index);
        if voter.member.confirmed() < Some(voter.offset()) && voter.member.has_voters() {
            voter.overdue.get_or_insert((voter.offset(), now));
        }
        let has_just_stalled = voter.overdue.is_some_and(|(_, since)| {
            (0..tick).contains(&now.wrapping_sub(since + QUORUM_TIMEOUT))
        });
        let report = voter.member.seat_report(size).filter(|_| now % (QUORUM_TIMEOUT / 4) < tick);
        if has_just_stalled {
            self.alert_sentinels(index, None);
        }
        report.into_iter().for_each(|report| self.lead_with(index, Entry::Seats(report)));
        self.review_voters(index);
    }

    pub(super) fn review_voters(&mut self, index: usize) {
        if self.is_master(index) && !self.is_paused(index) {
            match self.next_announcement(index) {
                Some(Announcement::Probe) => self.lead_with(index, Entry::Probe),
                Some(Announcement::Seats(report)) => self.lead_with(index, Entry::Seats(report)),
                Some(Announcement::Membership(membership)) => {
                    let count = membership.voter_set.as_ref().unwrap().voters.len();
                    self.note(Machine::Server(index), format_args!("has {count} voters"));
                    self.lead_with(index, Entry::Membership(membership));
                }
                None => {}
            }
        }
        let voter = self.voter(index);
        if !voter.member.is_changing_voters() {
            voter.sessions.retain(|session| !session.is_leaving);
        }
    }

    fn next_announcement(&mut self, index: usize) -> Option<Announcement> {
        let Quorum { voters, size, .. } = self.quorum.as_mut().unwrap();
        let voter = &mut voters[index];
        let follower = |session: &Session| {
            let applicant = session.acknowledged.and(session.applicant)?;
            let wants_seat = applicant.may_vote && !session.is_leaving;
            Some(Follower {
                node: applicant.node,
                promise: applicant.promise,
                link: session.link,
                wants_seat,
            })
        };
        let followers: Vec<_> = voter.sessions.iter().filter_map(follower).collect();
        if voter.member.has_voters() {
            let (offset, now_ms) = (voter.offset(), self.now);
            return voter.member.review(Attendance {
                followers: &followers,
                size: *size,
                offset,
                now_ms,
            });
        }
        let first = voter.member.found(&followers, *size, &mut self.rng)?;
        self.alert_sentinels(index, None);
        Some(Announcement::Membership(first))
    }

    pub(super) fn alert_sentinels(&mut self, index: usize, except: Option<Wire>) {
        let links = self
            .network
            .accepted_by(Machine::Server(index))
            .filter(|(wire, link)| Some(*wire) != except && !link.subscribed);
        links
            .map(|(wire, _)| wire)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|wire| self.drop_client(wire));
    }

    pub(super) fn fence(
        &mut self,
        index: usize,
        epoch: Epoch,
        sender: Option<Wire>,
    ) -> Result<Answer, Epoch> {
        let was_master = self.is_master(index);
        let voter = self.voter(index);
        let answer = voter.member.fence(epoch, voter.offset())?;
        voter.store_identity();
        // With the rule waived it answers, and carries on.
        if voter.member.identity().promise == epoch {
            voter.consent = Consent::None;
            voter.standby = voter.standby.or(was_master.then_some("fenced"));
            self.end_term(index);
        }
        self.note(
            Machine::Server(index),
            format_args!(
                "is fenced by epoch {epoch} at {:?}, recovering: {}",
                answer.rank, answer.is_recovering
            ),
        );
        self.alert_sentinels(index, sender);
        Ok(answer)
    }

    pub(super) fn promote(
        &mut self,
        index: usize,
        epoch: Epoch,
        answers: &[Answer],
        force: bool,
    ) -> Result<(), String> {
        let promotion = self
            .voter(index)
            .member
            .promote(epoch, answers, force)
            .map_err(|why| why.to_string())?;
        self.note(
            Machine::Server(index),
            format_args!("leads epoch {epoch}, lossy: {}", promotion.may_have_lost_writes),
        );
        let Quorum { voters, ledger, disk, flushes_first, .. } = self.quorum();
        // A rival of a later epoch may have gone ahead, and then this one will confirm nothing.
        let is_latest = voters.iter().all(|other| {
            other.last_membership().is_none_or(|membership| membership.epoch <= epoch)
        });
        let has_intact_copy = ledger.check_holds_all(&voters[index].log).is_err()
            && answers.iter().any(|answer| {
                let other = voters.iter().find(|it| it.member.identity().node == answer.node);
                answer.voter_set == promotion.membership.voter_set
                    && other.is_some_and(|it| {
                        it.member.rank(it.offset()) == answer.rank
                            && ledger.check_holds_all(&it.log).is_ok()
                    })
            });
        let verdict = match promotion.may_have_lost_writes {
            true if *disk == Disk::Everything && !*flushes_first && !force => {
                Err("writes were written off although every log was complete")
            }
            _ if !is_latest => Ok(()),
            true if !force && has_intact_copy => Err("writes were written off that a spare holds"),
            true => {
                ledger.write_off(&voters[index].log);
                Ok(())
            }
            false => ledger.check_holds_all(&voters[index].log),
        };
        self.judge(verdict);
        self.become_master(index);
        self.lead_with(index, Entry::Membership(promotion.membership));
        Ok(())
    }

    fn become_master(&mut self, index: usize) {
        let id = ReplicationId::random(&mut self.rng);
        self.servers[index].master = None;
        let voter = self.voter(index);
        voter.standby = None;
        voter.history.branch(id, voter.offset());
        self.end_term(index);
    }

    /// `REPLICAOF`, which cannot make a master of a server that has voters. Says whether it was obeyed.
    pub(crate) fn assign_voter(&mut self, index: usize, master: Option<usize>) -> bool {
        if master.is_some() && self.servers[index].link != Link::Up
            || master != self.servers[index].master
        {
            self.voter(index).consent = Consent::Sentinel;
        }
        match master {
            None if self.is_master(index) => {}
            None if self.voter(index).member.has_voters() => return false,
            None => {
                self.note(Machine::Server(index), "becomes a master with no epoch");
                let is_unbound = self.voter(index).kind != Kind::Quorum;
                let has_promise = self.quorum().ledger.replies > 0;
                if is_unbound && has_promise {
                    self.judge(Err("a server that does not vote was promoted"));
                }
                self.become_master(index)
            }
            Some(other) if self.servers[index].master != master => {
                self.note(
                    Machine::Server(index),
                    format_args!("follows {}", Machine::Server(other)),
                );
                self.servers[index].master = master;
                self.voter(index).standby = None;
                self.voter(index).member.step_down();
                self.end_term(index);
            }
            Some(_) => {}
        }
        true
    }

    /// The `PICKET` commands.
    pub(crate) fn steer_voter(&mut self, index: usize, wire: Wire, command: Command) -> Reply {
        let outcome = match command {
            Command::Supervise => {
                self.voter(index).member.supervise(true);
                self.voter(index).store_identity();
                Ok("OK".into())
            }
            Command::ShareLayout(layout) => {
                self.voter(index).member.note_layout(layout);
                self.voter(index).store_identity();
                Ok("OK".into())
            }
            Command::JoinGroup(wanted) => {
                if self.is_master(index) && self.voter(index).member.identity().group.is_none() {
                    let group = wanted.unwrap_or_else(|| GroupId::random(&mut self.rng));
                    self.lead_with(
                        index,
                        Entry::Membership(Membership { group, epoch: Epoch(0), voter_set: None }),
                    );
                }
                Ok("OK".into())
            }
            Command::Fence(epoch, _) => self
                .fence(index, epoch, Some(wire))
                .map(|answer| answer.to_string())
                .map_err(|promise| format!("FENCED {promise}")),
            Command::Promote { epoch, answers, force } => {
                self.promote(index, epoch, &answers, force).map(|()| "OK".into())
            }
            other => panic!("a server was sent {other:?}"),
        };
        outcome.map_or_else(Reply::Error, Reply::Text)
    }

    pub(super) fn drop_link(&mut self, index: usize) {
        let (link, now) = (self.serial(), self.now);
        let server = &mut self.servers[index];
        server.link_number = link;
        if server.link == Link::Up {
            server.link = Link::DownSince(now);
        }
        self.voter(index).phase = Phase::Idle;
        self.dial(index);
    }
}
