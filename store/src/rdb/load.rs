//! Reading whole files and `RESTORE` payloads.

use std::io::Read;

use super::input::{Input, Result};
use super::read_value::{module_name, read_entry};
use super::{CRC, Error, FIRST_VERSION_WITH_CHECKSUM, NEWEST_VERSION, Problem, opcode};
use crate::{Dataset, DbIndex, Entry, Tuning, UnixMillis, Usage, UsagePolicy};

/// How to load a file.
#[derive(Clone, Debug, Default)]
pub struct LoadOptions {
    /// Decides the encodings of what is loaded.
    pub tuning: Tuning,
    /// What keys record about their use.
    pub usage_policy: UsagePolicy,
    /// The time from which idle times count.
    pub now: UnixMillis,
    /// Whether to leave out the keys that expired before `now`.
    pub drop_expired: bool,
}

/// A file's contents.
pub struct Loaded {
    /// The keys.
    pub dataset: Dataset,
    /// The format's version.
    pub version: u16,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
    /// How many keys were loaded.
    pub keys: u64,
    /// The keys left out as expired, kept only if the file has a replication id: replicas that
    /// continue from it must be told.
    pub expired_keys: Vec<(DbIndex, Vec<u8>)>,
    /// How many keys were left out as expired.
    pub expired: u64,
    /// The size of the RDB data. The source may hold more after it.
    pub size: u64,
    aux: Vec<(Vec<u8>, Vec<u8>)>,
}

impl std::fmt::Debug for Loaded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} keys", self.keys)
    }
}

impl Loaded {
    /// A named fact from the file, such as `repl-id`.
    pub fn aux(&self, name: &str) -> Option<&[u8]> {
        let found = self.aux.iter().rfind(|(other, _)| other == name.as_bytes());
        found.map(|(_, value)| value.as_slice())
    }
}

/// Reads a file into an empty dataset. `on_key` is called after each key, with the bytes read so far.
pub fn load(
    source: impl Read,
    dataset: Dataset,
    options: &LoadOptions,
    on_key: impl FnMut(u64),
) -> std::result::Result<Loaded, Error> {
    let mut input = Input::new(source, usize::MAX);
    let (libraries, expired_keys, aux) = Default::default();
    let mut loaded =
        Loaded { dataset, version: 0, libraries, keys: 0, expired_keys, expired: 0, size: 0, aux };
    match read_file(&mut input, &mut loaded, options, on_key) {
        Ok(()) => Ok(Loaded { size: input.offset(), ..loaded }),
        Err(problem) => Err(Error {
            problem,
            offset: input.offset(),
            partial: (loaded.version > 0).then(|| loaded.into()),
        }),
    }
}

fn read_file(
    input: &mut Input<impl Read>,
    loaded: &mut Loaded,
    options: &LoadOptions,
    mut on_key: impl FnMut(u64),
) -> Result<()> {
    loaded.version = read_version(input)?;
    let fresh = Usage::new(options.usage_policy, options.now);
    let by_recency = options.usage_policy == UsagePolicy::Recency;
    let (mut db, mut expiry, mut usage) = (DbIndex(0), None, fresh);
    let (mut key, mut scratch) = (Vec::new(), Vec::new());
    loop {
        match input.byte()? {
            opcode::END => return read_checksum(input, loaded.version),
            opcode::AUX => loaded.aux.push((input.string()?, input.string()?)),
            opcode::FUNCTION => loaded.libraries.push(input.string()?),
            opcode::FUNCTION_PRERELEASE => return Err(Problem::Damaged("a pre-release function")),
            opcode::MODULE_AUX => return Err(Problem::Module(module_name(input.length()?))),
            opcode::RESIZE_DB => _ = (input.length()?, input.length()?),
            opcode::SLOT_INFO => _ = (input.length()?, input.length()?, input.length()?),
            opcode::SELECT_DB => {
                let (index, count) = (input.length()?, loaded.dataset.database_count());
                if index >= count as u64 {
                    return Err(Problem::TooFewDatabases { index, count });
                }
                db = DbIndex(index as u32);
            }
            opcode::EXPIRY_MILLIS => expiry = Some(UnixMillis(i64::from_le_bytes(input.fixed()?))),
            opcode::EXPIRY_SECONDS => {
                expiry = Some(UnixMillis(i64::from(i32::from_le_bytes(input.fixed()?)) * 1000));
            }
            opcode::IDLE => {
                let seconds = i64::try_from(input.length()?).unwrap_or(i64::MAX);
                usage = if by_recency { Usage::idle_for(seconds, options.now) } else { fresh };
            }
            opcode::FREQUENCY => {
                let count = input.byte()?;
                usage = if by_recency { fresh } else { Usage::with_frequency(count, options.now) };
            }
            tag => {
                input.string_into(&mut key)?;
                let entry =
                    read_entry(input, tag, &key, expiry.take(), &options.tuning, &mut scratch)?;
                add(loaded, options, db, entry, std::mem::replace(&mut usage, fresh))?;
                on_key(input.offset());
            }
        }
    }
}

