//! A disk that fails on order, and what a power cut would leave of it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use picket_drill::launch::{NodeBuilder, Workdir};

use crate::support::*;

pub(super) const EIO: i32 = 5;
pub(super) const ENOSPC: i32 = 28;
pub(super) const FOR_EVER: usize = usize::MAX;

static SHIM: LazyLock<PathBuf> = LazyLock::new(|| {
    // Another run of the tests may be using the last one, so it is built aside.
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (shim, scratch) = (folder.join("faults.so"), folder.join(std::process::id().to_string()));
    fs::create_dir_all(&scratch).unwrap();
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.current_dir(env!("CARGO_MANIFEST_DIR")).arg("tests/programs/log_faults/shim.rs");
    rustc.args(["--edition=2024", "--crate-type=cdylib", "-Cstrip=debuginfo", "-o"]);
    assert!(rustc.arg(scratch.join("faults.so")).status().unwrap().success());
    fs::rename(scratch.join("faults.so"), &shim).unwrap();
    fs::remove_dir_all(scratch).unwrap();
    shim
});

/// The disk under one server's log.
pub(super) struct Disk(Workdir);

impl Disk {
    pub(super) fn new() -> Self {
        let disk = Self(Workdir::new().unwrap());
        let [faults, shim, server] = [disk.path("faults"), SHIM.clone(), Picket.path("server")]
            .map(|path| format!("'{}'", path.display()));
        let script = format!("export FAULTS={faults} LD_PRELOAD={shim}\nexec {server} \"$@\"\n");
        fs::write(disk.path("run"), script).unwrap();
        disk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The server, as it runs on this disk.
    pub(super) fn program(&self) -> Program {
        Program::new("sh").subcommand(self.path("run"))
    }

    pub(super) fn server(&self, config: &str) -> NodeBuilder {
        Node::server(&self.program()).config(super::LOGGING).config(config)
    }

    /// Of the coming operations of these `kinds`, lets `skip` pass and fails the next `count`.
    pub(super) fn fail(&self, kinds: &str, skip: usize, count: usize, errno: i32) {
        self.set_rule(&format!("{kinds} {skip} {count} {errno}"));
    }

    pub(super) fn recover(&self) {
        self.set_rule("");
    }

    fn set_rule(&self, rule: &str) {
        fs::write(self.path("next"), rule).unwrap();
        fs::rename(self.path("next"), self.path("faults")).unwrap();
    }

    /// Every operation so far, a line each.
    pub(super) fn trace(&self) -> String {
        fs::read_to_string(self.path("faults.trace")).unwrap_or_default()
    }

    /// How many operations have failed whose line starts so, as in `sync` or the empty string.
    pub(super) fn failures(&self, kind: &str) -> usize {
        self.trace().lines().filter(|line| line.starts_with(&format!("failed {kind}"))).count()
    }

    /// Leaves in the increments of `folder`, which is the log's or a copy of it, only what reached
    /// the disk: nothing after the last sync, and zeros for what a failed sync was given.
    pub(super) fn cut_power(&self, folder: &Path) {
        let trace = self.trace();
        let mut syncs = BTreeMap::<&str, Vec<(bool, u64)>>::new();
        for line in trace.lines().filter(|line| line.ends_with(".incr.aof")) {
            let words: Vec<_> = line.splitn(4, ' ').collect();
            let of_file = syncs.entry(words[3].rsplit('/').next().unwrap()).or_default();
            match (words[0], words[1]) {
                ("ok", "unlink") => of_file.clear(),
                (outcome, "sync") => of_file.push((outcome == "ok", words[2].parse().unwrap())),
                _ => {}
            }
        }
        for (name, syncs) in syncs {
            let Ok(file) = File::options().write(true).open(folder.join(name)) else { continue };
            let (mut handled, mut durable, present) = (0, 0, file.metadata().unwrap().len());
            for (has_worked, size) in syncs {
                if has_worked {
                    durable = size;
                } else {
                    file.write_all_at(&vec![0; size.saturating_sub(handled) as usize], handled)
                        .unwrap();
                }
                handled = size;
            }
            file.set_len(durable.min(present)).unwrap();
        }
    }
}
