//! Passwords, ACL users and TLS.

use std::fs;

use picket_drill::launch::Workdir;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use super::*;

fn peer_flags(sentinel: &Node) -> Vec<String> {
    let peers = sentinel.ask("SENTINEL SENTINELS mymaster");
    peers.items().iter().map(|peer| peer.field("flags").unwrap().to_owned()).collect()
}

#[test]
fn users_are_limited_by_their_rules_and_outlive_a_restart() {
    let master = Port::any().unwrap();
    let mut sentinel = watching(&master).password("admin").start().unwrap();
    let rules =
        "ACL SETUSER app on >secret +sentinel|get-master-addr-by-name +subscribe &+switch-master";
    assert_eq!(
        sentinel.client().unwrap().pipeline([rules, "SENTINEL FLUSHCONFIG"]).unwrap(),
        ["OK", "OK"]
    );
    sentinel.restart().unwrap();
    assert!(!fs::read_to_string(sentinel.config_path()).unwrap().contains("secret"));

    let mut app = Client::connect(sentinel.addr()).unwrap();
    app.exchange("PING\r\n", "-NOAUTH Authentication required.\r\n");
    assert_error(&app.ask("AUTH app wrong"), "WRONGPASS");
    assert_eq!(app.ask("HELLO 2 AUTH app secret").field("mode"), Some("sentinel"));
    assert_eq!(app.master_addr("mymaster").unwrap(), master.addr());
    assert_error(
        &app.ask("SENTINEL FAILOVER mymaster"),
        "NOPERM User app has no permissions to run the 'sentinel|failover' command",
    );
    assert_error(&app.ask("SUBSCRIBE +sdown"), "NOPERM No permissions to access a channel");
    assert_eq!(sentinel.ask("ACL LOG 1").items()[0].field("object"), Some("+sdown"));

    app.require("SUBSCRIBE +switch-master").unwrap();
    assert_eq!(sentinel.ask("ACL SETUSER app resetchannels"), "OK");
    assert_eq!(app.receive_until_closed().unwrap(), b"");
}

#[test]
fn passwords_change_without_a_restart() {
    let mut group = start(steady_group(Picket).sentinels(2).replicas(1).password("old"));
    // The sentinels log in to each other with their own password, unless given another.
    let mut admins: Vec<Client> =
        group.sentinels.iter().map(|sentinel| sentinel.client().unwrap()).collect();
    for admin in &mut admins {
        assert_eq!(admin.ask("SENTINEL CONFIG SET requirepass shared"), "OK");
    }
    let mut servers: Vec<Client> =
        group.servers.iter().map(|server| server.client().unwrap()).collect();
    for server in &mut servers {
        assert_eq!(server.ask("CONFIG SET requirepass new masterauth new"), "OK");
    }
    for admin in &mut admins {
        assert_eq!(admin.ask("SENTINEL SET mymaster auth-pass new"), "OK");
    }
    group.servers[0].kill();
    for admin in &mut admins {
        eventually_eq(|| admin.master_addr("mymaster").unwrap(), group.servers[1].addr());
    }
    assert_error(&group.sentinels[0].ask("PING"), "NOAUTH");
    assert!(
        fs::read_to_string(group.sentinels[0].config_path())
            .unwrap()
            .contains("\nrequirepass shared\n")
    );
}

/// Makes an authority and one certificate under it, and returns the settings that use them.
pub(crate) fn certificates(dir: &Workdir, name: &str) -> [String; 3] {
    let params = |subject: &str, is_ca| {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("{name} {subject}"));
        params.is_ca = is_ca;
        params
    };
    let (authority, authority_key) = (
        params("authority", IsCa::Ca(BasicConstraints::Unconstrained)),
        KeyPair::generate().unwrap(),
    );
    let (authority_pem, key) =
        (authority.self_signed(&authority_key).unwrap().pem(), KeyPair::generate().unwrap());
    let certificate =
        params("node", IsCa::NoCa).signed_by(&key, &Issuer::new(authority, authority_key)).unwrap();
    [
        ("tls-ca-cert-file", authority_pem),
        ("tls-cert-file", certificate.pem()),
        ("tls-key-file", key.serialize_pem()),
    ]
    .map(|(directive, pem)| {
        let path = dir.path().join(format!("{name}-{directive}.pem"));
        fs::write(&path, pem).unwrap();
        format!("{directive} {}", path.display())
    })
}

