//! The digests of `DEBUG DIGEST`, computed as Redis computes them, so that a Picket server and a
//! Redis one can be compared.

use std::fmt;

use picket_resp::number::Digits;
use picket_store::{Contents, End, Entry, Keyspace, Kind, StreamId, Value};

/// A hash of data. It does not depend on how the data is encoded.
#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

fn sha1(bytes: &[u8]) -> [u8; 20] {
    sha1_smol::Sha1::from(bytes).digest().bytes()
}

impl Digest {
    /// Adds something whose order does not matter.
    fn include(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(sha1(bytes)).for_each(|(byte, other)| *byte ^= other);
    }

    /// Adds something whose order does.
    fn follow(&mut self, bytes: &[u8]) -> &mut Self {
        self.include(bytes);
        self.0 = sha1(&self.0);
        self
    }

    /// The digest of every database.
    pub fn of_keyspace(keyspace: &Keyspace) -> Self {
        let mut total = Self::default();
        for db in keyspace.indexes().filter(|&db| keyspace.census(db).keys > 0) {
            total.follow(&db.0.to_be_bytes());
            keyspace.entries(db).for_each(|entry| {
                total.include(&Self::default().follow(entry.key()).with_value(entry).0)
            });
        }
        total
    }

    /// Mixes in one key's value.
    pub fn with_value(mut self, entry: &Entry) -> Self {
        let kind: u32 = match entry.kind() {
            Kind::String => 0,
            Kind::List => 1,
            Kind::Set => 2,
            Kind::SortedSet => 3,
            Kind::Hash => 4,
            Kind::Stream => 6,
        };
        self.follow(&kind.to_be_bytes());
        let pair = |first: &[u8], second: &[u8]| *Self::default().follow(first).follow(second);
        match entry.contents() {
            Contents::Inline(text) => _ = self.follow(text),
            Contents::Value(Value::String(text)) => _ = self.follow(text),
            Contents::Value(Value::List(list)) => {
                list.for_each(0..list.len(), End::Front, |text| _ = self.follow(text))
            }
            Contents::Value(Value::Set(set)) => set.iter().for_each(|member| self.include(&member)),
            Contents::Value(Value::SortedSet(set)) => {
                set.iter().for_each(|(member, score)| {
                    self.include(&pair(&member, &Digits::of_f64_with_exponent(score)).0)
                });
            }
            Contents::Value(Value::Stream(stream)) => {
                for entry in stream.range(StreamId::MIN..=StreamId::MAX, End::Front) {
                    self.follow(format!("{}.{}", entry.id.millis, entry.id.sequence).as_bytes());
                    entry.words().for_each(|word| _ = self.follow(&word));
                }
            }
            Contents::Value(Value::Hash(hash)) => {
                for field in hash.iter() {
                    let mut digest = pair(&field.name, &field.value);
                    field.expiry.into_iter().for_each(|_| digest.include(b"!!hexpire!!"));
                    self.include(&digest.0);
                }
            }
        }
        entry.expiry().into_iter().for_each(|_| self.include(b"!!expire!!"));
        self
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}
