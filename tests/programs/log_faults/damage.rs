//! Damaged files: what the server does with each, and that `picket check` foretells it.

use std::fs;
use std::path::{Path, PathBuf};

use super::{LOGGING, edit, encoded, files_in, folder, manifest, place_of, repair};
use crate::persistence::{await_snapshots, increment};
use crate::support::shell::Shell;
use crate::support::*;

/// A stopped server with one key in its base and, if `has_commands`, one in its increment.
fn stopped(config: &str, has_commands: bool) -> Node {
    let config = format!("rdbchecksum no\nrdbcompression no\n{config}");
    let mut node = server().config(LOGGING).config(config).start().unwrap();
    node.ask("SET based 1");
    node.ask(["FUNCTION", "LOAD", crate::scripts::LIBRARY]);
    node.ask("BGREWRITEAOF");
    await_snapshots(&node);
    if has_commands {
        node.ask("SET appended 1");
    }
    node.kill();
    node
}

fn base(node: &Node) -> PathBuf {
    folder(node).join("appendonly.aof.2.base.rdb")
}

fn append(path: &Path, commands: &[&str], rest: &[u8]) {
    edit(path, |log| {
        log.extend(commands.iter().flat_map(|command| encoded(command).into_bytes()));
        log.extend(rest);
    });
}

/// Joins the log into one file, as Redis had it before version 7.
fn join(node: &Node) -> PathBuf {
    let single = node.dir().join("appendonly.aof");
    fs::write(&single, [base(node), increment(node)].map(|it| fs::read(it).unwrap()).concat())
        .unwrap();
    fs::remove_dir_all(folder(node)).unwrap();
    single
}

/// Checks that the server refuses to start and changes nothing, and that `picket check` says so of
/// the file and of its manifest.
#[track_caller]
fn assert_refused(node: &mut Node, file: &Path, cause: &str) {
    let on_disk = |node: &Node| [files_in(node.dir()), files_in(&folder(node))];
    let before = on_disk(node);
    for path in [file, &manifest(node)].into_iter().filter(|path| path.exists()) {
        let said = Shell::default().run(1, ["check".as_ref(), path.as_os_str()]);
        assert!(said.contains("A server refuses to start"), "{said}");
    }
    let refusal = node.start().unwrap_err().to_string();
    assert!(refusal.contains(cause), "{refusal}");
    assert_eq!(on_disk(node), before);
}

type Damage = fn(&mut Vec<u8>);

#[test]
fn a_damaged_base_is_refused_and_never_cut() {
    let cases: [(Damage, &str); 7] = [
        (|base| base[0] = b'X', "not an RDB"),
        (|base| base[0] = b'#', "not an RDB"),
        (|base| base[..9].copy_from_slice(b"VALKEY080"), "version 80"),
        (|base| base.clear(), "Cannot load"),
        (|base| base.truncate(base.len() - 10), "Cannot load"),
        (|base| base.extend(b"*3\r\n$3\r\nSE"), "a base is written whole"),
        (
            |base| {
                let at = place_of(base, "#!lua");
                base[at + 2] = b'x';
            },
            "function libraries",
        ),
    ];
    let mut node = stopped("", false);
    let (base, sound) = (base(&node), fs::read(base(&node)).unwrap());
    for (damage, cause) in cases {
        edit(&base, damage);
        assert_refused(&mut node, &base, cause);
        fs::write(&base, &sound).unwrap();
    }
    let commands = base.with_extension("aof");
    fs::remove_file(base).unwrap();
    fs::write(&commands, encoded("SET a 1") + "*3\r\n$3\r\nSE").unwrap();
    let listed = fs::read_to_string(manifest(&node)).unwrap();
    fs::write(manifest(&node), listed.replace("base.rdb", "base.aof")).unwrap();
    assert_refused(&mut node, &commands, "a base is written whole");
}

#[test]
fn a_single_file_is_cut_only_after_sound_data() {
    let mut node = stopped("", false);
    let single = join(&node);
    let sound = fs::read(&single).unwrap();
    let cases: [(Damage, &str); 3] = [
        (|file| file[0] = b'X', "nothing sound comes before it"),
        (|file| file[..9].copy_from_slice(b"VALKEY080"), "version 80"),
        (|file| *file = b"*3\r\n$3\r\nSE".into(), "nothing sound comes before it"),
    ];
    for (damage, cause) in cases {
        edit(&single, damage);
        assert_refused(&mut node, &single, cause);
        fs::write(&single, &sound).unwrap();
    }
    append(&single, &["SET appended 1"], b"*3\r\n$3\r\nSE");
    Shell::default().run(0, ["check".as_ref(), single.as_os_str()]);
    for _ in 0..2 {
        node.restart().unwrap();
        assert_eq!(node.ask("DBSIZE"), 2);
    }
}