fn add(
    loaded: &mut Loaded,
    options: &LoadOptions,
    db: DbIndex,
    entry: Entry,
    usage: Usage,
) -> Result<()> {
    // Old versions of Redis could save an empty collection, which is no key.
    if entry.value().is_some_and(crate::Value::is_spent) {
        return Ok(());
    }
    if options.drop_expired && entry.expiry().is_some_and(|expiry| expiry < options.now) {
        loaded.expired += 1;
        if loaded.aux("repl-id").is_some() {
            loaded.expired_keys.push((db, entry.key().to_vec()));
        }
        return Ok(());
    }
    loaded.keys += 1;
    let is_new = loaded.dataset.insert(db, entry, usage);
    if is_new { Ok(()) } else { Err(Problem::Damaged("a database, which has a key twice,")) }
}

fn read_version(input: &mut Input<impl Read>) -> Result<u16> {
    let magic = input.fixed::<9>()?;
    // Valkey 9 changes the word along with the format.
    let digits = magic.strip_prefix(b"REDIS").or_else(|| magic.strip_prefix(b"VALKEY"));
    let version = digits.and_then(picket_resp::number::parse_u64).ok_or(Problem::NotRdb)? as u16;
    if (1..=NEWEST_VERSION).contains(&version) {
        Ok(version)
    } else {
        Err(Problem::Version(version))
    }
}

fn read_checksum(input: &mut Input<impl Read>, version: u16) -> Result<()> {
    if version < FIRST_VERSION_WITH_CHECKSUM {
        return Ok(());
    }
    let (computed, stored) = (input.checksum(), u64::from_le_bytes(input.fixed()?));
    if stored == computed || stored == 0 { Ok(()) } else { Err(Problem::Checksum) }
}

/// A payload without its version and checksum, once those are checked.
fn body_of(payload: &[u8]) -> Result<&[u8]> {
    let (checked, checksum) = payload.split_last_chunk().ok_or(Problem::Checksum)?;
    let (body, version) = checked.split_last_chunk().ok_or(Problem::Checksum)?;
    if u16::from_le_bytes(*version) > NEWEST_VERSION {
        return Err(Problem::Version(u16::from_le_bytes(*version)));
    }
    if CRC.checksum(checked) != u64::from_le_bytes(*checksum) {
        return Err(Problem::Checksum);
    }
    Ok(body)
}

/// The sources of the function libraries in a `FUNCTION DUMP` payload.
pub fn restore_libraries(payload: &[u8]) -> Result<Vec<Vec<u8>>> {
    let body = body_of(payload)?;
    let (mut input, mut sources) = (Input::new(body, body.len()), Vec::new());
    while input.offset() < body.len() as u64 {
        if input.byte()? != opcode::FUNCTION {
            return Err(Problem::Damaged(
                "the payload, which holds something other than a function,",
            ));
        }
        sources.push(input.string()?);
    }
    Ok(sources)
}

/// The entry that a `DUMP` payload describes. A payload with any fault is refused whole.
pub fn restore(
    payload: &[u8],
    key: &[u8],
    expiry: Option<UnixMillis>,
    tuning: &Tuning,
) -> Result<Entry> {
    let body = body_of(payload)?;
    let mut input = Input::new(body, body.len());
    let tag = input.byte()?;
    let entry = read_entry(&mut input, tag, key, expiry, tuning, &mut Vec::new())?;
    if entry.value().is_some_and(crate::Value::is_spent) || input.offset() != body.len() as u64 {
        return Err(Problem::Damaged("the payload"));
    }
    Ok(entry)
}
