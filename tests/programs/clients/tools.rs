//! `redis-cli`, `redis-benchmark` and the Prometheus exporter, against both programs.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use picket_drill::launch::NodeKind;

use super::*;
use crate::sentinel::{start, steady_group};

/// Runs a tool to a successful end, and returns its output and then its errors.
#[track_caller]
fn run(tool: impl AsRef<Path>, node: &Node, args: &str, input: &str) -> String {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(input.as_bytes()).unwrap();
    drop(writer);
    let mut command = Command::new("timeout");
    command.arg("60").arg(tool.as_ref()).args(["-h", "127.0.0.1", "-p", &node.port().to_string()]);
    let output = command.args(args.split_whitespace()).stdin(reader).output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{args}: {printed}");
    printed
}

#[test]
#[ignore = "needs peers"]
fn redis_cli_works_with_both_programs() {
    let group = start(steady_group(Picket).replicas(1).sentinels(1));
    let (master, sentinel) = (&group.servers[0], &group.sentinels[0]);
    let dir = Workdir::new().unwrap();
    let (port, rdb) =
        (master.port().to_string(), format!("--rdb {}/dump.rdb", dir.path().display()));
    for cli in [Redis70, Redis80, Valkey81].map(|vendor| vendor.path("cli")) {
        for (node, args, input, expected) in [
            (master, "FLUSHALL", "", "OK"),
            (
                master,
                "--pipe",
                "SET greeting hello\r\nHSET user name ada\r\n",
                "errors: 0, replies: 2",
            ),
            (master, "", "MULTI\nGET greeting\nEXEC\n", "QUEUED\nhello"),
            (master, "-3 --no-raw HGETALL user", "", r#"1# "name" => "ada""#),
            (master, "--scan --pattern gr*", "", "greeting"),
            (master, "--bigkeys", "", "1 hashs with 1 fields"),
            (master, "--memkeys", "", "Sampled 2 keys"),
            (master, &rdb, "", "Transfer finished with success"),
            (sentinel, "SENTINEL get-master-addr-by-name mymaster", "", &port),
            (sentinel, "-3 --json SENTINEL master mymaster", "", r#""flags":"master""#),
            (sentinel, "", "ROLE\n", "sentinel\nmymaster"),
        ] {
            let printed = run(&cli, node, args, input);
            assert!(printed.contains(expected), "{} {args}: {printed}", cli.display());
        }
    }
}

#[test]
#[ignore = "needs peers"]
fn redis_benchmark_works_with_both_programs() {
    let group = start(steady_group(Picket).replicas(0).sentinels(1));
    let (master, sentinel) = (&group.servers[0], &group.sentinels[0]);
    let printed = run("redis-benchmark", master, "-n 200 -c 4 -P 4 -r 100 --csv", "");
    // A heading and its 20 tests, with no warning.
    assert_eq!(printed.lines().filter(|line| line.starts_with('"')).count(), 21, "{printed}");
    assert_eq!(printed.lines().count(), 21, "{printed}");
    assert_eq!(master.field("total_error_replies"), "0", "{}", master.ask("INFO errorstats"));

    let query = "SENTINEL get-master-addr-by-name mymaster";
    let printed = run("redis-benchmark", sentinel, &format!("-n 200 -c 4 --csv {query}"), "");
    assert!(printed.contains(&format!("\"{query}\",")), "{printed}");
}

/// The metrics of one scrape of `node`. The exporter must have logged no error.
fn scrape(node: &Node, args: &[&str]) -> String {
    let port = Port::any().unwrap();
    let mut command = Command::new(installed("exporter/usr/bin/prometheus-redis-exporter"));
    command.arg(format!("-redis.addr=redis://{}", node.addr())).args(args);
    command.arg(format!("-web.listen-address={}", port.addr()));
    let exporter = Running::spawn("the exporter", &mut command, Workdir::new().unwrap());
    let metrics = wait::until_ok("the exporter to answer", PATIENCE, || get(port.addr())).unwrap();
    // The exporter asks a sentinel for LATENCY too, which Redis's does not know either.
    let is_expected =
        |line: &str| node.kind() == NodeKind::Sentinel && line.contains("cmd LATENCY");
    let log = exporter.printed("stderr");
    assert!(log.lines().filter(|line| line.contains("level=error")).all(is_expected));
    metrics
}

fn get(addr: SocketAddr) -> std::io::Result<String> {
    let (mut stream, mut response) = (TcpStream::connect(addr)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut response)?;
    Ok(response)
}

/// Each expected text is the start of a line, after `redis_`.
#[track_caller]
fn assert_series(metrics: &str, expected: &[&str]) {
    let healthy = ["up 1", r#"exporter_last_scrape_error{err=""} 0"#];
    let absent = |series: &&&str| !metrics.contains(&format!("\nredis_{series}"));
    let absent: Vec<_> = healthy.iter().chain(expected).filter(absent).collect();
    let samples: Vec<_> = metrics.lines().filter(|line| line.starts_with("redis_")).collect();
    assert!(absent.is_empty(), "{absent:#?} not in:\n{}", samples.join("\n"));
}

#[test]
#[ignore = "needs clients"]
fn the_exporter_scrapes_both_programs() {
    let group = start(steady_group(Picket));
    let master = &group.servers[0];
    for request in ["RPUSH jobs a b", "SET session x EX 1000", "XADD events * a b", "INCR jobs"] {
        master.ask(request);
    }
    assert_series(
        &scrape(master, &["-check-keys=jobs", "-check-streams=events"]),
        &[
            "blocked_clients 0",
            r#"commands_duration_seconds_total{cmd="rpush"}"#,
            r#"commands_total{cmd="rpush"} 1"#,
            "config_maxmemory 0",
            "connected_clients ",
            "connected_slave_offset_bytes{",
            "connected_slaves 2",
            "cpu_user_seconds_total ",
            r#"db_keys{db="db0"} 3"#,
            r#"db_keys_expiring{db="db0"} 1"#,
            r#"errors_total{err="WRONGTYPE"} 1"#,
            "evicted_keys_total 0",
            "instance_info{",
            r#"key_size{db="db0",key="jobs"} 2"#,
            "keyspace_hits_total ",
            r#"latency_percentiles_usec{cmd="rpush""#,
            "master_repl_offset ",
            "memory_used_bytes ",
            "memory_used_rss_bytes ",
            "net_input_bytes_total ",
            "rdb_changes_since_last_save ",
            "slowlog_length ",
            r#"stream_length{db="db0",stream="events"} 1"#,
            "uptime_in_seconds ",
        ],
    );
    let link =
        format!(r#"master_link_up{{master_host="127.0.0.1",master_port="{}"}} 1"#, master.port());
    assert_series(&scrape(&group.servers[1], &[]), &[&link, "slave_repl_offset{"]);

    let labels = format!(r#"master_address="{}",master_name="mymaster""#, master.addr());
    assert_series(
        &scrape(&group.sentinels[0], &[]),
        &[
            "sentinel_masters 1",
            "sentinel_tilt 0",
            &format!(r#"sentinel_master_status{{{labels},master_status="ok"}} 1"#),
            &format!("sentinel_master_ok_sentinels{{{labels}}} 3"),
            &format!("sentinel_master_ok_slaves{{{labels}}} 2"),
        ],
    );
}