#[test]
fn a_command_that_cannot_be_tried_is_refused_until_a_repair() {
    for (commands, cause) in [
        (&["NONSENSE a", "SET later 1"][..], "Unknown command 'NONSENSE'"),
        (&["SET lonely"], "wrong number of arguments"),
        (&["XGROUP NONSENSE a"], "Unknown command 'XGROUP'"),
        (&["MULTI", "SET queued 1", "NONSENSE", "EXEC"], "Unknown command"),
    ] {
        let mut node = stopped("", true);
        let file = increment(&node);
        append(&file, commands, b"");
        assert_refused(&mut node, &file, cause);
        repair(&manifest(&node));
        Shell::default().run(0, ["check".as_ref(), manifest(&node).as_os_str()]);
        node.start().unwrap();
        assert_eq!(node.ask("DBSIZE"), 2);
    }
}

#[test]
fn what_a_crash_leaves_is_harmless_only_at_the_end_of_the_log() {
    for (commands, rest) in [
        (&[][..], &b"*3\r\n$3\r\nSE"[..]),
        (&["MULTI", "SET queued 1"], b""),
        (&[], b"\0\0\0\0"),
        (&[], b"\xfe garbage\n"),
    ] {
        let mut node = stopped("", true);
        let (file, later) = (increment(&node), folder(&node).join("appendonly.aof.3.incr.aof"));
        append(&file, commands, rest);
        append(&manifest(&node), &[], b"file appendonly.aof.3.incr.aof seq 3 type i\n");
        fs::write(&later, encoded("SET later 1")).unwrap();
        assert_refused(&mut node, &file, "not the last file");
        fs::write(&later, "").unwrap();
        let said = Shell::default().run(0, ["check".as_ref(), manifest(&node).as_os_str()]);
        assert!(said.contains("sets that aside and starts"), "{said}");
        node.start().unwrap();
        assert_eq!(node.ask("DBSIZE"), 2);
    }
}

#[test]
fn a_manifest_that_has_lost_a_line_is_refused() {
    let mut node = stopped("", true);
    let listed = fs::read_to_string(manifest(&node)).unwrap();
    for line in listed.lines() {
        fs::write(manifest(&node), line).unwrap();
        let before = files_in(&folder(&node));
        let said = Shell::default().run(2, ["check".as_ref(), manifest(&node).as_os_str()]);
        assert!(said.contains("may have lost a line"), "{said}");
        assert!(node.start().unwrap_err().to_string().contains("may have lost a line"));
        assert_eq!(files_in(&folder(&node)), before);
    }
}

#[test]
fn check_follows_the_config_that_it_is_given() {
    let mut node = stopped("rename-command del erase\naof-load-truncated no", true);
    let check = |status, node: &Node| {
        let [config, manifest] = [node.config_path(), manifest(node)].map(PathBuf::into_os_string);
        Shell::default().run(status, ["check".into(), "--config".into(), config, manifest])
    };
    append(&increment(&node), &["erase based"], b"");
    check(0, &node);
    node.start().unwrap();
    assert_eq!(node.ask("KEYS *"), ["appended"]);
    node.kill();
    append(&increment(&node), &[], b"*3\r\n");
    assert!(check(1, &node).contains("aof-load-truncated is no"));
    assert!(node.start().is_err());
}

#[test]
#[ignore = "needs peers"]
fn peers_load_a_repaired_log() {
    for vendor in [Redis70, Redis80, Valkey81] {
        for is_in_base in [false, true] {
            let mut node = stopped("", true);
            match is_in_base {
                true => edit(&base(&node), |base| base.truncate(base.len() - 5)),
                false => append(&increment(&node), &["NONSENSE"], b""),
            }
            repair(&manifest(&node));
            node.set_program(&vendor.server());
            node.start().unwrap();
            assert_eq!(node.ask("DBSIZE"), if is_in_base { 1 } else { 2 }, "{vendor:?}");
        }
    }
}
