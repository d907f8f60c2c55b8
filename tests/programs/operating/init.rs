//! `picket init`.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use picket_drill::launch::Process;

use super::*;

/// Starts what `init` wrote, unchanged, and has the doctor and a switchover try it.
pub(super) fn writes_a_group_that_works(vendor: Vendor, flags: &str) {
    runs_on(["127.0.0.1", "127.0.0.2", "127.0.0.3"], vendor, flags);
}

/// The first of the hosts must mean 127.0.0.1.
fn runs_on(hosts: [&str; 3], vendor: Vendor, flags: &str) {
    let shell = Shell::default();
    let [port, sentinel_port] =
        [(); 2].map(|()| Port::reserve((Ipv4Addr::UNSPECIFIED, 0)).unwrap());
    let ports = format!("--port {} --sentinel-port {}", port.number(), sentinel_port.number());
    let init = format!("init {} --name shop --data-dir . {ports}{flags}", hosts.join(" "));
    let printed = shell.run(0, init.split(' '));
    let environment = shell.read("picket-config/picket.env");
    let password = environment.trim().rsplit('=').next().unwrap();
    assert!(password.len() >= 32 && !printed.contains(password));
    let mode = fs::metadata(shell.path("picket-config").join(hosts[1]).join("server.conf"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);

    let spawn = |program: Program, file: &str, extra: &[&str]| {
        hosts.map(|host| {
            let mut command = program.command();
            command.current_dir(shell.path("picket-config").join(host)).arg(file).args(extra);
            // A host that has a name listens everywhere, and these three share one machine.
            if host.parse::<Ipv4Addr>().is_err() {
                command.args(["--bind", host]);
            }
            Process::spawn(command.stdout(Stdio::null())).unwrap()
        })
    };
    let _servers = spawn(vendor.server(), "server.conf", &["--repl-diskless-sync-delay", "0"]);
    let master = || -> Result<Client, Error> {
        let mut client = Client::connect((Ipv4Addr::LOCALHOST, port.number()).into())?;
        client.require(["AUTH", password]).map(|_| client)
    };
    eventually("two replicas", || {
        master().and_then(|mut it| it.info()).is_ok_and(|info| &info["connected_slaves"] == "2")
    });
    let _sentinels = spawn(vendor.sentinel(), "sentinel.conf", &[]);

    let picket = |args: &str| {
        let script =
            format!(". picket-config/picket.env && {} {args}", env!("CARGO_BIN_EXE_picket"));
        let mut command = Command::new("sh");
        command.args(["-c", &script]).current_dir(shell.path(""));
        command
    };
    let doctor = || {
        let output = picket("doctor --strict --sample 200ms").output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        if output.status.success() { Ok(printed) } else { Err(printed) }
    };
    wait::until_ok("a clean bill of health", PATIENCE, doctor).unwrap();
    assert_eq!(master().unwrap().ask("SET a 1"), "OK");
    let switched = until_switched(&mut picket("switchover --timeout 30"));
    let is_master = |host| switched.contains(&format!("The master is now {host}:"));
    assert!(is_master(hosts[1]) || is_master(hosts[2]), "{switched}");
}

#[test]
fn the_configs_run_as_they_are_and_pass_the_doctor() {
    writes_a_group_that_works(Picket, "");
}

#[test]
#[ignore = "needs root and iproute2"]
fn hosts_can_go_by_their_names() {
    in_own_machine(|_| {
        let shell = Shell::default();
        shell.write("hosts", "127.0.0.1 one\n127.0.0.2 two\n127.0.0.3 three\n");
        sh(&shell, "mount --bind hosts /etc/hosts");
        runs_on(["one", "two", "three"], Picket, "");
    });
}

#[test]
fn it_refuses_what_would_not_be_safe_and_overwrites_nothing() {
    let shell = Shell::default();
    for (args, complaint) in [
        ("a b", "at least three"),
        ("a b A", "twice"),
        ("a b ..", "expected an address or a name"),
        ("a b c:6379", "without a port"),
        ("a b c --name x,y", "expected letters"),
        ("a b c --for redis --durability quorum", "no quorum durability"),
    ] {
        assert_has(&shell.run(2, format!("init {args}").split(' ')), complaint);
    }
    assert_eq!(shell.leftovers().len(), 0);

    assert_has(&shell.run(0, ["init", "a,b,c", "--json"]), r#""master":"a:6379""#);
    let written = shell.read("picket-config/a/sentinel.conf");
    assert_has(&written, "sentinel resolve-hostnames yes");
    assert_has(&shell.run(2, ["init", "a,b,c"]), "exists");
    assert_eq!(shell.read("picket-config/a/sentinel.conf"), written);

    let printed = shell.run(0, ["init", "a,b,c", "--out", "ann's $group"]);
    let advice = printed.lines().last().unwrap().replace("picket doctor", "echo $PICKET_SENTINEL");
    assert_eq!(sh(&shell, &advice), "a:26379,b:26379,c:26379\n");
}
