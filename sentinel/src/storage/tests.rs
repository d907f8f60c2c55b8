use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use picket_daemon::config::read_file;
use picket_sentinel_core::{
    Endpoint, Epoch, GroupSettings, GroupState, HistoryId, Secret, SentinelId, Tuning,
};
use tempfile::TempDir;

use super::*;
use crate::config::parse_state;

const CONFIG: &str = "# Orders.\nsentinel down-after-milliseconds orders 5000\nsentinel monitor orders 10.0.0.1 6379 2\n\
                      # Carts.\nsentinel monitor carts 10.0.1.1 6379 2\nsentinel auth-pass carts old\n";

struct Files(TempDir);

impl Files {
    fn new(config: &str, mode: u32) -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        files.write_config(config, mode);
        files
    }

    fn config(&self) -> PathBuf {
        self.0.path().join("sentinel.conf")
    }

    fn state_file(&self) -> PathBuf {
        self.0.path().join("state")
    }

    fn write_config(&self, text: &str, mode: u32) {
        _ = fs::remove_file(self.config());
        fs::write(self.config(), text).unwrap();
        fs::set_permissions(self.config(), fs::Permissions::from_mode(mode)).unwrap();
    }

    fn load(&self) -> Result<(Storage, Snapshot), ConfigError> {
        let directives = read_file(&self.config())?;
        // The default place is in the working directory, which tests share.
        let mut config = Config::parse(&directives)?;
        config.state_file = Some(self.state_file());
        let (mut storage, directives) = Storage::open(Some(self.config()), &config, directives)?;
        storage.prefers_state_file = false;
        let mut state = parse_state(&directives)?;
        storage.restore_histories(&mut state);
        Ok((storage, Snapshot { state, options: Config::parse(&directives)?.options, users: None }))
    }

    /// Starts, changes something, and stores. Returns what was stored.
    fn run(&self, change: impl FnOnce(&mut Snapshot)) -> State {
        let (mut storage, mut snapshot) = self.load().unwrap();
        change(&mut snapshot);
        storage.save(&snapshot).unwrap();
        snapshot.state
    }

    fn state(&self) -> State {
        self.load().unwrap().1.state
    }
}

fn at(text: &str) -> Endpoint {
    Endpoint::parse_joined(text).unwrap()
}

fn fail_over(snapshot: &mut Snapshot) {
    let (group, epoch) = (&mut snapshot.state.groups[0], Epoch::new(7).unwrap());
    (snapshot.state.epoch, group.config_epoch, group.vote_epoch) = (epoch, epoch, epoch);
    group.master = at("db-2.example:6379");
    group.history = Some(HistoryId::from_bytes([1; 20]));
    group.identity = Some("ab".repeat(20).parse().unwrap());
    group.mode = format!("quorum 7 {0},{0}", "cd".repeat(20)).parse().unwrap();
    group.replicas = vec![at("10.0.0.1:6379"), at("[::1]:6380")];
    group.peers = vec![(SentinelId::from_bytes([2; 20]), Endpoint { port: 0, ..at("10.0.0.9:1") })];
}

#[test]
fn whatever_is_written_is_loaded_again() {
    for mode in [0o644, 0o444] {
        let files = Files::new(CONFIG, mode);
        let stored = files.run(|snapshot| {
            fail_over(snapshot);
            let mut settings = GroupSettings::new(3, &Tuning::default());
            settings.credentials.password = Some(Secret(b"\"two words\"\n# \xff\\".to_vec()));
            settings.renames = Arc::new([("CONFIG".into(), "a 'b".into())].into());
            (settings.down_after_refused, settings.promote_stale_replicas) = (20, true);
            snapshot.state.groups[1] =
                GroupState::new("#\"caf\u{e9}\"", at("10.0.2.1:1"), settings);
        });
        assert_eq!(files.state(), stored);
        let state_file = fs::metadata(files.state_file()).ok();
        let state_mode = state_file.map(|facts| facts.permissions().mode() & 0o777);
        assert_eq!(state_mode, (mode == 0o444).then_some(0o600));
    }
}

#[test]
fn a_rewrite_keeps_comments_and_order_and_does_not_grow() {
    let files = Files::new(CONFIG, 0o600);
    files.run(fail_over);
    let first = fs::read_to_string(files.config()).unwrap();
    assert!(first.starts_with(&CONFIG.replace("10.0.0.1", "db-2.example")), "{first}");
    files.run(|_| {});
    assert_eq!(fs::read_to_string(files.config()).unwrap(), first);
}

