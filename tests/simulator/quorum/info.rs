//! What a modelled server says in `INFO`.

use super::ledger::writes;
use super::link::Phase;
use super::{Disk, Kind, Voter};
use crate::server::Link;
use crate::world::{Machine, World};

fn listed(prefix: &str, (number, server): (usize, usize)) -> String {
    let address = Machine::Server(server).address();
    format!("{prefix}{number}:ip={},port={}", address.ip(), address.port())
}

impl World {
    pub(crate) fn voter_info(&mut self, index: usize) -> String {
        let waiting_for = if self.is_stalled(index) { "majority" } else { "nothing" };
        let quorum = self.quorum.as_ref().unwrap();
        let (server, voter) = (&self.servers[index], &quorum.voters[index]);
        let mut lines = vec![
            format!("run_id:{}\nmaster_replid:{}", server.run_id.unwrap(), voter.history.id),
            format!("master_repl_offset:{}", voter.offset()),
            format!("aof_enabled:{}", u8::from(quorum.disk != Disk::Nothing)),
            format!("slave_priority:{}", server.priority),
        ];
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
        if matches!(voter.phase, Phase::Syncing { .. }) {
            lines.push("master_sync_in_progress:1".into());
        }
        let replicas = voter.sessions.iter().map(|session| session.replica);
        lines.extend(replicas.enumerate().map(|replica| listed("slave", replica)));
        if voter.kind != Kind::Stock {
            lines.push(format!("# Durability\npicket_waiting_for:{waiting_for}"));
            let recent = voter.would_be_replicas.iter().filter(|(_, at)| self.now < **at + 5_000);
            let waiting = recent.map(|(&replica, _)| replica).enumerate();
            lines.extend(waiting.map(|replica| listed("picket_waiting_replica", replica)));
            lines.extend(durability(voter));
        }
        lines.join("\n")
    }
}

fn durability(voter: &Voter) -> Vec<String> {
    let (member, identity) = (&voter.member, voter.member.identity());
    let group = identity.group.map(|group| group.to_string()).unwrap_or_default();
    let mut lines = vec![
        format!("picket_node:{}\npicket_group:{group}", identity.node),
        format!("picket_standby:{}", voter.standby.unwrap_or("no")),
        format!("picket_objection:{}", voter.objection.map_or("none", |it| it.name())),
    ];
    if let Some(layout) = &identity.layout {
        lines.push(format!("picket_layout_epoch:{}", layout.epoch));
        for (number, (host, port)) in layout.servers.iter().enumerate() {
            lines.push(format!("picket_server{number}:ip={host},port={port}"));
        }
    }
    if voter.kind == Kind::Quorum {
        let voter_set = member.voter_set().map(ToString::to_string).unwrap_or_default();
        let (generation, voters) = voter_set.split_once(',').unwrap_or_default();
        lines.extend([
            format!("quorum_epoch:{}", member.rank(voter.offset()).epoch),
            format!("quorum_promise:{}", identity.promise),
            format!("quorum_charter:{generation}\nquorum_voters:{voters}"),
            format!("quorum_recovering:{}", u8::from(member.is_recovering())),
        ]);
    }
    lines
}
