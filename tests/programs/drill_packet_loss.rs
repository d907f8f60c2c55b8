//! Checks the drill's proxy against the real thing: packets dropped by the kernel.

use std::process::Command;
use std::thread;

use nix::sched::{CloneFlags, unshare};
use picket_drill::launch::Placement;
use picket_drill::network::{Conditions, Network, Proxy, address_of};
use picket_drill::plan::{Host, Plan};
use picket_drill::report::Report;
use picket_drill::run::Runner;

use crate::support::*;

/// `master-cut-off`, with time to spare and no tolerance.
const DRILL: &str = "
group: {down_after: 3s}
workload: {timeout: 2s}
steps:
  - partition: [master, client-1]
  - await: settled
  - wait: 3s
  - heal
expect: {lost_writes: 0, max_two_masters: 0, min_failovers: 1}
";

/// Firewall rules in a network namespace of the creating thread's own. They go when it does.
struct Firewall(());

impl Firewall {
    fn in_new_namespace() -> Self {
        unshare(CloneFlags::CLONE_NEWNET).expect("a network namespace needs root");
        run("ip", &["link", "set", "lo", "up"]);
        // On input, since a packet dropped on output is reported to its sender.
        let chain = "add chain ip drill cuts { type filter hook input priority 0; }";
        run("nft", &[&format!("add table ip drill; {chain}")]);
        Self(())
    }
}

impl Network for Firewall {
    fn place(&mut self, node: Host) -> picket_drill::Result<Placement> {
        let port = Port::reserve((address_of(node), 0))?;
        Ok(Placement { announce: Some(port.addr()), port })
    }

    fn apply(&mut self, conditions: &Conditions) -> picket_drill::Result<()> {
        // The drill's own connections come from the application's address, and must get through.
        let cuts = conditions.cut.iter().filter(|(from, to)| ![from, to].contains(&&Host::App));
        let rules = cuts.map(|&(from, to)| {
            let (from, to) = (address_of(from), address_of(to));
            format!("; add rule ip drill cuts ip saddr {from} ip daddr {to} drop")
        });
        run("nft", &[&format!("flush chain ip drill cuts{}", rules.collect::<String>())]);
        Ok(())
    }
}

fn run(program: &str, args: &[&str]) {
    let output = Command::new(program).args(args).output().expect(program);
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
}

fn cut_off_the_master(network: Box<dyn Network>) -> Report {
    let plan = Plan::parse(DRILL, "master cut off").unwrap();
    let runner = Runner::new(vec![Picket.server()], vec![Picket.sentinel()]);
    runner.run_on(network, &plan, None, &mut ()).unwrap()
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn real_packet_loss_gives_the_same_verdict_as_the_proxy() {
    let real = thread::spawn(|| cut_off_the_master(Box::new(Firewall::in_new_namespace())));
    let proxied = cut_off_the_master(Box::new(Proxy::new().unwrap()));

    for report in [proxied, real.join().unwrap()] {
        let failed: Vec<_> =
            report.checks().into_iter().filter(|c| !c.passed).map(|c| c.id).collect();
        assert_eq!(failed, ["lost_writes", "two_masters"], "{report}");

        // Once the cut has surely taken hold, what is lost is just what the old master confirms.
        let cut = report.failovers[0].start + report.failovers[0].phases[0].unwrap();
        let lost = &report.evidence.damage.as_ref().unwrap().lost;
        for (index, write) in report.history.iter().enumerate() {
            if write.is_confirmed_write() && write.start > cut {
                assert_eq!(lost.contains(&index), write.server == 0, "{write:?}\n{report}");
            }
        }
        std::fs::remove_dir_all(report.logs.unwrap()).unwrap();
    }
}
