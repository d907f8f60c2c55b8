//! A model of a stock Redis server: as much of it as a sentinel can see or change. A story can give
//! it the guards that Picket's has under async durability.

use picket_sentinel_core::{Command, HELLO_CHANNEL, HistoryId, Host, Millis, Reply, RunId};
use rand::RngExt;

use crate::network::{Direction, Packet, Wire};
use crate::world::{Happening, Machine, World};

const SYNC_RETRY: Millis = 1_000;
const MAX_FULL_SYNC: Millis = 600;

/// A write is named by the history that it was made in, and its offset.
pub(crate) type Write = (HistoryId, u64);

/// A server's data: each history that it descends from, oldest first, with the last offset held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Data(Vec<Write>);

impl Data {
    pub(crate) fn has(&self, (history, offset): Write) -> bool {
        self.0.iter().any(|&(held, end)| held == history && offset <= end)
    }

    pub(crate) fn head(&self) -> Write {
        *self.0.last().unwrap()
    }

    fn fork(&mut self, history: HistoryId) {
        self.0.push((history, self.0.last().map_or(0, |&(_, end)| end)));
    }

    /// The part that `INFO` and `PSYNC` know: the present history and its parent.
    fn parent(&self) -> Option<Write> {
        self.0.iter().rev().nth(1).copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Link {
    Up,
    DownSince(Millis),
    NeverUp,
}

/// Where a supervised Picket server stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guard {
    Quiet,
    /// It was master, has restarted, and waits for a role.
    StandingBy,
    /// Its master lacks writes that it holds.
    Objecting,
    /// It was told whom to follow, and will give up writes for that.
    Consenting,
}

pub(crate) struct Server {
    /// `None` while the process is dead.
    pub(crate) run_id: Option<RunId>,
    pub(crate) master: Option<usize>,
    pub(crate) link: Link,
    /// Numbers the attempts to replicate.
    pub(crate) link_number: u64,
    pub(crate) data: Data,
    pub(crate) priority: u64,
    /// Whether it refuses `SLAVEOF`, as it would under a wrong ACL.
    pub(crate) disobedient: bool,
    /// Absent on a stock server.
    pub(crate) guard: Option<Guard>,
    /// No machine has this address at present.
    pub(crate) is_vacant: bool,
    paused_until: Millis,
}

impl Server {
    pub(crate) fn new(master: Option<usize>) -> Self {
        Self {
            run_id: None,
            master,
            link: Link::NeverUp,
            link_number: 0,
            data: Data::default(),
            priority: 100,
            disobedient: false,
            guard: None,
            is_vacant: false,
            paused_until: 0,
        }
    }

    pub(crate) fn is_master(&self) -> bool {
        self.master.is_none() && self.guard != Some(Guard::StandingBy)
    }

    fn set_guard(&mut self, guard: Guard) {
        self.guard = self.guard.and(Some(guard));
    }
}

impl World {
    /// Its data and its role survive a restart.
    pub(crate) fn start_server(&mut self, index: usize) {
        let (run_id, history) =
            (RunId::from_bytes(self.rng.random()), HistoryId::from_bytes(self.rng.random()));
        let server = &mut self.servers[index];
        (server.run_id, server.link, server.paused_until) = (Some(run_id), Link::NeverUp, 0);
        if self.quorum.is_some() {
            return self.start_voter(index);
        }
        server.set_guard(if server.master.is_none() { Guard::StandingBy } else { Guard::Quiet });
        if server.guard == Some(Guard::StandingBy) {
            self.checks.master_stands_by();
        }
        if server.master.is_none() || server.data.0.is_empty() {
            server.data.fork(history);
        }
        self.relink(index, 1);
    }

    pub(crate) fn kill_server(&mut self, index: usize) {
        self.servers[index].run_id = None;
        if self.quorum.is_some() {
            return self.kill_voter(index);
        }
        self.relink(index, SYNC_RETRY);
    }

    /// Kills it, and loses its data.
    pub(crate) fn wipe(&mut self, index: usize) {
        self.kill(Machine::Server(index));
        self.note(Machine::Server(index), "LOSES ITS DATA");
        self.servers[index].data = Data::default();
        self.checks.wiped(index);
    }

    pub(crate) fn is_paused(&self, index: usize) -> bool {
        self.now < self.servers[index].paused_until
    }

    /// Takes and confirms one write, if the server can.
    pub(crate) fn write(&mut self, index: usize) {
        let server = &self.servers[index];
        if server.run_id.is_some()
            && server.is_master()
            && !self.is_paused(index)
            && !self.is_frozen(Machine::Server(index))
        {
            self.append(index, None);
            self.checks.confirmed(self.servers[index].data.head());
        }
    }

    fn append(&mut self, index: usize, hello: Option<String>) {
        self.servers[index].data.0.last_mut().unwrap().1 += 1;
        self.feed_replicas(index, hello);
    }

