//! Random changes of role, dropped links and restarts, after which replicas have their masters' data.
//!
//! `PICKET_SEED` picks another sequence, and `PICKET_ROUNDS` its length.

use rand::{RngExt, SeedableRng};

use crate::differential::grammar::{self, DETERMINISTIC, FIELD_EXPIRY, Random, UNPREDICTABLE};
use crate::differential::setting;
use crate::replication::master;
use crate::support::*;

const CONFIGS: [&str; 4] = [
    "appendonly yes",
    "save 3600 1\nrepl-diskless-sync no",
    "repl-diskless-load swapdb\nrepl-backlog-size 16kb",
    "appendonly yes\nappendfsync always\nio-threads 2",
];

struct Forest {
    nodes: [Node; 4],
    masters: [Option<usize>; 4],
    random: Random,
}

impl Forest {
    /// A node, its master, and so on to the top.
    fn chain(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), |&node| self.masters[node])
    }

    fn top(&self, node: usize) -> usize {
        self.chain(node).last().unwrap()
    }

    fn point(&mut self, node: usize, master: Option<usize>) {
        let target = master
            .map_or("NO ONE".into(), |master| format!("127.0.0.1 {}", self.nodes[master].port()));
        let mut client = self.nodes[node].client().unwrap();
        client.require(format!("REPLICAOF {target}")).unwrap();
        client.require("CONFIG REWRITE").unwrap();
        self.masters[node] = master;
    }

    fn write(&mut self, node: usize) {
        let grammar =
            [DETERMINISTIC, FIELD_EXPIRY, UNPREDICTABLE, "SELECT 0|1\nMULTI\nEXEC"].concat();
        let mut client = self.nodes[self.top(node)].client().unwrap();
        client.require(format!("SELECT {}", self.random.random_range(0..2))).unwrap();
        // No random command removes this key, so a write that is missed or repeated stays in sight.
        client.require(format!("APPEND trail {},", self.random.random::<u16>())).unwrap();
        client.pipeline((0..40).map(|_| grammar::command(&grammar, &mut self.random))).unwrap();
    }

    fn disturb(&mut self, node: usize) {
        let (other, choice) = (self.random.random_range(0..4), self.random.random_range(0..12));
        println!("disturbance {choice} of node {node} (other {other}) in {:?}", self.masters);
        match choice {
            0..=2 if self.chain(other).all(|above| above != node) => self.point(node, Some(other)),
            0..=4 => {
                let top = self.top(node);
                self.point(node, None);
                if top != node && choice != 4 {
                    self.point(top, Some(node));
                }
            }
            5 => _ = self.nodes[node].ask("CLIENT KILL TYPE replica"),
            6 => _ = self.nodes[node].ask("CLIENT KILL TYPE master"),
            7 => _ = self.nodes[node].ask("BGSAVE SCHEDULE"),
            8 if CONFIGS[node].contains("appendonly") => _ = self.nodes[node].ask("BGREWRITEAOF"),
            8 | 9 => {
                assert!(self.nodes[node].terminate().unwrap().success());
                self.nodes[node].start().unwrap();
            }
            _ => self.nodes[node].restart().unwrap(),
        }
    }

    fn converge(&self) {
        let state = |node: &Node| {
            let info = node.info().unwrap();
            let fields = ["master_replid", "master_repl_offset", "unexpected_error_replies"];
            (fields.map(|name| info[name].to_owned()), node.ask("DEBUG DIGEST"))
        };
        for (index, node) in self.nodes.iter().enumerate() {
            let top = &self.nodes[self.top(index)];
            let compare = || match [state(node), state(top)] {
                [ours, theirs] if ours == theirs => Ok(()),
                states => Err(format!("{states:?}")),
            };
            wait::until_ok(format!("node {index} to catch up"), PATIENCE, compare).unwrap();
        }
    }
}

#[test]
fn every_replica_ends_with_the_data_of_its_master() {
    let mut forest = Forest {
        nodes: CONFIGS.map(|config| master(&format!("shutdown-timeout 0\n{config}"))),
        masters: [None; 4],
        random: Random::seed_from_u64(setting("PICKET_SEED", 1)),
    };
    (1..4).for_each(|node| forest.point(node, Some(node / 2)));
    for round in 0..setting("PICKET_ROUNDS", 30) {
        // Few disturbances leave partial resyncs possible, and many interrupt full ones.
        for _ in 0..if round % 5 == 4 { 8 } else { 1 } {
            let node = forest.random.random_range(0..4);
            forest.write(node);
            forest.disturb(node);
            forest.write(node);
        }
        forest.converge();
    }
}
