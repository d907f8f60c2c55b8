//! Whether servers hold the same data.
//!
//! `DEBUG DIGEST` is off by default and `DUMP` depends on the encoding, so this reads the values
//! themselves, which works across Redis, Valkey and Picket.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use crate::{Client, Error, Node, Reply, Result};

/// A digest of the type, value and expiry time of each key, by database and key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dataset(BTreeMap<(u32, Vec<u8>), u64>);

impl Dataset {
    /// Reads all of a server's data. It is consistent only if nothing is being written.
    pub fn read(server: &Node) -> Result<Self> {
        let mut client = server.client()?;
        let mut dataset = Self::default();
        let info = client.info()?;
        for db in info.names().filter_map(|name| name.strip_prefix("db")?.parse().ok()) {
            client.require(format!("SELECT {db}"))?;
            let mut cursor = String::from("0");
            loop {
                let page = client.require(["SCAN", &cursor, "COUNT", "200"])?;
                let [next, keys] = page.items() else {
                    return Err(client.unexpected("SCAN", &page));
                };
                dataset.add(&mut client, db, keys.items())?;
                cursor = next.as_str().unwrap_or("0").to_owned();
                if cursor == "0" {
                    break;
                }
            }
        }
        Ok(dataset)
    }

    /// How many keys there are, in all databases.
    pub fn key_count(&self) -> usize {
        self.0.len()
    }

    /// Fails, naming a key, unless every one of `others` holds just what `reference` does.
    pub fn compare<'a>(
        reference: &Node,
        others: impl IntoIterator<Item = &'a Node>,
    ) -> Result<Self> {
        let expected = Self::read(reference)?;
        for other in others {
            let actual = Self::read(other)?;
            let mut keys = expected.0.keys().chain(actual.0.keys());
            if let Some((db, key)) = keys.find(|key| expected.0.get(key) != actual.0.get(key)) {
                let (other, reference, key) = (other.name(), reference.name(), key.escape_ascii());
                return Err(Error::Invalid(format!(
                    "{other} and {reference} differ at key \"{key}\" of database {db}"
                )));
            }
        }
        Ok(expected)
    }

    fn add(&mut self, client: &mut Client, db: u32, keys: &[Reply]) -> Result<()> {
        let keys: Vec<&[u8]> = keys.iter().filter_map(Reply::as_bytes).collect();
        let types = client.pipeline(keys.iter().map(|key| [b"TYPE".as_slice(), key]))?;
        let expiries = client.pipeline(keys.iter().map(|key| [b"PEXPIRETIME".as_slice(), key]))?;
        let types: Vec<&str> = types.iter().map(|kind| kind.as_str().unwrap_or_default()).collect();
        let values =
            client.pipeline(keys.iter().zip(&types).map(|(key, kind)| reader(kind, key)))?;
        for (((key, kind), expiry), value) in keys.iter().zip(types).zip(expiries).zip(values) {
            // Equal errors must not pass for equal data.
            if let Some(error) = [&expiry, &value].into_iter().find(|r| r.as_error().is_some()) {
                return Err(client.unexpected("reads", error));
            }
            let mut hasher = DefaultHasher::new();
            (kind, expiry).hash(&mut hasher);
            digest(kind, &value, &mut hasher);
            self.0.insert((db, key.to_vec()), hasher.finish());
        }
        Ok(())
    }
}

/// The command that reads a whole value.
fn reader<'a>(kind: &str, key: &'a [u8]) -> Vec<&'a [u8]> {
    let (command, rest): (&str, &[&str]) = match kind {
        "string" => ("GET", &[]),
        "list" => ("LRANGE", &["0", "-1"]),
        "set" => ("SMEMBERS", &[]),
        "hash" => ("HGETALL", &[]),
        "zset" => ("ZRANGE", &["0", "-1", "WITHSCORES"]),
        "stream" => ("XRANGE", &["-", "+"]),
        _ => ("DUMP", &[]),
    };
    [command.as_bytes(), key].into_iter().chain(rest.iter().map(|word| word.as_bytes())).collect()
}

fn digest(kind: &str, value: &Reply, hasher: &mut DefaultHasher) {
    match kind {
        "set" | "hash" => {
            let mut items: Vec<_> =
                value.items().chunks(if kind == "set" { 1 } else { 2 }).collect();
            items.sort_unstable();
            items.hash(hasher);
        }
        // Versions differ in how they spell a score.
        "zset" => value.items().chunks_exact(2).for_each(|pair| {
            let score = pair[1].as_str().and_then(|score| score.parse::<f64>().ok());
            (&pair[0], score.map(|score| (score + 0.0).to_bits())).hash(hasher);
        }),
        _ => value.hash(hasher),
    }
}
