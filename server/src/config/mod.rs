//! The server's settings, and the one table through which files and `CONFIG` reach them.

mod codec;
mod directives;
mod file;
mod foreign;
#[cfg(test)]
mod reference;
#[cfg(test)]
mod tests;
mod values;

use picket_daemon::tls::{Tls, TlsSettings};

use self::codec::{Codec, Parsed, Word};
pub(crate) use self::directives::Config;
use self::directives::DIRECTIVES;
pub(crate) use self::file::{Defaults, Source};
use self::foreign::{Foreign, Stance};
pub(crate) use self::values::*;

/// When a directive may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mutability {
    /// Through `CONFIG SET`.
    Live,
    /// Through `CONFIG SET`, if `enable-protected-configs` allows.
    Protected,
    /// Only at start.
    Fixed,
}

/// A directive that has an effect.
pub(crate) struct Directive {
    /// Its name, then its aliases.
    names: &'static [&'static str],
    default: &'static str,
    mutability: Mutability,
    #[cfg(test)]
    meaning: &'static str,
    set: fn(&mut Config, &[Word]) -> Parsed<()>,
    lines: fn(&Config) -> Vec<Vec<Word>>,
    show: fn(&Config) -> Word,
}

/// Declares [`Config`] and the table of directives side by side, so that neither can lack a row.
macro_rules! declare {
    (
        $($(#[doc = $doc:literal])+ $($name:literal)|+ = $default:literal, $field:ident: $type:ty, $codec:expr, $mutability:ident;)*
        tuning:
        $($(#[doc = $tuning_doc:literal])+ $($tuning_name:literal)|+ = $tuning_default:literal, $threshold:ident, $tuning_codec:expr;)*
    ) => {
        /// The value of every directive. It has no `Debug`, since it holds passwords.
        #[derive(Clone)]
        pub(crate) struct Config {
            $($(#[doc = $doc])+ pub(crate) $field: $type,)*
            pub(crate) tuning: picket_store::Tuning,
            pub(crate) tls: picket_daemon::tls::TlsSettings,
            pub(super) foreign: std::collections::BTreeMap<&'static str, Vec<u8>>,
        }

        impl Config {
            pub(super) fn blank() -> Self {
                Self { $($field: Default::default(),)* tuning: Default::default(), tls: Default::default(), foreign: Default::default() }
            }
        }

        pub(super) static DIRECTIVES: &[super::Directive] = &[
            $(super::declare!(@row [$($name),+], $default, concat!($($doc),+), $mutability, $codec, $field),)*
            $(super::declare!(@row [$($tuning_name),+], $tuning_default, concat!($($tuning_doc),+), Live, $tuning_codec, tuning.$threshold),)*
        ];
    };
    (@row $names:expr, $default:literal, $meaning:expr, $mutability:ident, $codec:expr, $($path:ident).+) => {
        super::Directive {
            names: &$names,
            default: $default,
            mutability: super::Mutability::$mutability,
            #[cfg(test)]
            meaning: $meaning,
            set: |config, words| super::assign(&$codec, &mut config.$($path).+, words),
            lines: |config| super::Codec::lines(&$codec, &config.$($path).+),
            show: |config| super::Codec::show(&$codec, &config.$($path).+),
        }
    };
}
use declare;

fn assign<T, C: Codec<T>>(codec: &C, field: &mut T, words: &[Word]) -> Parsed<()> {
    *field = match words {
        [list] if C::IS_LIST => {
            let words = picket_resp::words::split(list).map_err(|error| error.to_string())?;
            codec.parse(&words, field)?
        }
        _ => codec.parse(words, field)?,
    };
    Ok(())
}

/// Anything that a config line or `CONFIG SET` can name.
pub(crate) enum Setting {
    Own(&'static Directive),
    /// One of the `tls-*` directives, which the two daemons share.
    Tls(&'static str),
    Foreign(Foreign),
}

impl Setting {
    pub(crate) fn find(name: &[u8]) -> Option<Self> {
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        let own = DIRECTIVES.iter().find(|directive| directive.names.contains(&name.as_str()));
        let tls =
            || TlsSettings::DIRECTIVES.into_iter().find(|known| *known == name).map(Self::Tls);
        own.map(Self::Own).or_else(tls).or_else(|| foreign::find(&name).map(Self::Foreign))
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let own = DIRECTIVES.iter().map(Self::Own);
        own.chain(TlsSettings::DIRECTIVES.map(Self::Tls)).chain(foreign::all().map(Self::Foreign))
    }

    /// The name, then the aliases.
    pub(crate) fn names(&self) -> Vec<&'static str> {
        match self {
            Self::Own(directive) => directive.names.to_vec(),
            Self::Tls(name) | Self::Foreign(Foreign { name, .. }) => vec![name],
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        self.names()[0]
    }

    pub(crate) fn mutability(&self) -> Mutability {
        match self {
            Self::Own(directive) => directive.mutability,
            Self::Tls(_) | Self::Foreign(_) => Mutability::Live,
        }
    }

    /// Whether it is for tests, so that only its full name finds it.
    pub(crate) fn is_hidden(&self) -> bool {
        matches!(self.name(), "key-load-delay" | "rdb-key-save-delay")
    }

    /// Whether its value is a password, or the name that goes with one.
    pub(crate) fn is_secret(&self) -> bool {
        let name = self.name();
        name.ends_with("pass") || matches!(name, "masterauth" | "masteruser")
    }

    /// Why setting this changes nothing, if that is so.
    pub(crate) fn why_inert(&self) -> Option<&'static str> {
        match self {
            Self::Foreign(Foreign { stance: Stance::Inert, reason, .. }) => Some(reason),
            _ => None,
        }
    }

    pub(crate) fn set(&self, config: &mut Config, words: &[Word]) -> Parsed<()> {
        let foreign = match self {
            Self::Own(directive) => return (directive.set)(config, words),
            Self::Tls(name) => {
                let [word] = words else { return Err(codec::WRONG_COUNT.into()) };
                return config.tls.set(name, word);
            }
            Self::Foreign(foreign) => foreign,
        };
        let value = words.join(&b' ');
        if foreign.stance == Stance::Refused
            && !value.eq_ignore_ascii_case(foreign.default.as_bytes())
        {
            return Err(foreign.reason.into());
        }
        config.foreign.insert(foreign.name, value);
        Ok(())
    }

    pub(crate) fn show(&self, config: &Config) -> Word {
        match self {
            Self::Own(directive) => (directive.show)(config),
            Self::Tls(name) => config.tls.get(name).unwrap_or_default().into(),
            Self::Foreign(foreign) => {
                config.foreign.get(foreign.name).cloned().unwrap_or_else(|| foreign.default.into())
            }
        }
    }

    fn lines(&self, config: &Config) -> Vec<Vec<Word>> {
        match self {
            Self::Own(directive) => (directive.lines)(config),
            Self::Tls(_) | Self::Foreign(_) => vec![vec![self.show(config)]],
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        let mut config = Self::blank();
        for directive in DIRECTIVES {
            // Only `dir` can fail, when the working directory is gone; starting then fails too.
            _ = (directive.set)(&mut config, &[directive.default.into()]);
        }
        config
    }
}

impl Config {
    pub(crate) fn usage_policy(&self) -> picket_store::UsagePolicy {
        match self.maxmemory_policy {
            MemoryPolicy::LeastFrequent(_) => picket_store::UsagePolicy::Frequency {
                log_factor: self.lfu_log_factor,
                decay_minutes: self.lfu_decay_time,
            },
            _ => picket_store::UsagePolicy::Recency,
        }
    }

    /// Reads the certificates, if any connection uses TLS.
    pub(crate) fn load_tls(&self) -> Result<Option<Tls>, String> {
        self.tls.is_used().then(|| Tls::new(&self.tls)).transpose()
    }

    pub(crate) fn may_vote(&self) -> bool {
        self.is_quorum && self.replica_priority > 0
    }

    #[inline]
    pub(crate) fn for_commands(&self) -> picket_commands::Settings {
        let Self { proto_max_bulk_len, lazy_expire, lazy_server_del, .. } = *self;
        picket_commands::Settings { proto_max_bulk_len, lazy_expire, lazy_server_del }
    }

    pub(crate) fn rdb_path(&self) -> std::path::PathBuf {
        self.dir.join(&self.dbfilename)
    }
}
