//! `picket up`, and the daemons as subcommands.

use std::net::TcpListener;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::shell::Shell;
use crate::support::*;

#[test]
fn a_group_comes_up_shows_its_failover_and_stops_on_ctrl_c() {
    let shell = Shell::default();
    let mut up = shell.start(["up", "--port", "0", "--name", "shop", "--down-after", "3s"]);
    assert_eq!(up.wait_for("shop is up, with "), "quorum durability");
    let url = up.wait_for("redis+sentinel://");
    let sentinels = url.strip_suffix("/shop").unwrap().split(',').map(|addr| addr.parse().unwrap());
    let sentinels: Vec<_> = sentinels.collect();
    let master = || Client::connect(sentinels[2]).unwrap().master_addr("shop").unwrap();
    let first = master();
    assert_eq!(up.wait_for("redis-cli -p "), first.port().to_string());

    let pid = up.wait_for("kill -9 ").split(' ').next().unwrap().parse().unwrap();
    kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap();
    up.wait_for("+switch-master server-1 -> ");
    up.wait_for("server-1    is a replica, in sync");
    let second = master();
    assert_eq!(Client::connect(second).unwrap().ask("SET key value"), "OK");

    up.signal(Signal::SIGINT);
    assert!(up.finish(0).ends_with("Stopped.\n"));
    assert_eq!(shell.leftovers().len(), 0);
}

#[test]
fn a_port_in_use_is_named_with_a_way_out() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    let printed = Shell::default().run(2, ["up", "--port", "0", "--sentinel-port", &port]);
    let expected =
        format!("port {port} of 127.0.0.1 is already in use, so sentinel-1 cannot start");
    assert!(printed.contains(&expected) && printed.contains("--sentinel-port"), "{printed}");
}

#[test]
fn the_server_subcommand_gets_its_arguments_untouched() {
    let program = Program::new(env!("CARGO_BIN_EXE_picket")).subcommand("server");
    let node = Node::server(&program).args(["--replica-priority", "7"]).start().unwrap();
    assert_eq!(node.ask("CONFIG GET replica-priority"), ["replica-priority", "7"]);
}

#[test]
fn both_subcommands_read_config_files_saved_on_windows() {
    let picket = |word| Program::new(env!("CARGO_BIN_EXE_picket")).subcommand(word);
    let utf16 = |text: String| -> Vec<u8> {
        format!("\u{feff}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    let file = utf16("replica-priority 7".into());
    let server = Node::server(&picket("server")).config_file(file).start().unwrap();
    assert_eq!(server.ask("CONFIG GET replica-priority"), ["replica-priority", "7"]);

    let file = utf16(format!("sentinel monitor shop 127.0.0.1 {} 1", server.port()));
    let sentinel = Node::sentinel(&picket("sentinel")).config_file(file).start().unwrap();
    assert_eq!(sentinel.client().unwrap().master_addr("shop").unwrap(), server.addr());
}
