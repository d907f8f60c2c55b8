//! The sentinel's forwarding port.

use super::*;

fn forwarding(master: &Node, port: &Port) -> picket_drill::launch::NodeBuilder {
    let monitor = format!("sentinel monitor mymaster {} {} 2", master.addr().ip(), master.port());
    sentinel().config(format!("{monitor}\nforward-port {} mymaster", port.number()))
}

fn refusal(port: SocketAddr) -> String {
    String::from_utf8(Client::connect(port).unwrap().receive_until_closed().unwrap()).unwrap()
}

#[test]
fn it_leads_to_the_master_and_drops_clients_at_a_switch() {
    let [port] = ports();
    let mut group = lone_sentinel(format!("forward-port {} mymaster", port.number()));
    let mut client = Client::connect(port.addr()).unwrap();
    let value = "x".repeat(1 << 20);
    assert_eq!(client.ask(["SET", "big", &value]), "OK");
    assert_eq!(client.ask("WAIT 2 0"), 2);

    // A frozen master closes nothing, so only the sentinel can.
    group.servers[0].stop().unwrap();
    order_failover(&group.sentinels[0], "FORCE");
    assert_eq!(client.receive_until_closed().unwrap(), b"");
    let mut client = Client::connect(port.addr()).unwrap();
    assert_eq!(client.ask("GET big"), value);
    assert_eq!(client.ask("SET after 1"), "OK");

    assert_eq!(group.sentinels[0].ask("SENTINEL REMOVE mymaster"), "OK");
    assert_eq!(client.receive_until_closed().unwrap(), b"");
    assert_eq!(refusal(port.addr()), "-ERR No such master with that name\r\n");
}

#[test]
fn it_has_a_limit_lends_no_password_and_reports_a_dead_master() {
    let (mut master, [port]) = (server().password("secret").start().unwrap(), ports());
    let lines = "forward-maxclients 1\nsentinel auth-pass mymaster secret";
    let _sentinel = forwarding(&master, &port).config(lines).start().unwrap();
    let mut first = Client::connect(port.addr()).unwrap();
    first.exchange("PING\r\n", "-NOAUTH");
    assert_eq!(refusal(port.addr()), "-ERR max number of clients reached\r\n");
    drop(first);
    master.kill();
    eventually("a free place", || refusal(port.addr()).starts_with("-MASTERDOWN"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn it_does_not_make_an_outside_client_look_local() {
    in_own_machine(|outside| {
        let (master, [port]) = (server().start().unwrap(), ports());
        let _sentinel = forwarding(&master, &port).start().unwrap();
        assert_eq!(Client::connect(port.addr()).unwrap().ask("PING"), "PONG");
        let mut stranger = Client::connect_from(Some(outside), port.addr(), PATIENCE).unwrap();
        assert!(stranger.receive_until_closed().unwrap().starts_with(b"-DENIED"));
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn it_goes_on_when_the_masters_name_stops_resolving() {
    in_own_machine(|_| {
        let (shell, master, [port]) = (Shell::default(), server().start().unwrap(), ports());
        shell.write("hosts", "127.0.0.1 master.test\n");
        sh(&shell, "mount --bind hosts /etc/hosts");
        let lines = format!(
            "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\n\
             sentinel monitor mymaster master.test {} 2\nforward-port {} mymaster",
            master.port(),
            port.number()
        );
        let _sentinel = sentinel().config(lines).start().unwrap();
        assert_eq!(Client::connect(port.addr()).unwrap().ask("PING"), "PONG");
        shell.write("hosts", "");
        assert_eq!(Client::connect(port.addr()).unwrap().ask("PING"), "PONG");
    });
}
