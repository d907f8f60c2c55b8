//! The values that are more than a number or a word.

use picket_daemon::config::value;
use picket_daemon::net::BindAddress;
use picket_store::{Class, Eviction, Victims};

use super::codec::{Codec, Parsed, Scalar, WRONG_COUNT, Word, word};

/// Reads and shows each list value of this file.
pub(super) struct List;

impl Codec<Vec<BindAddress>> for List {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[Word], _: &Vec<BindAddress>) -> Parsed<Vec<BindAddress>> {
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        words.iter().map(|word| Ok(BindAddress::new(&value::text(word)?))).collect()
    }

    fn lines(&self, value: &Vec<BindAddress>) -> Vec<Vec<Word>> {
        vec![value.iter().map(word).collect()]
    }
}

/// Save once this many seconds have passed with at least this many changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SaveRule {
    pub(crate) seconds: u64,
    pub(crate) changes: u64,
}

impl Codec<Vec<SaveRule>> for List {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[Word], _: &Vec<SaveRule>) -> Parsed<Vec<SaveRule>> {
        let rule = |pair: &[Word]| {
            let [seconds, changes] = pair else { return None };
            let seconds = value::integer(seconds, 1..=u64::MAX).ok()?;
            Some(SaveRule { seconds, changes: value::integer(changes, 0..=u64::MAX).ok()? })
        };
        words.chunks(2).map(rule).collect::<Option<_>>().ok_or("Invalid save parameters".into())
    }

    fn lines(&self, rules: &Vec<SaveRule>) -> Vec<Vec<Word>> {
        let lines = rules.iter().map(|rule| vec![word(rule.seconds), word(rule.changes)]);
        if rules.is_empty() { vec![Vec::new()] } else { lines.collect() }
    }
}

/// Numbers from 0 to 100.
#[derive(Clone, Debug, Default)]
pub(crate) struct Percentiles(pub(crate) Vec<f64>);

impl Codec<Percentiles> for List {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[Word], _: &Percentiles) -> Parsed<Percentiles> {
        let number = |word: &Word| match picket_resp::number::parse_f64(word) {
            Some(number @ 0.0..=100.0) => Ok(number),
            Some(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between 0.0 and 100.0")
            }
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        Ok(Percentiles(words.iter().map(number).collect::<Result<_, _>>()?))
    }

    fn lines(&self, percentiles: &Percentiles) -> Vec<Vec<Word>> {
        vec![percentiles.0.iter().map(word).collect()]
    }
}

/// Where a replica's master listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Address {
    /// Reads the arguments of `REPLICAOF`, for which `no one` is no address.
    pub(crate) fn parse(host: &[u8], port: &[u8]) -> Parsed<Option<Self>> {
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        let port = value::integer(port, 0..=u16::MAX).map_err(|_| "Invalid master port")?;
        Ok(Some(Self { host: host_name(host).ok_or("Invalid master host")?, port }))
    }
}

/// A host as `INFO` can show it: one that cannot end its field or its line.
pub(crate) fn host_name(text: &[u8]) -> Option<String> {
    let is_plain = text.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',');
    (is_plain && text.len() < 256).then(|| String::from_utf8_lossy(text).into_owned())
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Codec<Option<Address>> for List {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[Word], _: &Option<Address>) -> Parsed<Option<Address>> {
        let [host, port] = words else { return Err(WRONG_COUNT.into()) };
        Address::parse(host, port)
    }

    fn lines(&self, value: &Option<Address>) -> Vec<Vec<Word>> {
        value.iter().map(|address| vec![word(&address.host), word(address.port)]).collect()
    }
}

/// How much unsent output a client may have. Zero is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct OutputLimit {
    pub(crate) hard: usize,
    pub(crate) soft: usize,
    pub(crate) soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct OutputLimits {
    pub(crate) normal: OutputLimit,
    pub(crate) replica: OutputLimit,
    pub(crate) pubsub: OutputLimit,
}

impl Codec<OutputLimits> for List {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[Word], old: &OutputLimits) -> Parsed<OutputLimits> {
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *old;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let size = |word| value::memory(word, 0..=usize::MAX);
            let (Ok(hard), Ok(soft), Ok(soft_seconds)) =
                (size(hard), size(soft), value::integer(seconds, 0..=u64::MAX))
            else {
                let setting = "hard, soft or soft_seconds setting";
                return Err(format!("Error in {setting} in buffer limit configuration."));
            };
            *limit = OutputLimit { hard, soft, soft_seconds };
        }
        Ok(limits)
    }

    fn lines(&self, limits: &OutputLimits) -> Vec<Vec<Word>> {
        [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)]
            .map(|(class, l)| vec![word(class), word(l.hard), word(l.soft), word(l.soft_seconds)])
            .to_vec()
    }
}

/// The options of `SHUTDOWN`, which signals take from the config.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShutdownOptions {
    /// Whether to save, if not as the `save` rules imply.
    pub(crate) save: Option<bool>,
    /// Do not wait for replicas.
    pub(crate) now: bool,
    /// Exit even if saving fails.
    pub(crate) force: bool,
    /// As a master, have a replica take over first.
    pub(crate) failover: bool,
}

impl ShutdownOptions {
    pub(crate) fn parse(words: &[impl AsRef<[u8]>]) -> Option<Self> {
        let mut options = Self::default();
        for word in words {
            match word.as_ref().to_ascii_lowercase().as_slice() {
                b"save" if options.save != Some(false) => options.save = Some(true),
                b"nosave" if options.save != Some(true) => options.save = Some(false),
                b"now" => options.now = true,
                b"force" => options.force = true,
                b"failover" => options.failover = true,
                b"default" => {}
                _ => return None,
            }
        }
        Some(options)
    }
}

