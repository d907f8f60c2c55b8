//! Daemons with few descriptors and more connections than that.

use std::net::{SocketAddr, TcpStream};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use picket_drill::launch::Workdir;

use crate::sentinel::secure::{certificates, with_tls};
use crate::sentinel::watching;
use crate::support::*;

const LIMIT: usize = 200;
const FULL: &str = "ERR max number of clients reached";

/// One of our daemons, under a limit on open files that it cannot raise.
fn limited(dir: &Workdir, kind: &str) -> Program {
    // These tests together hold more connections than a usual soft limit allows.
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(4_096)), hard).unwrap();
    let script = dir.path().join(kind);
    let text = format!("ulimit -n {LIMIT} && exec {:?} \"$@\"", Picket.path(kind));
    std::fs::write(&script, text).unwrap();
    Program::new("sh").subcommand(script)
}

/// Connects until a client is refused, and returns those that were not.
fn fill(addr: SocketAddr) -> Vec<Client> {
    let admitted = |_| {
        let mut client = Client::connect(addr).unwrap();
        let reply = client.call("PING").ok()?;
        (reply.as_error() != Some(FULL)).then_some(client)
    };
    let clients: Vec<_> = (0..LIMIT).map_while(admitted).collect();
    assert!((1..LIMIT).contains(&clients.len()));
    clients
}

/// Connections that never send anything.
fn silent(addr: SocketAddr, count: usize) -> Vec<TcpStream> {
    (0..count).map(|_| TcpStream::connect(addr).unwrap()).collect()
}

fn number(client: &mut Client, field: &str) -> i64 {
    client.info().unwrap().int(field).unwrap()
}

/// The master is replaced although the leader needs the vote of a sentinel that is full, and has
/// had to connect to it anew.
fn a_full_sentinel_votes(peer: Vendor) {
    let dir = Workdir::new().unwrap();
    let group = group(Picket, Picket).sentinels(2).quorum(2).replicas(1).password("secret");
    let programs = [limited(&dir, "sentinel"), peer.sentinel()];
    let mut group = group.sentinel_programs(programs).start().unwrap();
    let (full, mut operator) = (group.sentinels[0].addr(), group.sentinels[0].client().unwrap());
    group.sentinels[1].kill();
    eventually_eq(|| number(&mut operator, "connected_clients"), 1);
    let _idle = (fill(full), silent(full, 30));
    assert_eq!(number(&mut operator, "connected_clients"), number(&mut operator, "maxclients"));
    assert!(number(&mut operator, "rejected_connections") > 0);

    group.sentinels[1].start().unwrap();
    group.servers[0].kill();
    eventually_eq(|| operator.master_addr("mymaster").unwrap(), group.servers[1].addr());
    assert_eq!(operator.ask("SENTINEL FLUSHCONFIG"), "OK");
    assert!(!group.sentinels[0].log().contains("Too many open files"));
}

#[test]
fn a_sentinel_that_is_full_of_idle_clients_takes_part_in_a_failover() {
    a_full_sentinel_votes(Picket);
}

#[test]
#[ignore = "needs Redis 7.0"]
fn a_stock_sentinel_gets_into_a_full_one() {
    a_full_sentinel_votes(Redis70);
}

#[test]
fn clients_of_every_port_make_way_as_a_sentinel_monitors_more() {
    let (dir, master) = (Workdir::new().unwrap(), server().start().unwrap());
    let [forward, secure] = [(); 2].map(|()| Port::any().unwrap());
    let monitor = |name: &str| format!("sentinel monitor {name} 127.0.0.1 {} 2", master.port());
    let sentinel = Node::sentinel(&limited(&dir, "sentinel")).config(monitor("mymaster"));
    let sentinel = with_tls(sentinel, &secure, &certificates(&dir, "own"));
    let lines = format!("tls-replication no\nforward-port {} mymaster", forward.number());
    let sentinel = sentinel.config(lines).start().unwrap();
    assert!(sentinel.log().contains("lowers maxclients to"));
    let mut operator = sentinel.client().unwrap();
    let _idle = (fill(forward.addr()), silent(secure.addr(), 100), fill(sentinel.addr()));

    let replies = operator.pipeline((0..12).map(|n| monitor(&n.to_string()))).unwrap();
    assert_eq!(replies, ["OK"; 12]);
    let links = || master.ask("CLIENT LIST").as_str().unwrap().matches("name=sentinel-").count();
    eventually_eq(links, 13 * 3);
    assert!(number(&mut operator, "evicted_clients") > 0);
    let forwarded = number(&mut operator, "picket_forwarded_clients");
    assert_eq!(forwarded, number(&mut operator, "picket_forward_maxclients"));
    assert!(!sentinel.log().contains("Too many open files"));
}

#[test]
fn the_places_for_peers_are_limited_and_need_a_login() {
    let master = Port::any().unwrap();
    let sentinel = watching(&master).password("secret").config("maxclients 1").start().unwrap();
    let mut operator = wait::until_ok("a place", PATIENCE, || {
        sentinel.client().and_then(|mut client| client.require("PING").map(|_| client))
    })
    .unwrap();
    assert_error(&Client::connect(sentinel.addr()).unwrap().ask("SENTINEL MYID"), FULL);
    let peer = || {
        let mut peer = Client::connect(sentinel.addr()).unwrap();
        peer.exchange("AUTH secret\r\nCLIENT SETNAME sentinel-1-cmd\r\n", "+OK\r\n+OK\r\n");
        peer
    };
    let mut peers = [(); 5].map(|()| peer());
    assert_eq!(peers[0].receive_until_closed().unwrap(), b"");
    assert_eq!(number(&mut operator, "connected_clients"), 5);
}

#[test]
fn a_server_can_save_whatever_is_connected_to_its_ports() {
    let (dir, [http, secure]) = (Workdir::new().unwrap(), [(); 2].map(|()| Port::any().unwrap()));
    let server = Node::server(&limited(&dir, "server")).config("appendonly yes");
    let server = with_tls(server, &secure, &certificates(&dir, "own"));
    let server = server.config(format!("http-port {}", http.number())).start().unwrap();
    let _silent = (silent(http.addr(), 70), silent(secure.addr(), 150));
    let mut clients = fill(server.addr());
    for command in ["SET key value", "SAVE", "CONFIG REWRITE", "BGREWRITEAOF"] {
        clients[0].require(command).unwrap();
    }
    eventually_eq(|| number(&mut clients[0], "aof_rewrite_in_progress"), 0);
    assert!(!server.log().contains("Too many open files"));
}
