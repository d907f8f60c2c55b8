//! Config files and the state file.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;

use picket_drill::launch::{Process, Workdir};

use super::*;

#[test]
fn a_read_only_config_is_left_alone_and_a_failover_still_survives_a_restart() {
    let mut group = start(steady_group(Picket).sentinels(1));
    let sentinel = &group.sentinels[0];
    let (path, id) = (sentinel.config_path(), sentinel.ask("SENTINEL MYID"));
    assert_eq!(sentinel.ask("SENTINEL FLUSHCONFIG"), "OK");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o444)).unwrap();
    assert_eq!(sentinel.ask("SENTINEL SET mymaster parallel-syncs 3"), "OK");
    let config = fs::read(&path).unwrap();
    let state = fs::read_to_string(
        sentinel.dir().join(format!("picket-sentinel-{}.state", sentinel.port())),
    )
    .unwrap();
    assert!(
        state.contains("\nversion 1\n")
            && sentinel.log().contains("The config file cannot be written")
    );

    group.servers[0].kill();
    let master = successor_of(&group, 0);
    assert!(group.sentinels[0].terminate().unwrap().success());
    group.sentinels[0].start().unwrap();
    let sentinel = &group.sentinels[0];
    assert_eq!(group.master_named_by(sentinel).unwrap(), master);
    assert_eq!(
        (sentinel.ask("SENTINEL MYID"), master_field(sentinel, "parallel-syncs")),
        (id, "3".into())
    );
    assert_eq!(fs::read(&path).unwrap(), config);
}

/// Every later release must start from this.
#[test]
fn a_state_file_of_version_1_opens() {
    let (master, replica) = (Port::any().unwrap(), Port::any().unwrap());
    let mut sentinel =
        watching(&master).config("sentinel state-file kept.state").prepare().unwrap();
    let (old, new) = (master.number(), replica.number());
    let state = format!(
        "version 1\nsentinel myid {}\nsentinel current-epoch 9\nsentinel monitor mymaster 127.0.0.1 {new} 2\n\
         sentinel config-epoch mymaster 8\nsentinel leader-epoch mymaster 9\nsentinel known-replica mymaster 127.0.0.1 {old}\n\
         was sentinel monitor mymaster 127.0.0.1 {old} 2\n# picket-history-v1 mymaster 8 {}\n",
        id('a'),
        id('b'),
    );
    fs::write(sentinel.dir().join("kept.state"), state.as_bytes()).unwrap();
    let config = fs::read(sentinel.config_path()).unwrap();
    sentinel.start().unwrap();
    assert_eq!(sentinel.ask("SENTINEL FLUSHCONFIG"), "OK");
    assert!(fs::read_to_string(sentinel.dir().join("kept.state")).unwrap().ends_with(&state));
    assert_eq!(fs::read(sentinel.config_path()).unwrap(), config);
}

#[test]
fn debians_config_and_the_example_load() {
    let master = Port::any().unwrap();
    let debian = "protected-mode no\nport 26379\ndaemonize yes\npidfile /run/sentinel/redis-sentinel.pid\n\
        logfile /var/log/redis/redis-sentinel.log\ndir /var/lib/redis\nsentinel monitor mymaster 127.0.0.1 6379 2\n\
        sentinel down-after-milliseconds mymaster 30000\nacllog-max-len 128\nsentinel parallel-syncs mymaster 1\n\
        sentinel failover-timeout mymaster 180000\nsentinel deny-scripts-reconfig yes\nSENTINEL resolve-hostnames no\n\
        SENTINEL announce-hostnames no\nSENTINEL master-reboot-down-after-period mymaster 0\n";
    for config in [debian, include_str!("../../../examples/sentinel.conf")] {
        let config = config.replace("127.0.0.1 6379", &format!("127.0.0.1 {}", master.number()));
        let sentinel = sentinel().config_file(config).start().unwrap();
        assert_eq!(master_field(&sentinel, "port"), master.number().to_string());
    }
}

#[test]
fn a_directive_is_honoured_reported_or_refused() {
    let sentinel = sentinel().config("maxmemory 1gb\ntls-ciphers HIGH").start().unwrap();
    assert!(sentinel.log().contains("have no effect on a sentinel: maxmemory, tls-ciphers"));

    let error = super::sentinel()
        .config_file("# Ours.\nsentinel resolve-hostname yes\n")
        .start()
        .unwrap_err()
        .to_string();
    assert!(error.contains(".conf:2: sentinel: unknown option 'resolve-hostname'; did you mean 'resolve-hostnames'?"), "{error}");
    let error = super::sentinel()
        .config("sentinel state-file absent/state")
        .start()
        .unwrap_err()
        .to_string();
    assert!(error.contains("cannot write the state to absent/state"), "{error}");
}

/// Debian's unit is of `Type=notify`, and passes `--supervised systemd`.
#[test]
fn systemd_hears_when_it_is_ready() {
    let (dir, port) = (Workdir::new().unwrap(), Port::any().unwrap());
    let systemd = UnixDatagram::bind(dir.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = Picket.sentinel().command();
    command
        .current_dir(dir.path())
        .env("NOTIFY_SOCKET", dir.path().join("notify"))
        .stdout(Stdio::null());
    command.args([
        "--sentinel",
        "--bind",
        "127.0.0.1",
        "--port",
        &port.number().to_string(),
        "--supervised",
        "systemd",
    ]);
    let _process = Process::spawn(&mut command).unwrap();
    let mut message = [0; 16];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1");
    assert_eq!(Client::connect(port.addr()).unwrap().ask("PING"), "PONG");
}
