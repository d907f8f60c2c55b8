//! The packages, and the files in `examples/` that other programs read.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use picket_drill::launch::Process;

use super::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn example(name: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join("examples").join(name)).unwrap()
}

/// `cargo install --git` looks in every folder that is not hidden, and stops if two packages have programs.
#[test]
fn only_the_root_package_has_programs_to_install() {
    let mut folders = vec![Path::new(ROOT).to_owned()];
    while let Some(folder) = folders.pop() {
        if let Ok(manifest) = fs::read_to_string(folder.join("Cargo.toml")) {
            let has_programs = manifest.contains("[[bin]]")
                || ["src/main.rs", "src/bin"].iter().any(|path| folder.join(path).exists());
            assert_eq!(has_programs, folder == Path::new(ROOT), "{}", folder.display());
        }
        for entry in fs::read_dir(folder).unwrap().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if entry.file_type().unwrap().is_dir()
                && !name.starts_with('.')
                && !["target", "node_modules"].contains(&&*name)
            {
                folders.push(entry.path());
            }
        }
    }
}

#[test]
#[ignore = "needs dpkg-deb and systemd-analyze"]
fn the_archive_runs_a_drill_elsewhere_and_the_debian_package_has_sound_units() {
    let shell = Shell::default();
    sh(
        &shell,
        r#""$ROOT/packaging/build" --from "$BUILT" --out out --deb; tar xf out/*.tar.gz; dpkg-deb -x out/*.deb root"#,
    );
    let drill = "picket drill master-crash --server picket-server --sentinel redis-sentinel \
        --expect max_outage=60s";
    let printed =
        sh(&shell, &format!(r#"cd picket-*/; PATH="$PWD/bin:$PWD/compat:$PATH"; cd ..; {drill}"#));
    assert!(printed.contains("Picket") && !printed.contains("Redis"), "{printed}");

    assert_has(&sh(&shell, "root/usr/bin/picket --version"), env!("CARGO_PKG_VERSION"));
    let units = r#"sed "s|/usr/bin/|$PWD/root/usr/bin/|" root/lib/systemd/system/$unit.service >$unit.service"#;
    let verify = format!(
        "for unit in picket-server picket-sentinel; do {units}; systemd-analyze verify ./$unit.service; done"
    );
    assert!(!sh(&shell, &verify).contains("picket-"));
}

#[test]
#[ignore = "needs HAProxy"]
fn haproxy_sends_writes_to_the_master_and_reads_to_a_replica() {
    let (shell, http, [writes, reads]) = (Shell::default(), ports::<3>(), ports());
    let mut group = start(with_http(steady_group(Picket).sentinels(1), &http));
    let mut config = example("haproxy.cfg")
        .replace("127.0.0.1:6380", &writes.addr().to_string())
        .replace("127.0.0.1:6381", &reads.addr().to_string());
    for (at, (server, http)) in group.servers.iter().zip(&http).enumerate() {
        let ours = format!("{} check port {}", server.addr(), http.number());
        config = config.replace(&format!("10.0.0.{}:6379 check port 9379", at + 1), &ours);
    }
    assert!(!config.contains("10.0.0."), "{config}");
    shell.write("haproxy.cfg", config);
    let mut haproxy = Command::new("/usr/sbin/haproxy");
    haproxy.arg("-f").arg(shell.path("haproxy.cfg")).stdout(Stdio::null()).stderr(Stdio::null());
    let _haproxy = Process::spawn(&mut haproxy).expect("haproxy");

    let reached =
        |port: &Port| Client::connect(port.addr()).and_then(|mut it| it.info()).unwrap_or_default();
    let leads_to = |port: &Port, servers: &[&Node]| {
        let is_right = |_| {
            servers.iter().any(|server| reached(port).int("tcp_port") == Some(server.port().into()))
        };
        eventually("HAProxy to follow", || (0..6).all(is_right));
    };
    leads_to(&writes, &[&group.servers[0]]);
    eventually("reads from replicas", || (0..6).all(|_| &reached(&reads)["role"] == "slave"));
    group.servers[0].kill();
    let master = successor_of(&group, 0);
    leads_to(&writes, &[&group.servers[master]]);
    leads_to(&reads, &[&group.servers[3 - master]]);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_rules_that_use_them() {
    let (shell, [master, replica, sentinel]) = (Shell::default(), ports());
    let http = [master, replica];
    let group = with_http(steady_group(Picket).sentinels(1), &http)
        .server_config("durability quorum\nappendonly yes");
    let _group = start(group.sentinel_config(format!("http-port {}", sentinel.number())));
    let mut served = String::new();
    for port in http.iter().chain([&sentinel]) {
        let metrics = get(port, "/metrics").1;
        shell.write("metrics", &metrics);
        sh(&shell, "promtool check metrics <metrics");
        served += &metrics;
    }
    sh(
        &shell,
        r#"cd "$ROOT/examples/prometheus"; promtool check config prometheus.yml; promtool test rules alerts.test.yml"#,
    );
    let rules = example("prometheus/alerts.yml");
    for name in rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("picket_"))
    {
        assert_has(&served, &format!("# TYPE {name} "));
    }
}