    fn replicas_of(&self, index: usize) -> Vec<usize> {
        let is_linked = |server: &Server| server.master == Some(index) && server.link == Link::Up;
        (0..self.servers.len()).filter(|&replica| is_linked(&self.servers[replica])).collect()
    }

    fn feed_replicas(&mut self, index: usize, hello: Option<String>) {
        for server in self.replicas_of(index) {
            let (link, data, lag) = (
                self.servers[server].link_number,
                self.servers[index].data.clone(),
                self.up_to(self.weather.max_replication_lag),
            );
            self.schedule(lag, Happening::Replicate { server, link, data, hello: hello.clone() });
        }
    }

    pub(crate) fn replicate(&mut self, index: usize, link: u64, data: Data, hello: Option<String>) {
        let server = &self.servers[index];
        let Some(master) = server.master.filter(|_| server.link_number == link) else { return };
        if self.network.is_cut(Machine::Server(master), Machine::Server(index)) {
            return self.relink(index, SYNC_RETRY);
        }
        if self.is_frozen(Machine::Server(index)) {
            return self.schedule(100, Happening::Replicate { server: index, link, data, hello });
        }
        if data.head().1 > server.data.head().1 {
            self.servers[index].data = data;
        }
        hello.iter().for_each(|hello| self.broadcast(index, hello));
        self.feed_replicas(index, hello);
    }

    /// Drops the server's link to its master and its replicas' links to it. All try again later.
    fn relink(&mut self, index: usize, after: Millis) {
        let link = self.serial();
        let server = &mut self.servers[index];
        server.link_number = link;
        if server.link == Link::Up {
            server.link = Link::DownSince(self.now);
        }
        self.schedule(after, Happening::Sync { server: index, link, finishing: false });
        for replica in self.replicas_of(index) {
            self.relink(replica, 1);
        }
    }

    pub(crate) fn sync(&mut self, index: usize, link: u64, finishing: bool) {
        let server = &self.servers[index];
        let Some(master) =
            server.master.filter(|_| server.link_number == link && server.run_id.is_some())
        else {
            return;
        };
        let (source, ends) =
            (&self.servers[master], [Machine::Server(master), Machine::Server(index)]);
        let can_serve = source.run_id.is_some() && (source.is_master() || source.link == Link::Up);
        if !can_serve
            || self.network.is_cut(ends[0], ends[1])
            || ends.iter().any(|&end| self.is_frozen(end))
        {
            return self
                .schedule(SYNC_RETRY, Happening::Sync { server: index, link, finishing: false });
        }
        let (history, offset) = server.data.head();
        if matches!(server.guard, Some(Guard::Quiet | Guard::Objecting))
            && !source.data.has((history, offset))
        {
            return self.servers[index].set_guard(Guard::Objecting);
        }
        let known = [Some(source.data.head()), source.data.parent()];
        let is_partial =
            known.into_iter().flatten().any(|(known, end)| known == history && offset <= end);
        if !is_partial && !finishing {
            self.note(Machine::Server(index), format_args!("starts a full sync from {}", ends[0]));
            let duration = self.up_to(MAX_FULL_SYNC);
            return self
                .schedule(duration, Happening::Sync { server: index, link, finishing: true });
        }
        self.servers[index].data = self.servers[master].data.clone();
        self.servers[index].link = Link::Up;
        self.servers[index].set_guard(Guard::Quiet);
        self.checks.synced(index);
    }

    pub(crate) fn serve_as_server(&mut self, index: usize, wire: Wire, command: Command) {
        let reply = match command {
            Command::ReplicaOf(_) if self.servers[index].disobedient => {
                Reply::Error("NOPERM".into())
            }
            command => self.execute(index, wire, command),
        };
        self.send(wire, Direction::Back, Packet::Reply(reply));
    }

