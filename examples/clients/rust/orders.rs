//! Stores orders through Sentinel with the `redis` crate.
//!
//!     cargo run --example orders -- GROUP HOST:PORT...

use std::thread::sleep;
use std::time::Duration;

use redis::sentinel::{SentinelClient, SentinelServerType};
use redis::{Connection, RedisResult, TypedCommands};

fn main() -> RedisResult<()> {
    let mut args = std::env::args().skip(1);
    let group = args.next().unwrap_or("mymaster".into());
    take_orders(group, args, |order| println!("{order}"), || true)
}

/// Stores one order after another, each as often as it takes, for as long as `is_open` says so.
pub fn take_orders(
    group: String,
    sentinels: impl Iterator<Item = String>,
    mut confirm: impl FnMut(u64),
    is_open: impl Fn() -> bool,
) -> RedisResult<()> {
    let urls = sentinels.map(|address| format!("redis://{address}")).collect();
    let mut sentinels = SentinelClient::build(urls, group, None, SentinelServerType::Master)?;
    let (mut master, mut order) = (None, 0);
    while is_open() {
        // After an error the connection is dropped, so the next try asks the sentinels again.
        let connection = master.take().map_or_else(|| sentinels.get_connection(), Ok);
        match connection.and_then(|connection| store(connection, order)) {
            Ok(connection) => {
                master = Some(connection);
                confirm(order);
                order += 1;
                sleep(Duration::from_millis(10));
            }
            Err(error) => {
                eprintln!("{error}");
                sleep(Duration::from_millis(100));
            }
        }
    }
    Ok(())
}

fn store(mut master: Connection, order: u64) -> RedisResult<Connection> {
    master.sadd("orders:rust", order)?;
    Ok(master)
}
