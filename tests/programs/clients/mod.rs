//! Software that others wrote, run unmodified: the programs of `examples/clients`, and Redis's tools.

mod libraries;
mod queues;
mod tools;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use picket_drill::launch::{Process, Workdir};

use crate::support::*;

/// How many more orders show that a client is at work.
const PROGRESS: usize = 20;

/// A file that `.ci/install-clients` made.
fn installed(name: &str) -> PathBuf {
    let clients = std::env::var_os("PICKET_CLIENTS").map(PathBuf::from);
    let clients = clients.or_else(|| Some(std::env::home_dir()?.join(".cache/picket/clients")));
    let path = clients.unwrap_or_default().join(name);
    assert!(path.exists(), "{} is missing: run .ci/install-clients", path.display());
    path
}

/// A program that runs until it is dropped, and prints to files.
struct Running {
    name: String,
    _process: Process,
    dir: Workdir,
}

impl Running {
    fn spawn(name: &str, command: &mut Command, dir: Workdir) -> Self {
        let [stdout, stderr] =
            ["stdout", "stderr"].map(|it| File::create(dir.path().join(it)).unwrap());
        command.current_dir(dir.path()).stdout(stdout).stderr(stderr);
        Self { name: name.into(), _process: Process::spawn(command).unwrap(), dir }
    }

    /// Runs a program of `examples/clients`, from a copy of its folder that has the libraries.
    fn example(path: &str, group: &Group) -> Self {
        let (language, file) = path.split_once('/').unwrap();
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/clients").join(language);
        let dir = Workdir::new().unwrap();
        for entry in
            fs::read_dir(folder).unwrap().map(Result::unwrap).filter(|it| it.path().is_file())
        {
            fs::copy(entry.path(), dir.path().join(entry.file_name())).unwrap();
        }
        let mut command = if language == "node" {
            let modules = dir.path().join("node_modules");
            std::os::unix::fs::symlink(installed("node/node_modules"), modules).unwrap();
            Command::new("node")
        } else {
            Command::new(installed("python/bin/python"))
        };
        let sentinels = group.sentinel_addrs().into_iter().map(|addr| addr.to_string());
        Self::spawn(path, command.args([file, group.name()]).args(sentinels), dir)
    }

    fn printed(&self, stream: &str) -> String {
        fs::read_to_string(self.dir.path().join(stream)).unwrap()
    }

    /// How many orders an example has had confirmed. They are numbered from 0.
    fn confirmed(&self) -> usize {
        let printed = self.printed("stdout");
        printed
            .split_inclusive('\n')
            .filter(|line| line.trim_end().parse::<usize>().is_ok())
            .count()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let errors = self.printed("stderr");
            let lines: Vec<_> = errors.lines().collect();
            let end = &lines[lines.len().saturating_sub(30)..];
            eprintln!("---- {} printed last:\n{}", self.name, end.join("\n"));
        }
    }
}

/// Kills the master, brings it back as a replica, and then orders a switchover. Each of the counts
/// that `confirmed` gives must grow before and after each fault. Returns the last master.
fn crash_and_switch(group: &mut Group, confirmed: impl Fn() -> Vec<usize>) -> &Node {
    let await_progress = |when: &str| {
        let before = confirmed();
        let progress = || match confirmed() {
            now if now.iter().zip(&before).all(|(now, before)| *now >= before + PROGRESS) => Ok(()),
            now => Err(format!("the counts went from {before:?} to {now:?}")),
        };
        wait::until_ok(format!("orders {when}"), PATIENCE * 2, progress).unwrap();
    };
    await_progress("at the start");

    let first = group.wait_settled().unwrap();
    group.servers[first].kill();
    await_progress("after the crash");
    group.servers[first].start().unwrap();

    let second = group.wait_settled().unwrap();
    order_failover(&group.sentinels[0], "");
    let third = await_successor(group, second);
    await_progress("after the switchover");
    &group.servers[third]
}

/// The orders below `count` that the set at `key` lacks.
fn missing(master: &Node, key: &str, count: usize) -> BTreeSet<usize> {
    let members = master.ask(["SMEMBERS", key]);
    let stored: BTreeSet<_> = members.items().iter().filter_map(Reply::as_int).collect();
    (0..count).filter(|&order| !stored.contains(&(order as i64))).collect()
}
