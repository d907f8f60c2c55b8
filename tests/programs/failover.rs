//! The main job, under a real client library.

use std::thread;
use std::time::Duration;

use redis::TypedCommands;
use redis::sentinel::{SentinelClient, SentinelServerType};

use crate::support::*;

/// Writes one key after another through the `redis` crate's Sentinel client.
pub(crate) struct Writer {
    sentinels: SentinelClient,
    connection: Option<redis::Connection>,
    /// How many writes have been confirmed. The keys are `key:0` and so on.
    confirmed: u32,
}

impl Writer {
    pub(crate) fn new(group: &Group) -> Self {
        let urls = group.sentinel_addrs().iter().map(|addr| format!("redis://{addr}")).collect();
        let name = group.name().to_owned();
        let sentinels =
            SentinelClient::build(urls, name, None, SentinelServerType::Master).unwrap();
        Self { sentinels, connection: None, confirmed: 0 }
    }

    /// Has `count` more writes confirmed, reconnecting as often as it takes.
    #[track_caller]
    pub(crate) fn write(&mut self, count: u32) {
        for _ in 0..count {
            wait::until_ok("a write to be confirmed", PATIENCE, || self.write_one()).unwrap();
            self.confirmed += 1;
        }
    }

    fn write_one(&mut self) -> redis::RedisResult<()> {
        let mut master =
            self.connection.take().map_or_else(|| self.sentinels.get_connection(), Ok)?;
        master.set(format!("key:{}", self.confirmed), self.confirmed)?;
        self.connection = Some(master);
        Ok(())
    }
}

/// Waits until all the servers hold the same data, and returns how many keys that is.
#[track_caller]
pub(crate) fn converge<'a>(
    master: &Node,
    all: impl IntoIterator<Item = &'a Node> + Clone,
) -> usize {
    wait::until_ok("equal data", PATIENCE, || Dataset::compare(master, all.clone()))
        .unwrap()
        .key_count()
}

#[test]
fn writes_resume_on_a_promoted_replica_and_everyone_ends_with_the_same_data() {
    let mut group = group(Picket, Picket).start().unwrap();
    let mut writer = Writer::new(&group);
    writer.write(100);
    assert_eq!(converge(&group.servers[0], &group.servers), 100);

    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..200 {
                writer.write(1);
                thread::sleep(Duration::from_millis(2));
            }
        });
        eventually("the writer to be under way", || group.servers[0].ask("EXISTS key:110") == 1);
        group.servers[0].kill();
    });
    let promoted = group.wait_settled().unwrap();
    assert_ne!(promoted, 0);
    writer.write(100);

    let master = &group.servers[promoted];
    assert_eq!(master.ask("MGET key:0 key:99 key:399"), ["0", "99", "399"]);
    assert_eq!([master.field("sync_partial_ok"), master.field("sync_full")], ["1", "0"]);

    group.servers[0].start().unwrap();
    assert_eq!(group.wait_settled().unwrap(), promoted);
    assert!(converge(&group.servers[promoted], &group.servers) >= 200);
}
