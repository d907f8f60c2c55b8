//! The arithmetic of `INCRBYFLOAT`. Redis does it in x86's 80-bit floats, and the digits that it
//! stores depend on that, so we do the same in software on every processor.

use std::fmt::Write;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

const MAX_TEXT: usize = 5 * 1024;
const DECIMALS: usize = 17;

#[derive(Clone, Copy, Default)]
pub(crate) struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?;
        // The standard parser decides what is a number, and the wide one what it is worth.
        let narrow: f64 = text.parse().ok().filter(|value: &f64| !value.is_nan())?;
        if !text.contains(|character: char| character.is_ascii_digit()) {
            return Some(Self(if narrow < 0.0 {
                -X87DoubleExtended::INFINITY
            } else {
                X87DoubleExtended::INFINITY
            }));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let has_vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (!parsed.status.contains(Status::OVERFLOW) && !has_vanished).then_some(Self(parsed.value))
    }

    pub(crate) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum with at most 17 decimals and no trailing zeros, unless it is not finite.
    pub(crate) fn add_to_text(self, other: Self) -> Option<String> {
        let sum = Some((self.0 + other.0).value).filter(|sum| sum.is_finite())?;
        let (bits, unit) = (sum.to_bits(), 10_u128.pow(DECIMALS as u32));
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) & 0x7fff) as i32 - 16383 - 63);
        let digits = if exponent >= 0 {
            times_power_of_two(mantissa, exponent as u32)
        } else {
            let scaled =
                divided_by_power_of_two(u128::from(mantissa) * unit, exponent.unsigned_abs());
            let text = format!("{}.{:0DECIMALS$}", scaled / unit, scaled % unit);
            text.trim_end_matches('0').trim_end_matches('.').to_owned()
        };
        Some(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// Rounds to the nearest, and ties to even.
fn divided_by_power_of_two(value: u128, power: u32) -> u128 {
    if power >= 127 {
        return 0;
    }
    let odd = (value >> power) & 1;
    (value + (1 << (power - 1)) - 1 + odd) >> power
}

fn times_power_of_two(value: u64, mut power: u32) -> String {
    const BASE: u128 = 10_u128.pow(18);
    let mut limbs = vec![u128::from(value) % BASE, u128::from(value) / BASE];
    while power > 0 {
        let (step, mut carry) = (power.min(56), 0);
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            (*limb, carry) = (shifted % BASE, shifted / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
        power -= step;
    }
    let mut text = String::new();
    limbs.iter().rev().for_each(|limb| _ = write!(text, "{limb:018}"));
    text.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_have_the_digits_that_redis_stores() {
        let sum = |a: &str, b: &str| {
            LongDouble::parse(a.as_bytes())?.add_to_text(LongDouble::parse(b.as_bytes())?)
        };
        for (a, b, text) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("0", "-1e-30", "0"),
            ("-1e30", "0", "-1000000000000000000024696061952"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(text));
        }
        assert_eq!(
            [sum("inf", "1"), sum("nan", "1"), sum("1e5000", "1"), sum(" 1", "1")],
            [const { None }; 4]
        );
    }
}