#[test]
fn each_of_many_stores_in_one_run_is_whole_and_keeps_an_operators_edits() {
    let files = Files::new(CONFIG, 0o644);
    let (mut storage, mut snapshot) = files.load().unwrap();
    let changes: [fn(&mut Snapshot); 6] = [
        |_| {},
        fail_over,
        |snapshot| snapshot.state.groups[0].replicas.truncate(1),
        |snapshot| snapshot.state.groups[0].replicas.extend([at("10.0.0.5:1"), at("10.0.0.6:1")]),
        |snapshot| {
            Arc::make_mut(&mut snapshot.state.groups[1].settings).credentials.password = None
        },
        |snapshot| drop(snapshot.state.groups.remove(0)),
    ];
    for change in changes {
        change(&mut snapshot);
        storage.save(&snapshot).unwrap();
        assert_eq!(files.state(), snapshot.state);
    }
    let edited = format!("maxclients 7\n{}", fs::read_to_string(files.config()).unwrap());
    files.write_config(&edited, 0o644);
    storage.save(&snapshot).unwrap();
    assert_eq!(fs::read_to_string(files.config()).unwrap(), edited);
}

#[test]
fn a_group_from_an_included_file_keeps_its_changes() {
    let files = Files::new("", 0o644);
    let included = files.0.path().join("groups.conf");
    fs::write(&included, CONFIG).unwrap();
    files.write_config(&format!("include {}\n", included.display()), 0o644);
    let stored = files.run(|snapshot| {
        fail_over(snapshot);
        Arc::make_mut(&mut snapshot.state.groups[1].settings).credentials.password = None;
    });
    assert_eq!(files.state(), stored);
}

#[test]
fn edits_of_a_read_only_config_and_changes_at_run_time_both_last() {
    let files = Files::new(CONFIG, 0o444);
    let mut expected = files.run(|snapshot| {
        fail_over(snapshot);
        Arc::make_mut(&mut snapshot.state.groups[0].settings).parallel_syncs = 4;
        snapshot.options.requirepass = b"rotated".to_vec();
        snapshot.options.changed.insert("requirepass");
    });
    let edited = CONFIG.replace("5000", "800").replace("10.0.0.1 6379 2", "10.0.0.1 6379 3");
    files.write_config(edited.split("# Carts").next().unwrap(), 0o444);
    expected.groups.truncate(1);
    let settings = Arc::make_mut(&mut expected.groups[0].settings);
    (settings.down_after, settings.quorum) = (800, 3);
    assert_eq!(files.run(|_| {}), expected);

    // Once the config can be written, it takes everything over.
    fs::set_permissions(files.config(), fs::Permissions::from_mode(0o644)).unwrap();
    files.run(|_| {});
    assert!(!files.state_file().exists());
    let (_, snapshot) = files.load().unwrap();
    assert_eq!((snapshot.state, snapshot.options.requirepass), (expected, b"rotated".to_vec()));
}

#[test]
fn a_state_file_left_by_a_crash_does_not_undo_a_later_failover() {
    let files = Files::new(CONFIG, 0o444);
    files.run(fail_over);
    let outdated = fs::read(files.state_file()).unwrap();
    files.write_config(CONFIG, 0o644);
    let stored = files.run(|snapshot| {
        let (group, epoch) = (&mut snapshot.state.groups[0], Epoch::new(8).unwrap());
        (group.master, group.config_epoch, group.vote_epoch) = (at("10.0.0.3:6379"), epoch, epoch);
    });
    fs::write(files.state_file(), outdated).unwrap();
    assert_eq!(files.state(), stored);
}

#[test]
fn a_state_file_of_another_version_is_refused() {
    let files = Files::new(CONFIG, 0o444);
    for (text, expected) in [("version 2\n", "later release"), ("", "not a sentinel's state file")]
    {
        fs::write(files.state_file(), text).unwrap();
        assert!(files.load().err().unwrap().message.contains(expected));
    }
}

#[test]
fn a_mistake_names_its_line_and_keeps_secrets() {
    for (line, expected) in [
        ("sentinel down-after-miliseconds orders 1", "did you mean 'down-after-milliseconds'?"),
        ("sentinel parallel-syncs order 1", "did you mean 'orders'?"),
        ("sentinel auth-pass hunter2 orders", "no 'sentinel monitor' line"),
        ("sentinel monitor orders 10.0.0.2 6379 2", "Duplicate master name"),
        ("sentinel monitor a,b 10.0.0.2 6379 2", "without spaces or commas"),
        ("sentinel monitor new 10.0.0.2:6379 2", "expected a name, a host, a port and a quorum"),
        ("sentinel failover-timeout orders 3m", "integer"),
        ("sentinel notification-script orders /absent", "non existing or non executable"),
        ("sentinel announce-port", "wrong number of arguments"),
        ("parallel-syncs orders 1", "this is written 'sentinel parallel-syncs"),
        ("protected-mod no", "did you mean 'protected-mode'?"),
    ] {
        let error =
            Files::new(&format!("{CONFIG}{line}\n"), 0o644).load().err().unwrap().to_string();
        assert!(
            error.contains("sentinel.conf:7: ")
                && error.contains(expected)
                && !error.contains("hunter2"),
            "{error}"
        );
    }
}