impl Codec<ShutdownOptions> for List {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[Word], _: &ShutdownOptions) -> Parsed<ShutdownOptions> {
        let allowed = "default, save, nosave, now, force, failover";
        ShutdownOptions::parse(words)
            .ok_or(format!("argument(s) must be one of the following: {allowed}"))
    }

    fn lines(&self, options: &ShutdownOptions) -> Vec<Vec<Word>> {
        let words = [
            ("default", *options == ShutdownOptions::default()),
            ("save", options.save == Some(true)),
            ("nosave", options.save == Some(false)),
            ("now", options.now),
            ("force", options.force),
            ("failover", options.failover),
        ];
        vec![words.iter().filter(|(_, is_set)| *is_set).map(|(name, _)| word(name)).collect()]
    }
}

/// Which keyspace events are published, and on which of their two channels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Notifications(u32);

/// One bit each, in the order that Redis shows them. `A` stands for the first ten.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
const ALL_CLASSES: u32 = (1 << 10) - 1;

impl Notifications {
    fn bit(letter: u8) -> Option<u32> {
        LETTERS.iter().position(|&other| other == letter).map(|place| 1 << place)
    }

    fn has(self, letter: u8) -> bool {
        Self::bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }

    pub(crate) fn by_key(self) -> bool {
        self.has(b'K')
    }

    pub(crate) fn by_event(self) -> bool {
        self.has(b'E')
    }

    pub(crate) fn is_off(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn covers(self, class: Class) -> bool {
        self.has(match class {
            Class::Generic => b'g',
            Class::String => b'$',
            Class::List => b'l',
            Class::Set => b's',
            Class::Hash => b'h',
            Class::SortedSet => b'z',
            Class::Stream => b't',
            Class::Expired => b'x',
            Class::Evicted => b'e',
            Class::Miss => b'm',
            Class::New => b'n',
            Class::Unannounced => return false,
        })
    }
}

pub(super) struct Letters;

impl Scalar<Notifications> for Letters {
    fn read(&self, word: &[u8]) -> Parsed<Notifications> {
        let bit =
            |letter| if letter == b'A' { Some(ALL_CLASSES) } else { Notifications::bit(letter) };
        let bits = word.iter().try_fold(0, |bits, &letter| Some(bits | bit(letter)?));
        bits.map(Notifications)
            .ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn write(&self, value: &Notifications) -> Word {
        let has_all = value.0 & ALL_CLASSES == ALL_CLASSES;
        let others =
            LETTERS.iter().skip(if has_all { 10 } else { 0 }).filter(|&&letter| value.has(letter));
        has_all.then_some(b'A').into_iter().chain(others.copied()).collect()
    }
}

/// What to give up at `maxmemory`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum MemoryPolicy {
    #[default]
    NoEviction,
    LeastRecent(Victims),
    LeastFrequent(Victims),
    Random(Victims),
    Soonest,
}

impl MemoryPolicy {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("volatile-lru", Self::LeastRecent(Victims::Expiring)),
        ("volatile-lfu", Self::LeastFrequent(Victims::Expiring)),
        ("volatile-random", Self::Random(Victims::Expiring)),
        ("volatile-ttl", Self::Soonest),
        ("allkeys-lru", Self::LeastRecent(Victims::All)),
        ("allkeys-lfu", Self::LeastFrequent(Victims::All)),
        ("allkeys-random", Self::Random(Victims::All)),
        ("noeviction", Self::NoEviction),
    ];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, policy)| *policy == self).map_or("", |(name, _)| name)
    }

    pub(crate) fn eviction(self) -> Option<(Victims, Eviction)> {
        match self {
            Self::NoEviction => None,
            Self::LeastRecent(victims) | Self::LeastFrequent(victims) => {
                Some((victims, Eviction::LeastUsed))
            }
            Self::Random(victims) => Some((victims, Eviction::Random)),
            Self::Soonest => Some((Victims::Expiring, Eviction::Soonest)),
        }
    }
}

/// Who may do something dangerous.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Allowed {
    #[default]
    Nobody,
    Everybody,
    LocalClients,
}

impl Allowed {
    pub(super) const NAMES: &[(&str, Self)] =
        &[("no", Self::Nobody), ("yes", Self::Everybody), ("local", Self::LocalClients)];

    pub(crate) fn includes(self, is_local: bool) -> bool {
        self == Self::Everybody || (self == Self::LocalClients && is_local)
    }
}

/// Whether a replica also writes the snapshot that it receives to its RDB file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum DisklessLoad {
    #[default]
    Disabled,
    OnEmptyDb,
    SwapDb,
}

impl DisklessLoad {
    pub(super) const NAMES: &[(&str, Self)] =
        &[("disabled", Self::Disabled), ("on-empty-db", Self::OnEmptyDb), ("swapdb", Self::SwapDb)];
}

/// How a master under quorum durability makes sure that a read is current.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum QuorumReads {
    /// By a round trip to its voters.
    #[default]
    Confirmed,
    /// It trusts that it is still master.
    Local,
}

/// When the append-only file is synced to disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Fsync {
    /// Before any reply that follows a write.
    Always,
    #[default]
    EverySecond,
    /// When the kernel sees fit.
    Never,
}

impl Fsync {
    pub(super) const NAMES: &[(&str, Self)] =
        &[("everysec", Self::EverySecond), ("always", Self::Always), ("no", Self::Never)];
}

/// What a server does when a command that it is replaying fails, and its data may have diverged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum OnReplayError {
    #[default]
    Ignore,
    Exit,
    ExitIfReplica,
}

impl OnReplayError {
    pub(super) const NAMES: &[(&str, Self)] = &[
        ("ignore", Self::Ignore),
        ("panic", Self::Exit),
        ("panic-on-replicas", Self::ExitIfReplica),
    ];
}
