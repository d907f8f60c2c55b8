//! The kinds of value that directives take. Error texts are Redis's, since `CONFIG SET` returns them.

use std::fmt::Display;
use std::ops::RangeInclusive;

use picket_resp::number::parse_i64;

/// `yes` or `no`.
pub fn boolean(word: &[u8]) -> Result<bool, String> {
    choice(word, &[("yes", true), ("no", false)])
        .map_err(|_| "argument must be 'yes' or 'no'".into())
}

/// A decimal integer within `range`.
pub fn integer<T>(word: &[u8], range: RangeInclusive<T>) -> Result<T, String>
where
    T: TryFrom<i128> + PartialOrd + Display,
{
    within(parse_i64(word).ok_or("argument couldn't be parsed into an integer")?.into(), range)
}

/// A size within `range`: `k`, `m` and `g` are powers of 1000; `kb`, `mb` and `gb`, of 1024.
pub fn memory<T>(word: &[u8], range: RangeInclusive<T>) -> Result<T, String>
where
    T: TryFrom<i128> + PartialOrd + Display,
{
    const UNITS: [(&str, u64); 8] = [
        ("", 1),
        ("b", 1),
        ("k", 1_000),
        ("kb", 1 << 10),
        ("m", 1_000_000),
        ("mb", 1 << 20),
        ("g", 1_000_000_000),
        ("gb", 1 << 30),
    ];
    let (digits, unit) = word.split_at(word.iter().take_while(|b| b.is_ascii_digit()).count());
    let bytes = picket_resp::number::parse_u64(digits)
        .and_then(|count| count.checked_mul(choice(unit, &UNITS).ok()?))
        .ok_or("argument must be a memory value")?;
    within(bytes.into(), range)
}

/// File permissions, such as `700`.
pub fn permissions(word: &[u8]) -> Result<u32, String> {
    let mode = str::from_utf8(word).ok().and_then(|word| u32::from_str_radix(word, 8).ok());
    within(mode.ok_or("argument couldn't be parsed into an integer")?.into(), 0..=0o777)
}

/// One of the given words, in any case.
pub fn choice<T: Copy>(word: &[u8], choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        format!("argument(s) must be one of the following: {}", names.join(", "))
    })
}

/// Text that must be UTF-8, such as a host name.
pub fn text(word: &[u8]) -> Result<String, String> {
    String::from_utf8(word.to_vec()).map_err(|_| "argument must be UTF-8 text".into())
}

fn within<T>(value: i128, range: RangeInclusive<T>) -> Result<T, String>
where
    T: TryFrom<i128> + PartialOrd + Display,
{
    T::try_from(value).ok().filter(|value| range.contains(value)).ok_or_else(|| {
        format!("argument must be between {} and {} inclusive", range.start(), range.end())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units() {
        let size = |word: &str| memory(word.as_bytes(), 0..=u64::MAX).ok();
        assert_eq!([size("7"), size("2k"), size("2KB")], [Some(7), Some(2000), Some(2048)]);
        assert_eq!(size("3gb"), Some(3 << 30));
        for word in ["", "mb", "-1", "1.5gb", "1 mb", "1tb", "99999999999999gb"] {
            assert_eq!(size(word), None, "{word}");
        }
    }

    #[test]
    fn a_range_is_named_when_missed() {
        let error = integer(b"65536", 0..=u16::MAX).unwrap_err();
        assert_eq!(error, "argument must be between 0 and 65535 inclusive");
    }
}