/// Nodes talk to each other on `port`. Their plain ports are for the test alone.
pub(crate) fn with_tls(node: NodeBuilder, port: &Port, certificates: &[String]) -> NodeBuilder {
    node.config(format!(
        "tls-port {}\ntls-replication yes\n{}",
        port.number(),
        certificates.join("\n")
    ))
}

#[test]
fn sentinels_check_each_others_certificates_and_change_them_without_a_restart() {
    let (dir, master, ports) =
        (Workdir::new().unwrap(), Port::any().unwrap(), [(); 2].map(|()| Port::any().unwrap()));
    let (old, new) = (certificates(&dir, "old"), certificates(&dir, "new"));
    let introduction =
        format!("sentinel known-sentinel mymaster 127.0.0.1 {} {}", ports[1].number(), id('b'));
    let a = with_tls(watching(&master), &ports[0], &old)
        .config(introduction)
        .config("loglevel verbose")
        .start()
        .unwrap();
    let b = with_tls(watching(&master), &ports[1], &new)
        .config(format!("sentinel myid {}", id('b')))
        .start()
        .unwrap();
    eventually("a refused certificate", || a.log().contains("invalid peer certificate"));
    assert_eq!(peer_flags(&b), [""; 0]);

    assert_error(
        &a.ask(format!("SENTINEL CONFIG SET {}", new[1])),
        "Unable to update TLS configuration",
    );
    assert_eq!(a.ask(format!("SENTINEL CONFIG SET {}", new.join(" "))), "OK");
    eventually_eq(|| [peer_flags(&a), peer_flags(&b)], [["sentinel"], ["sentinel"]]);
    assert!(fs::read_to_string(a.config_path()).unwrap().contains(&new[2]));
}

/// What a sentinel needs of a server that runs no scripts. A handover needs the last two.
const SENTINEL_USER: &str = "user sentinel on >watch &__sentinel__:hello +multi +slaveof +ping +exec +subscribe +config|rewrite \
    +role +publish +info +client|setname +client|kill +client|pause +client|unpause";

fn fails_over_with_tls_and_least_privilege(servers: Vendor, other_sentinel: Vendor) {
    let (dir, ports) = (Workdir::new().unwrap(), [(); 4].map(|()| Port::any().unwrap()));
    let (certificates, first) = (certificates(&dir, "group"), ports[0].number());
    let server = |port| {
        with_tls(Node::server(&servers.server()), port, &certificates)
            .password("admin")
            .config(SENTINEL_USER)
    };
    let mut master = server(&ports[0]).config("repl-diskless-sync-delay 0").start().unwrap();
    let replica = server(&ports[1])
        .config("repl-diskless-sync-delay 0")
        .replica_of(ports[0].addr())
        .start()
        .unwrap();
    eventually_eq(|| replica.field("master_link_status"), "up");
    let config = format!(
        "sentinel monitor mymaster 127.0.0.1 {first} 1\nsentinel auth-user mymaster sentinel\nsentinel auth-pass mymaster watch\n\
         user peer on >hello &* +@all\nsentinel sentinel-user peer\nsentinel sentinel-pass hello"
    );
    let [ours, other] = [(Picket, &ports[2]), (other_sentinel, &ports[3])].map(|(vendor, port)| {
        with_tls(Node::sentinel(&vendor.sentinel()), port, &certificates)
            .password("admin")
            .config(&config)
            .start()
            .unwrap()
    });
    eventually_eq(|| [peer_flags(&ours), peer_flags(&other)], [["sentinel"], ["sentinel"]]);
    let both_name = |port: &Port| {
        eventually_eq(
            || {
                [&ours, &other]
                    .map(|sentinel| master_field(sentinel, "port").parse::<u16>().unwrap())
            },
            [port.number(); 2],
        )
    };

    for (target, follower) in [(&ports[1], &master), (&ports[0], &replica)] {
        order_failover(&ours, "");
        both_name(target);
        eventually_eq(|| follower.field("master_link_status"), "up");
    }
    assert_eq!(ours.ask("SENTINEL SET mymaster down-after-refused-milliseconds 50"), "OK");
    master.kill();
    both_name(&ports[1]);
}

#[test]
#[ignore = "needs peers"]
fn every_link_to_stock_programs_can_have_tls_and_a_limited_user() {
    fails_over_with_tls_and_least_privilege(Redis70, Valkey81);
}

#[test]
fn every_link_can_have_tls_and_a_limited_user() {
    fails_over_with_tls_and_least_privilege(Picket, Picket);
}
