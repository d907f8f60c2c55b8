//! Numbers as Redis reads and writes them.

use std::ops::Deref;

/// Parses the one canonical spelling of an integer: no sign but `-`, no padding, no `-0`.
///
/// Text that passes can be stored as a number and printed back unchanged.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // Nineteen digits cannot overflow a u64.
    if !matches!(digits, [b'1'..=b'9', ..]) || digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0_u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0_i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Parses an unsigned decimal, as found in cursors and stream ids. Leading zeros are allowed.
pub fn parse_u64(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Parses a double. `inf` is a value; NaN and numbers that overflow or vanish are not.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    // C's parser, which Redis uses, takes hexadecimal too.
    if let [b'0', b'x' | b'X', digits @ ..] = text {
        let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
        return u64::from_str_radix(digits, 16).ok().map(|value| value as f64);
    }
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mantissa = || text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let out_of_range =
        (value.is_infinite() || value == 0.0) && mantissa().any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// A formatted number, held on the stack.
#[derive(Clone, Copy, Debug, Default)]
pub struct Digits {
    bytes: [u8; 31],
    len: u8,
}

impl Digits {
    /// Formats an integer.
    #[inline]
    pub fn of(value: impl itoa::Integer) -> Self {
        let mut digits = Self::default();
        digits.push(itoa::Buffer::new().format(value).as_bytes());
        digits
    }

    /// Formats a double with the fewest digits that read back the same, in Redis 7.2's layout.
    pub fn of_f64(value: f64) -> Self {
        Self::of_f64_plain_up_to(value, (i64::MAX / 2) as f64)
    }

    /// As [`of_f64`](Self::of_f64), but a whole number may get an exponent too, as in Redis's digests.
    pub fn of_f64_with_exponent(value: f64) -> Self {
        Self::of_f64_plain_up_to(value, 0.0)
    }

    fn of_f64_plain_up_to(value: f64, largest_plain_integer: f64) -> Self {
        let mut text = Self::default();
        if value.is_nan() {
            text.push(b"nan");
            return text;
        }
        if value.is_sign_negative() {
            text.push(b"-");
        }
        let magnitude = value.abs();
        if magnitude.is_infinite() {
            text.push(b"inf");
        } else if magnitude <= largest_plain_integer && magnitude.fract() == 0.0 {
            text.push(&Self::of(magnitude as i64));
        } else {
            let (digits, scale) = shortest_digits(magnitude);
            text.push_scaled(&digits, scale);
        }
        text
    }

    /// Lays out `digits` × 10^`scale`.
    fn push_scaled(&mut self, digits: &[u8], scale: i32) {
        let count = digits.len() as i32;
        let exponent = scale + count - 1;
        if (0..8).contains(&scale) {
            self.push(digits);
            self.push_zeros(scale);
        } else if scale < 0 && (scale > -7 || exponent.abs() < 4) {
            let (whole, fraction) = digits.split_at((count + scale).max(0) as usize);
            self.push(if whole.is_empty() { b"0" } else { whole });
            self.push(b".");
            self.push_zeros(-scale - count);
            self.push(fraction);
        } else {
            let (first, rest) = digits.split_at(1);
            self.push(first);
            if !rest.is_empty() {
                self.push(b".");
                self.push(rest);
            }
            self.push(if exponent < 0 { b"e-" } else { b"e+" });
            self.push(&Self::of(exponent.abs()));
        }
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push(b"0"));
    }

    #[inline]
    fn push(&mut self, bytes: &[u8]) {
        self.bytes[usize::from(self.len)..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len() as u8;
    }
}

impl Deref for Digits {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }
}

impl AsRef<[u8]> for Digits {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// The significant digits of a positive finite value, and the power of ten that scales them.
fn shortest_digits(value: f64) -> (Digits, i32) {
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format_finite(value);
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut scale = exponent.parse::<i32>().unwrap_or(0) - fraction.len() as i32;
    let mut digits = Digits::default();
    for byte in whole.bytes().chain(fraction.bytes()).skip_while(|&byte| byte == b'0') {
        digits.push(&[byte]);
    }
    while digits.ends_with(b"0") {
        digits.len -= 1;
        scale += 1;
    }
    (digits, scale)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn only_canonical_integers_parse() {
        assert_eq!(parse_i64(b"-9223372036854775808"), Some(i64::MIN));
        assert_eq!(parse_i64(b"9223372036854775807"), Some(i64::MAX));
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_outside_the_range_are_refused() {
        assert_eq!(parse_f64(b"-inf"), Some(f64::NEG_INFINITY));
        assert_eq!(parse_f64(b"0e10"), Some(0.0));
        for text in ["", "nan", " 1", "1 ", "1e400", "1e-400", "1x"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_use_the_layout_of_redis() {
        for (value, text) in [
            (3.0, "3"),
            (-0.0, "-0"),
            (1.5, "1.5"),
            (0.001, "0.001"),
            (0.000_001, "0.000001"),
            (1e-7, "1e-7"),
            (1.234_567e-5, "1.234567e-5"),
            (1e18, "1000000000000000000"),
            (1e19, "1e+19"),
            (1.234_567_890_123_45e19, "12345678901234500000"),
            (f64::MAX, "1.7976931348623157e+308"),
            (f64::NEG_INFINITY, "-inf"),
        ] {
            assert_eq!(str::from_utf8(&Digits::of_f64(value)), Ok(text));
        }
    }

    proptest! {
        #[test]
        fn integers_round_trip(value: i64) {
            prop_assert_eq!(parse_i64(&Digits::of(value)), Some(value));
        }

        #[test]
        fn doubles_round_trip(value in prop_oneof![any::<f64>(), -1e6..1e6]) {
            prop_assert_eq!(parse_f64(&Digits::of_f64(value)), Some(value));
        }
    }
}
