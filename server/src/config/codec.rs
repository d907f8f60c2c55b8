//! How each kind of value is read from words and shown again.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use picket_daemon::config::value;

pub(super) type Word = Vec<u8>;
pub(super) type Parsed<T> = Result<T, String>;

pub(super) const WRONG_COUNT: &str = "wrong number of arguments";

pub(super) trait Codec<T> {
    /// Whether the value is a list of words, which `CONFIG SET` passes as one.
    const IS_LIST: bool = false;

    /// The new value. A few kinds build on the `old` one.
    fn parse(&self, words: &[Word], old: &T) -> Parsed<T>;

    /// The words of each config line that the value takes.
    fn lines(&self, value: &T) -> Vec<Vec<Word>>;

    /// The value as `CONFIG GET` shows it.
    fn show(&self, value: &T) -> Word {
        self.lines(value).concat().join(&b' ')
    }
}

/// A value of exactly one word.
pub(super) trait Scalar<T> {
    fn read(&self, word: &[u8]) -> Parsed<T>;
    fn write(&self, value: &T) -> Word;
}

/// Adapts a [`Scalar`].
pub(super) struct One<S>(pub(super) S);

impl<T, S: Scalar<T>> Codec<T> for One<S> {
    fn parse(&self, words: &[Word], _: &T) -> Parsed<T> {
        let [word] = words else { return Err(WRONG_COUNT.into()) };
        self.0.read(word)
    }

    fn lines(&self, value: &T) -> Vec<Vec<Word>> {
        vec![vec![self.0.write(value)]]
    }
}

pub(super) fn word(value: impl Display) -> Word {
    value.to_string().into_bytes()
}

pub(super) struct YesNo;

impl Scalar<bool> for YesNo {
    fn read(&self, word: &[u8]) -> Parsed<bool> {
        value::boolean(word)
    }

    fn write(&self, value: &bool) -> Word {
        word(if *value { "yes" } else { "no" })
    }
}

/// An integer between two bounds.
pub(super) struct Integer<T>(pub(super) T, pub(super) T);

impl<T: Copy + TryFrom<i128> + PartialOrd + Display> Scalar<T> for Integer<T> {
    fn read(&self, word: &[u8]) -> Parsed<T> {
        value::integer(word, self.0..=self.1)
    }

    fn write(&self, value: &T) -> Word {
        word(value)
    }
}

/// A size between two bounds, which may have a unit.
pub(super) struct Size(pub(super) usize, pub(super) usize);

impl Scalar<usize> for Size {
    fn read(&self, word: &[u8]) -> Parsed<usize> {
        value::memory(word, self.0..=self.1)
    }

    fn write(&self, value: &usize) -> Word {
        word(value)
    }
}

/// An amount of memory, perhaps relative to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Share {
    Bytes(usize),
    Percent(u8),
}

impl Default for Share {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Share {
    pub(crate) fn of(self, whole: usize) -> usize {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => whole / 100 * usize::from(percent),
        }
    }
}

pub(super) struct SizeOrPercent;

impl Scalar<Share> for SizeOrPercent {
    fn read(&self, word: &[u8]) -> Parsed<Share> {
        match word.strip_suffix(b"%") {
            Some(percent) => (Integer(0, 100).read(percent).map(Share::Percent))
                .map_err(|_| "percentage argument must be less or equal to 100".into()),
            None => Size(0, usize::MAX).read(word).map(Share::Bytes),
        }
    }

    fn write(&self, value: &Share) -> Word {
        match value {
            Share::Bytes(bytes) => word(bytes),
            Share::Percent(percent) => word(format!("{percent}%")),
        }
    }
}

pub(super) struct Permissions;

impl Scalar<u32> for Permissions {
    fn read(&self, word: &[u8]) -> Parsed<u32> {
        value::permissions(word)
    }

    fn write(&self, value: &u32) -> Word {
        word(format!("{value:o}"))
    }
}

/// One of a few words.
pub(super) struct Choice<T: 'static>(pub(super) &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Scalar<T> for Choice<T> {
    fn read(&self, word: &[u8]) -> Parsed<T> {
        value::choice(word, self.0)
    }

    fn write(&self, value: &T) -> Word {
        word(self.0.iter().find(|(_, other)| other == value).map_or("", |(name, _)| name))
    }
}

/// Any word, or none if it is empty.
pub(super) struct Optional;

impl Scalar<Option<Word>> for Optional {
    fn read(&self, word: &[u8]) -> Parsed<Option<Word>> {
        Ok((!word.is_empty()).then(|| word.to_vec()))
    }

    fn write(&self, value: &Option<Word>) -> Word {
        value.clone().unwrap_or_default()
    }
}

impl Scalar<Option<PathBuf>> for Optional {
    fn read(&self, word: &[u8]) -> Parsed<Option<PathBuf>> {
        Ok((!word.is_empty()).then(|| OsStr::from_bytes(word).into()))
    }

    fn write(&self, value: &Option<PathBuf>) -> Word {
        value.as_ref().map(|path| path.as_os_str().as_bytes().to_vec()).unwrap_or_default()
    }
}

impl Scalar<Option<String>> for Optional {
    fn read(&self, word: &[u8]) -> Parsed<Option<String>> {
        Ok(Some(value::text(word)?).filter(|text| !text.is_empty()))
    }

    fn write(&self, value: &Option<String>) -> Word {
        word(value.as_deref().unwrap_or_default())
    }
}

impl Scalar<Option<std::net::IpAddr>> for Optional {
    fn read(&self, word: &[u8]) -> Parsed<Option<std::net::IpAddr>> {
        let address = Some(value::text(word)?).filter(|text| !text.is_empty());
        address
            .map(|text| text.parse())
            .transpose()
            .map_err(|_| "argument must be an IP address".into())
    }

    fn write(&self, value: &Option<std::net::IpAddr>) -> Word {
        value.map(word).unwrap_or_default()
    }
}

/// The name of a file in `dir`.
pub(super) struct FileName;

impl Scalar<PathBuf> for FileName {
    fn read(&self, word: &[u8]) -> Parsed<PathBuf> {
        if matches!(word, b"" | b"." | b"..") || word.contains(&b'/') || word.contains(&b'\\') {
            return Err("argument can't be a path, just a filename".into());
        }
        Ok(OsStr::from_bytes(word).into())
    }

    fn write(&self, value: &PathBuf) -> Word {
        value.as_os_str().as_bytes().to_vec()
    }
}

/// A directory that exists. A relative one starts from the one before.
pub(super) struct Directory;

impl Codec<PathBuf> for Directory {
    fn parse(&self, words: &[Word], old: &PathBuf) -> Parsed<PathBuf> {
        let [word] = words else { return Err(WRONG_COUNT.into()) };
        let path = old.join(OsStr::from_bytes(word));
        let checked = path.join(".").canonicalize();
        checked.map_err(|error| format!("cannot use {}: {error}", path.display()))
    }

    fn lines(&self, value: &PathBuf) -> Vec<Vec<Word>> {
        vec![vec![FileName.write(value)]]
    }
}
