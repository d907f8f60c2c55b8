//! The append-only log on a disk that fails, and with files that are damaged.

mod damage;
mod disk;
mod failures;
// It is built by itself. Naming it here has it formatted with the rest.
#[cfg(false)]
mod shim;
mod sweep;
mod voters;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::shell::Shell;
use crate::support::*;

const LOGGING: &str =
    "appendonly yes\nsave ''\nhz 100\nrepl-diskless-sync-delay 0\nenable-debug-command yes";

fn folder(node: &Node) -> PathBuf {
    node.dir().join("appendonlydir")
}

fn manifest(node: &Node) -> PathBuf {
    folder(node).join("appendonly.aof.manifest")
}

/// The name and contents of each file in a folder.
fn files_in(folder: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(folder).into_iter().flatten().map(Result::unwrap);
    let read = |entry: fs::DirEntry| {
        Some((entry.file_name().into_string().ok()?, fs::read(entry.path()).ok()?))
    };
    entries.filter_map(read).collect()
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[track_caller]
fn place_of(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
}

/// A command as a log has it.
fn encoded(command: &str) -> String {
    let words = command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len()));
    format!("*{}\r\n{}", command.split(' ').count(), words.collect::<String>())
}

/// Repairs a manifest's log or a single file, and puts the copy in its place.
fn repair(path: &Path) {
    Shell::default().run(0, ["check".as_ref(), "--repair".as_ref(), path.as_os_str()]);
    let is_manifest = path.extension().is_some_and(|end| end == "manifest");
    let original = if is_manifest { path.parent().unwrap() } else { path };
    if is_manifest {
        fs::remove_dir_all(original).unwrap();
    }
    fs::rename(original.with_added_extension("repaired"), original).unwrap();
}

fn is_refused(reply: &Reply) -> bool {
    reply.as_error().is_some_and(|error| error.starts_with("MISCONF"))
}

fn await_healthy_log(node: &Node) {
    eventually_eq(|| node.field("aof_last_write_status"), "ok");
    crate::persistence::await_snapshots(node);
}
