//! `picket init`.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use picket_drill::launch::Process;

use super::*;

/// Starts what `init` wrote, unchanged, and has the doctor and a switchover try it.
pub(super) fn writes_a_group_that_works(vendor: Vendor, flags: &str) {
    let (shell, hosts) = (Shell::default(), ["127.0.0.1", "127.0.0.2", "127.0.0.3"]);
    let [port, sentinel_port] =
        [(); 2].map(|()| Port::reserve((Ipv4Addr::UNSPECIFIED, 0)).unwrap());
    let ports = format!("--port {} --sentinel-port {}", port.number(), sentinel_port.number());
    let init = format!("init {} --name shop --data-dir . {ports}{flags}", hosts.join(" "));
    let printed = shell.run(0, init.split(' '));
    let environment = shell.read("picket-config/picket.env");
    let password = environment.trim().rsplit('=').next().unwrap();
    assert!(password.len() >= 32 && !printed.contains(password));
    let mode = fs::metadata(shell.path("picket-config/127.0.0.2/server.conf"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);

    let spawn = |program: Program, file: &str, extra: &[&str]| {
        hosts.map(|host| {
            let mut command = program.command();
            command.current_dir(shell.path("picket-config").join(host)).arg(file).args(extra);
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

    let run = |command: &str| {
        let script =
            format!(". picket-config/picket.env && {} {command}", env!("CARGO_BIN_EXE_picket"));
        let output =
            Command::new("sh").args(["-c", &script]).current_dir(shell.path("")).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        if output.status.success() { Ok(printed) } else { Err(printed) }
    };
    wait::until_ok("a clean bill of health", PATIENCE, || run("doctor --strict --sample 200ms"))
        .unwrap();
    assert_eq!(master().unwrap().ask("SET a 1"), "OK");
    assert_has(&run("switchover --timeout 30").unwrap(), "The master is now");
}

#[test]
fn the_configs_run_as_they_are_and_pass_the_doctor() {
    writes_a_group_that_works(Picket, "");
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
}