    fn execute(&mut self, index: usize, wire: Wire, command: Command) -> Reply {
        let (me, connection) =
            (Machine::Server(index), self.network.connections.get_mut(&wire).unwrap());
        let sender = connection.from;
        match command {
            Command::Ping => return Reply::Text("PONG".into()),
            Command::Info if self.quorum.is_some() => return Reply::Text(self.voter_info(index)),
            Command::Info => return Reply::Text(self.info(index)),
            Command::Subscribe => {
                connection.subscribed = true;
                return Reply::Array(vec![
                    Reply::Text("subscribe".into()),
                    Reply::Text(HELLO_CHANNEL.into()),
                    Reply::Integer(1),
                ]);
            }
            Command::Publish(hello) => {
                let hello = hello.to_string();
                self.broadcast(index, &hello);
                if self.servers[index].is_master() && self.quorum.is_none() {
                    self.append(index, Some(hello));
                }
                return Reply::Integer(1);
            }
            Command::PauseWrites(0) | Command::SetName(_) | Command::RewriteConfig => {}
            Command::PauseWrites(span) => {
                self.note(me, "pauses writes");
                self.servers[index].paused_until =
                    self.servers[index].paused_until.max(self.now + span);
            }
            Command::Unpause => {
                self.note(me, "resumes");
                self.servers[index].paused_until = 0;
            }
            Command::ReplicaOf(master) => {
                let master = master.map(|master| match master.host {
                    Host::Ip(ip) if let Machine::Server(master) = Machine::at(ip) => master,
                    other => panic!("{other} is not a server"),
                });
                if self.quorum.is_some() {
                    if !self.assign_voter(index, master) {
                        return Reply::Error("ERR refused under 'durability quorum'".into());
                    }
                } else {
                    let is_resuming = self.servers[index].guard == Some(Guard::StandingBy);
                    if master.is_none() && !is_resuming {
                        self.checks.promoted(sender, index, &self.servers);
                    }
                    self.assign(index, master);
                }
            }
            Command::KillNormalClients | Command::KillSubscribers => {
                let subscribers = command == Command::KillSubscribers;
                let victims = self
                    .network
                    .accepted_by(me)
                    .filter(|(other, client)| *other != wire && client.subscribed == subscribers);
                victims
                    .map(|(victim, _)| victim)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|victim| self.drop_client(victim));
            }
            other if self.quorum.is_some() => return self.steer_voter(index, wire, other),
            Command::Supervise | Command::ShareLayout(_) if self.servers[index].guard.is_some() => {
            }
            other => panic!("a server was sent {other:?}"),
        }
        Reply::Text("OK".into())
    }

    /// `SLAVEOF`.
    pub(crate) fn assign(&mut self, index: usize, master: Option<usize>) {
        let server = &mut self.servers[index];
        let is_waiting = matches!(server.guard, Some(Guard::StandingBy | Guard::Objecting));
        if server.master == master && !is_waiting {
            return;
        }
        server.set_guard(if master.is_some() { Guard::Consenting } else { Guard::Quiet });
        if server.master.or(master).is_none() {
            return self.note(Machine::Server(index), "is master again");
        }
        self.relink(index, 1);
        self.servers[index].master = master;
        match master {
            Some(master) => self
                .note(Machine::Server(index), format_args!("follows {}", Machine::Server(master))),
            None => {
                self.note(Machine::Server(index), "becomes a master");
                let history = HistoryId::from_bytes(self.rng.random());
                self.servers[index].data.fork(history);
                self.servers[index].link = Link::NeverUp;
            }
        }
    }

    fn broadcast(&mut self, index: usize, hello: &str) {
        let subscribers = self
            .network
            .accepted_by(Machine::Server(index))
            .filter(|(_, client)| client.subscribed);
        for wire in subscribers.map(|(wire, _)| wire).collect::<Vec<_>>() {
            let message = ["message", HELLO_CHANNEL, hello].map(|word| Reply::Text(word.into()));
            self.send(wire, Direction::Back, Packet::Reply(Reply::Array(message.into())));
        }
    }

    fn info(&self, index: usize) -> String {
        let server = &self.servers[index];
        let (history, offset) = server.data.head();
        let mut lines = vec![format!(
            "run_id:{}\r\nmaster_replid:{history}\r\nmaster_repl_offset:{offset}",
            server.run_id.unwrap()
        )];
        lines.extend(server.data.parent().map(|(parent, end)| {
            format!("master_replid2:{parent}\r\nsecond_repl_offset:{}", end + 1)
        }));
        lines.extend((offset > 0).then(|| format!("db0:keys={offset}")));
        match server.master.map(|master| Machine::Server(master).address()) {
            None if server.is_master() => lines.push("role:master".into()),
            None => lines.push("role:slave\r\nmaster_host:?\r\nmaster_port:0".into()),
            Some(master) => {
                lines.push(format!(
                    "role:slave\r\nmaster_host:{}\r\nmaster_port:{}",
                    master.ip(),
                    master.port()
                ));
                lines.push(format!(
                    "slave_priority:{}\r\nslave_repl_offset:{offset}",
                    server.priority
                ));
                lines.push(match server.link {
                    Link::Up => "master_link_status:up".into(),
                    Link::DownSince(at) => format!(
                        "master_link_status:down\r\nmaster_link_down_since_seconds:{}",
                        (self.now - at) / 1_000
                    ),
                    Link::NeverUp => {
                        "master_link_status:down\r\nmaster_link_down_since_seconds:-1".into()
                    }
                });
            }
        }
        for (number, replica) in self.replicas_of(index).into_iter().enumerate() {
            let replica = Machine::Server(replica).address();
            lines.push(format!(
                "slave{number}:ip={},port={},state=online",
                replica.ip(),
                replica.port()
            ));
        }
        lines.extend(server.guard.map(|guard| {
            format!(
                "# Durability\r\npicket_node:{index:040}\r\npicket_group:{}\r\npicket_standby:{}\r\n\
                 picket_objection:{}\r\npicket_waiting_for:nothing",
                "ab".repeat(20),
                if guard == Guard::StandingBy { "restarted" } else { "no" },
                if guard == Guard::Objecting { "rewound" } else { "none" },
            )
        }));
        lines.join("\r\n")
    }
}
