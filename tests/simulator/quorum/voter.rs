//! A Picket server's life: starts, crashes, clients' commands and sentinels' orders.

use picket_replication::quorum::{Answer, Epoch, Follower, GroupId, LogState, Member, Roster};
use picket_replication::{Offset, ReplicationId};
use picket_sentinel_core::{Command, Millis, Reply};
use rand::RngExt;

use super::ledger::{Request, writes};
use super::link::Phase;
use super::{Disk, Entry, Message, Quorum, Voter};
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
        waived.into_iter().for_each(|rule| voter.member.waive(rule));
        voter.member.replay(voter.last_roster());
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
        let term = self.voter(index).term;
        *self.voter(index) = Voter { term, ..Voter::new(&mut self.rng) };
        self.servers[index].master = (index > 0).then_some(0);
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
        if let Entry::Roster(roster) = entry {
            voter.member.apply(roster, voter.offset());
            voter.store_identity();
        }
        self.feed(index, false);
        let node = self.voter(index).member.identity().node;
        if let Some(offset) = self.vouch(index) {
            self.count_vote(index, node, offset);
        }
    }

    pub(super) fn vouch(&mut self, index: usize) -> Option<Offset> {
        let log =
            if self.quorum().disk == Disk::Everything { LogState::Synced } else { LogState::Lossy };
        let voter = self.voter(index);
        voter.member.vouch(voter.offset());
        voter.member.expect_of_log(log);
        voter.store_identity();
        voter.member.vouch(voter.offset())
    }

    pub(super) fn count_vote(
        &mut self,
        index: usize,
        node: picket_replication::quorum::NodeId,
        offset: Offset,
    ) {
        let Quorum { voters, ledger, .. } = self.quorum();
        let voter = &mut voters[index];
        if !voter.member.count_vote(node, offset) {
            return;
        }
        let confirmed = voter.member.confirmed().unwrap();
        voter.overdue.take_if(|(offset, _)| confirmed >= *offset);
        let verdict = ledger.confirm(&voter.log, confirmed).and_then(|()| {
            let mut released = voter.waiting.extract_if(.., |(offset, _)| *offset <= confirmed);
            released.try_for_each(|(_, request)| ledger.reply(request))
        });
        self.judge(verdict);
    }

    fn is_stalled(&mut self, index: usize) -> bool {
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
        let voter = &mut self.quorum.as_mut().unwrap().voters[index];
        let applicants = voter
            .sessions
            .iter()
            .filter(|session| session.acknowledged.is_some())
            .map(|session| session.applicant);
        let followers: Vec<_> = applicants
            .filter(|one| one.may_vote)
            .map(|one| Follower { node: one.node, promise: one.promise })
            .collect();
        let roster = if voter.member.has_voters() {
            voter.member.review(&followers, size, now)
        } else {
            voter.member.found(&followers, size, &mut self.rng)
        };
        if voter.member.confirmed() < Some(voter.offset()) && voter.member.has_voters() {
            voter.overdue.get_or_insert((voter.offset(), now));
        }
        let has_just_stalled = voter.overdue.is_some_and(|(_, since)| {
            (0..tick).contains(&now.wrapping_sub(since + QUORUM_TIMEOUT))
        });
        if has_just_stalled {
            self.alert_sentinels(index, None);
        }
        if let Some(roster) = roster {
            let count = roster.electorate.as_ref().unwrap().voters.len();
            self.note(Machine::Server(index), format_args!("has {count} voters"));
            self.lead_with(index, Entry::Roster(roster));
        }
    }

    fn alert_sentinels(&mut self, index: usize, except: Option<Wire>) {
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
    ) -> Result<(), String> {
        let promotion = self
            .voter(index)
            .member
            .promote(epoch, answers, false)
            .map_err(|why| why.to_string())?;
        self.note(
            Machine::Server(index),
            format_args!("leads epoch {epoch}, lossy: {}", promotion.may_have_lost_writes),
        );
        let Quorum { voters, ledger, disk, flushes_first, .. } = self.quorum();
        // A rival of a later epoch may have gone ahead, and then this one will confirm nothing.
        let is_latest = voters
            .iter()
            .all(|other| other.last_roster().is_none_or(|roster| roster.epoch <= epoch));
        let verdict = match promotion.may_have_lost_writes {
            true if *disk == Disk::Everything && !*flushes_first => {
                Err("writes were written off although every log was complete")
            }
            _ if !is_latest => Ok(()),
            true => {
                ledger.write_off(&voters[index].log);
                Ok(())
            }
            false => ledger.check_holds_all(&voters[index].log),
        };
        self.judge(verdict);
        self.become_master(index);
        self.lead_with(index, Entry::Roster(promotion.roster));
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

    /// `REPLICAOF`, which cannot make a master of a server that has voters.
    pub(crate) fn assign_voter(&mut self, index: usize, master: Option<usize>) {
        match master {
            None if !self.is_master(index) && !self.voter(index).member.has_voters() => {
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
            _ => {}
        }
    }

    /// The `PICKET` commands.
    pub(crate) fn steer_voter(&mut self, index: usize, wire: Wire, command: Command) -> Reply {
        let outcome = match command {
            Command::Supervise => {
                self.voter(index).member.supervise(true);
                self.voter(index).store_identity();
                Ok("OK".into())
            }
            Command::JoinGroup(wanted) => {
                if self.is_master(index) && self.voter(index).member.identity().group.is_none() {
                    let group = wanted.unwrap_or_else(|| GroupId::random(&mut self.rng));
                    self.lead_with(
                        index,
                        Entry::Roster(Roster { group, epoch: Epoch(0), electorate: None }),
                    );
                }
                Ok("OK".into())
            }
            Command::Fence(epoch, _) => self
                .fence(index, epoch, Some(wire))
                .map(|answer| answer.to_string())
                .map_err(|promise| format!("FENCED {promise}")),
            Command::Promote { epoch, answers, force: false } => {
                self.promote(index, epoch, &answers).map(|()| "OK".into())
            }
            other => panic!("a server was sent {other:?}"),
        };
        outcome.map_or_else(Reply::Error, Reply::Text)
    }

    pub(crate) fn voter_info(&mut self, index: usize) -> String {
        let waiting_for = if self.is_stalled(index) { "majority" } else { "nothing" };
        let (server, voter) = (&self.servers[index], &self.quorum.as_ref().unwrap().voters[index]);
        let (member, offset) = (&voter.member, voter.offset());
        let mut lines = vec![format!(
            "run_id:{}\nmaster_replid:{}\nmaster_repl_offset:{offset}",
            server.run_id.unwrap(),
            voter.history.id
        )];
        lines.extend(voter.history.previous.map(|parent| {
            format!("master_replid2:{}\nsecond_repl_offset:{}", parent.id, parent.offset + 1)
        }));
        lines.extend(writes(&voter.log).next().map(|_| "db0:keys=1".to_owned()));
        lines.push(
            match (server.master.map(|master| Machine::Server(master).address()), voter.standby) {
                (None, None) => "role:master".into(),
                (None, Some(_)) => "role:slave\nmaster_host:?\nmaster_port:0".into(),
                (Some(master), _) => format!(
                    "role:slave\nmaster_host:{}\nmaster_port:{}",
                    master.ip(),
                    master.port()
                ),
            },
        );
        lines.extend(match server.link {
            Link::Up => Some("master_link_status:up".into()),
            Link::DownSince(at) => {
                Some(format!("master_link_down_since_seconds:{}", (self.now - at) / 1_000))
            }
            Link::NeverUp => None,
        });
        for (number, session) in voter.sessions.iter().enumerate() {
            let replica = Machine::Server(session.replica).address();
            lines.push(format!("slave{number}:ip={},port={}", replica.ip(), replica.port()));
        }
        let (identity, electorate) =
            (member.identity(), member.electorate().map(ToString::to_string).unwrap_or_default());
        let (charter, voters) = electorate.split_once(',').unwrap_or_default();
        lines.extend([
            format!("# Durability\npicket_node:{}", identity.node),
            format!(
                "picket_group:{}",
                identity.group.map(|group| group.to_string()).unwrap_or_default()
            ),
            format!(
                "picket_standby:{}\npicket_waiting_for:{waiting_for}",
                voter.standby.unwrap_or("no")
            ),
            format!(
                "picket_objection:{}",
                voter.objection.map_or("none", |objection| objection.name())
            ),
            format!(
                "quorum_epoch:{}\nquorum_promise:{}",
                member.rank(offset).epoch,
                identity.promise
            ),
            format!("quorum_charter:{charter}\nquorum_voters:{voters}"),
            format!("quorum_recovering:{}", u8::from(member.is_recovering())),
        ]);
        lines.join("\n")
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
