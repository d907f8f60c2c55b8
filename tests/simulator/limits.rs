//! What peers and servers can make a sentinel remember, and what it does with odd input from them.

use picket_sentinel_core::{
    Command, ConnectionId, Effect, Endpoint, Epoch, GroupSettings, GroupState, Hello, Input,
    MAX_PEERS, MAX_REPLICAS, Reply, Sentinel, SentinelId, Settings, State, Time, Tuning,
};

use crate::world::GROUP;

fn at(text: &str) -> Endpoint {
    Endpoint::parse_joined(text).unwrap()
}

/// A sentinel with nothing around it, and the first connection that it asks for: the master's.
fn lone_sentinel() -> (Sentinel, ConnectionId) {
    let group =
        GroupState::new(GROUP, at("10.0.0.1:6379"), GroupSettings::new(2, &Tuning::default()));
    let state =
        State { id: SentinelId::from_bytes([0; 20]), epoch: Epoch::default(), groups: vec![group] };
    let mut core = Sentinel::new(
        state,
        Settings { resolve_hostnames: true, ..Settings::default() },
        0,
        Time(0),
    );
    let master = connections(&feed(&mut core, Input::Tick))[0];
    (core, master)
}

fn feed(core: &mut Sentinel, input: Input) -> Vec<Effect> {
    core.handle(Time(0), input);
    std::iter::from_fn(|| core.poll_effect()).collect()
}

fn connections(effects: &[Effect]) -> Vec<ConnectionId> {
    effects
        .iter()
        .filter_map(|effect| if let Effect::Connect { id, .. } = effect { Some(*id) } else { None })
        .collect()
}

/// Opens a connection and answers what the core sends first. Returns what the core does then.
fn answer(
    core: &mut Sentinel,
    connection: ConnectionId,
    text: impl Fn(&Command) -> String,
) -> Vec<Effect> {
    let mut later = Vec::new();
    for effect in feed(core, Input::Connected(connection, [10, 0, 1, 1].into())) {
        if let Effect::Send(_, command) = effect {
            later.extend(feed(core, Input::Reply(connection, Reply::Text(text(&command)))));
        }
    }
    later
}

fn hello(number: u8, sender: &str) -> Hello {
    let (id, epoch) = (SentinelId::from_bytes([number; 20]), Epoch::default());
    Hello {
        sender: at(sender),
        id,
        epoch,
        group: GROUP.into(),
        master: at("10.0.0.1:6379"),
        config_epoch: epoch,
    }
}

fn master_listing(replicas: impl Iterator<Item = (&'static str, usize)>) -> String {
    let lines = replicas
        .enumerate()
        .map(|(number, (host, port))| format!("slave{number}:ip={host},port={port}\r\n"));
    format!("role:master\r\n{}", lines.collect::<String>())
}

#[test]
fn peers_and_replicas_are_bounded() {
    let (mut core, master) = lone_sentinel();
    answer(&mut core, master, |_| master_listing((1..1_000).map(|port| ("10.0.0.2", port))));
    for number in 1..=200 {
        feed(&mut core, Input::Hello(hello(number, &format!("10.0.1.2:{number}"))));
    }
    let group = core.group(GROUP).unwrap();
    assert_eq!((group.replica_count(), group.peer_count()), (MAX_REPLICAS, MAX_PEERS));
}

#[test]
fn a_node_known_by_name_and_by_address_is_one_node() {
    let (mut core, master) = lone_sentinel();
    let listing =
        master_listing([("10.0.0.2", 6379), ("replica", 6379), ("master", 6379)].into_iter());
    answer(&mut core, master, |_| listing.clone());
    feed(&mut core, Input::Hello(hello(1, "10.0.1.2:26379")));
    feed(&mut core, Input::Hello(hello(1, "peer:26379")));
    for (name, ip) in
        [("replica", [10, 0, 0, 2]), ("master", [10, 0, 0, 1]), ("peer", [10, 0, 1, 2])]
    {
        feed(&mut core, Input::Resolved(name.into(), vec![ip.into()]));
    }
    core.handle(Time(100), Input::Tick);
    let group = &core.state().groups[0];
    assert_eq!(group.replicas, [at("10.0.0.2:6379")]);
    assert_eq!(group.peers, [(SentinelId::from_bytes([1; 20]), at("10.0.1.2:26379"))]);
}

#[test]
fn one_process_never_holds_two_seats_at_an_election() {
    let (mut core, _) = lone_sentinel();
    let ports = |core: &Sentinel| {
        core.state().groups[0].peers.iter().map(|(_, at)| at.port).collect::<Vec<_>>()
    };
    let first = connections(&feed(&mut core, Input::Hello(hello(1, "10.0.1.2:1"))))[0];
    feed(&mut core, Input::Hello(hello(2, "10.0.1.2:2")));

    // Another id answers at the first one's address. It still counts, but is not dialled.
    answer(&mut core, first, |_| SentinelId::from_bytes([2; 20]).to_string());
    assert_eq!(ports(&core), [0, 2]);
    // It announces the second one's address, which displaces that one in turn.
    feed(&mut core, Input::Hello(hello(1, "10.0.1.2:2")));
    assert_eq!(ports(&core), [2, 0]);
}

#[test]
fn a_sentinel_that_never_answers_costs_a_bounded_backlog() {
    let (mut core, _) = lone_sentinel();
    let peer = connections(&feed(&mut core, Input::Hello(hello(1, "10.0.1.2:26379"))))[0];
    feed(&mut core, Input::Connected(peer, [10, 0, 1, 1].into()));
    let mut effects = Vec::new();
    for now in (0..120_000).step_by(100) {
        core.handle(Time(now), Input::Tick);
        effects.extend(std::iter::from_fn(|| core.poll_effect()));
    }
    let sent = effects
        .iter()
        .filter(|effect| matches!(effect, Effect::Send(to, _) if *to == peer))
        .count();
    assert!(
        sent <= 2
            && effects.iter().any(|effect| matches!(effect, Effect::Abandon(id) if *id == peer))
    );
}

#[test]
fn a_reset_group_stays_empty_long_enough_for_a_script_to_see_that() {
    let (mut core, _) = lone_sentinel();
    assert_eq!(core.reset(|_| true), 1);
    assert_eq!(connections(&feed(&mut core, Input::Tick)), []);
    core.handle(Time(100), Input::Tick);
    assert_eq!(
        connections(&std::iter::from_fn(|| core.poll_effect()).collect::<Vec<_>>()).len(),
        1
    );
}
