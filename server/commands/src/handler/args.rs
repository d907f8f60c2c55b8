//! Reading arguments, with Redis's error texts.

use std::borrow::Cow;
use std::ops::{Deref, Range, RangeInclusive};
use std::time::Duration;

use picket_resp::number::{parse_f64, parse_i64};
use picket_store::UnixMillis;

use super::{Args, Error, Outcome};

/// One argument.
pub trait Arg {
    /// Whether it is `word`, in any case.
    fn is(&self, word: &str) -> bool;
    /// Its lower-case form, to `match` on. Anything too long to be a keyword gives `""`.
    fn keyword(&self) -> Keyword;
    /// Its first 128 bytes, for an error message.
    fn shown(&self) -> Cow<'_, str>;
    /// Any integer.
    fn int(&self) -> Outcome<i64>;
    /// An integer within `range`.
    fn int_in(&self, range: RangeInclusive<i64>) -> Outcome<i64>;
    /// An integer within `range`, with one message for every fault.
    fn int_or(&self, range: RangeInclusive<i64>, message: &str) -> Outcome<i64>;
    /// An integer that is not negative.
    fn count(&self) -> Outcome<usize>;
    /// A number, which may be infinite.
    fn float(&self) -> Outcome<f64>;
    /// `ON` or `OFF`.
    fn on_or_off(&self) -> Outcome<bool>;
}

impl Arg for [u8] {
    #[inline]
    fn is(&self, word: &str) -> bool {
        self.eq_ignore_ascii_case(word.as_bytes())
    }

    fn keyword(&self) -> Keyword {
        let mut keyword = Keyword { bytes: [0; 32], len: 0 };
        if let Some(bytes) = keyword.bytes.get_mut(..self.len()) {
            bytes.copy_from_slice(self);
            bytes.make_ascii_lowercase();
            keyword.len = self.len();
        }
        keyword
    }

    fn shown(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self[..self.len().min(128)])
    }

    #[inline]
    fn int(&self) -> Outcome<i64> {
        parse_i64(self).ok_or(Error::NOT_INTEGER)
    }

    fn int_in(&self, range: RangeInclusive<i64>) -> Outcome<i64> {
        let (value, (min, max)) = (self.int()?, range.into_inner());
        if value < min || value > max {
            let message = format!("value is out of range, value must between {min} and {max}");
            return Err(Error::new(message));
        }
        Ok(value)
    }

    fn int_or(&self, range: RangeInclusive<i64>, message: &str) -> Outcome<i64> {
        parse_i64(self).filter(|value| range.contains(value)).ok_or_else(|| Error::new(message))
    }

    fn count(&self) -> Outcome<usize> {
        Ok(self.int_or(0..=i64::MAX, "value is out of range, must be positive")? as usize)
    }

    fn float(&self) -> Outcome<f64> {
        parse_f64(self).ok_or(Error::NOT_FLOAT)
    }

    fn on_or_off(&self) -> Outcome<bool> {
        if self.is("on") || self.is("off") { Ok(self.is("on")) } else { Err(Error::SYNTAX) }
    }
}

/// A lower-case word on the stack.
pub struct Keyword {
    bytes: [u8; 32],
    len: usize,
}

impl Deref for Keyword {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len]).unwrap_or_default()
    }
}

/// Walks a command's options: `while let Some(option) = options.keyword() { match &*option {..} }`.
pub struct Options<'a>(pub Args<'a>);

impl<'a> Options<'a> {
    /// The next argument, to `match` on.
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword> {
        self.0.split_off_first().map(|word| word.keyword())
    }

    /// The value of the option just read.
    pub fn value(&mut self) -> Outcome<&'a [u8]> {
        self.0.split_off_first().copied().ok_or(Error::SYNTAX)
    }
}

/// Arguments that come in pairs, such as `MSET`'s.
pub fn pairs<'a>(args: Args<'a>, command: &str) -> Outcome<&'a [[&'a [u8]; 2]]> {
    match args.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::arity(command)),
    }
}

/// The indexes from `start` to `stop` inclusive, where a negative one counts from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_front = |index: i64| if index < 0 { index + len as i64 } else { index };
    let start = from_front(start).clamp(0, len as i64);
    let end = from_front(stop).saturating_add(1).clamp(start, len as i64);
    start as usize..end as usize
}

/// How an argument gives an expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeUnit {
    /// `EX`.
    Seconds,
    /// `PX`.
    Millis,
    /// `EXAT`.
    UnixSeconds,
    /// `PXAT`.
    UnixMillis,
}

impl TimeUnit {
    /// The unit of `EX`, `PX`, `EXAT` or `PXAT`.
    pub fn of_option(option: &str) -> Option<Self> {
        match option {
            "ex" => Some(Self::Seconds),
            "px" => Some(Self::Millis),
            "exat" => Some(Self::UnixSeconds),
            "pxat" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// The time that `amount` of this unit names, unless it overflows.
    pub fn resolve(self, amount: i64, now: UnixMillis) -> Option<UnixMillis> {
        match self {
            Self::Seconds => amount.checked_mul(1000)?.checked_add(now.0),
            Self::Millis => amount.checked_add(now.0),
            Self::UnixSeconds => amount.checked_mul(1000),
            Self::UnixMillis => Some(amount),
        }
        .map(UnixMillis)
    }

    /// The time `at` in this unit, where `to_seconds` rounds milliseconds.
    pub fn express(self, at: UnixMillis, now: UnixMillis, to_seconds: fn(i64) -> i64) -> i64 {
        match self {
            Self::Seconds => to_seconds(at.since(now)),
            Self::Millis => at.since(now),
            Self::UnixSeconds => to_seconds(at.0),
            Self::UnixMillis => at.0,
        }
    }
}

/// The error for an expiry time that is out of range.
pub fn invalid_expiry(command: &[u8]) -> Error {
    Error::new(format_args!("invalid expire time in '{}' command", &*command.keyword()))
}

/// How long to block, given in milliseconds. Zero is for ever.
pub fn timeout_millis(arg: &[u8], now: UnixMillis) -> Outcome<Option<Duration>> {
    timeout(arg.int_or(i64::MIN..=i64::MAX, "timeout is not an integer or out of range")?, now)
}

/// How long to block, given in seconds with a fraction. Zero is for ever.
pub fn timeout_seconds(arg: &[u8], now: UnixMillis) -> Outcome<Option<Duration>> {
    let seconds =
        parse_f64(arg).ok_or_else(|| Error::new("timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64, now)
}

/// The arguments of `BLPOP` and its like.
pub fn keys_then_timeout(args: Args<'_>, now: UnixMillis) -> Outcome<(Args<'_>, Option<Duration>)> {
    Ok((&args[1..args.len() - 1], timeout_seconds(args[args.len() - 1], now)?))
}

/// The count that may follow the key of a pop.
pub fn optional_count(args: Args<'_>) -> Outcome<Option<usize>> {
    match args {
        [_, _] => Ok(None),
        [_, _, count] => count.count().map(Some),
        _ => Err(Error::SYNTAX),
    }
}

fn timeout(millis: i64, now: UnixMillis) -> Outcome<Option<Duration>> {
    match millis {
        ..0 => Err(Error::new("timeout is negative")),
        0 => Ok(None),
        _ if millis.checked_add(now.0).is_none() => Err(Error::new("timeout is out of range")),
        _ => Ok(Some(Duration::from_millis(millis as u64))),
    }
}
