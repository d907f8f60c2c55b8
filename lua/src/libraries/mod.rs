//! The libraries that Redis adds to Lua.

pub(crate) mod bit;
pub(crate) mod cjson;
pub(crate) mod cmsgpack;
pub(crate) mod random;
pub(crate) mod redis;
pub(crate) mod structs;

use picket_resp::number::Digits;

use crate::vm::{Native, Result, Return, Slot, Stack};

/// Pushes a library's table.
pub(crate) type Open = fn(&mut Stack) -> Result<Slot>;

pub(crate) fn add(stack: &mut Stack, table: Slot, functions: &[(&str, Native)]) -> Result {
    functions.iter().try_for_each(|&(name, it)| stack.set_field(table, name, |s| s.push_native(it)))
}

fn push_library(stack: &mut Stack, functions: &[(&str, Native)]) -> Result<Slot> {
    let table = stack.push_table(0, 0)?;
    add(stack, table, functions)?;
    Ok(table)
}

/// Returns the value that was just pushed.
fn one(pushed: Result<Slot>) -> Result<Return> {
    pushed.map(|_| Return::Values(1))
}

/// Appends a number as C's `%.{precision}g` does.
pub(crate) fn format_number(number: f64, precision: usize, out: &mut Vec<u8>) {
    let is_short_integer = number.fract() == 0.0 && number.abs() < 10_f64.powi(precision as i32);
    if is_short_integer && number != 0.0 {
        return out.extend_from_slice(&Digits::of(number as i64));
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let Some((mantissa, exponent)) = scientific.split_once('e') else {
        return out.extend(scientific.to_ascii_lowercase().bytes());
    };
    let exponent: i32 = exponent.parse().unwrap_or_default();
    let (digits, suffix) = if (-4..precision as i32).contains(&exponent) {
        (format!("{number:.*}", (precision as i32 - 1 - exponent) as usize), String::new())
    } else {
        (mantissa.to_owned(), format!("e{exponent:+03}"))
    };
    let has_fraction = digits.contains('.');
    let digits =
        if has_fraction { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
    out.extend(digits.bytes().chain(suffix.bytes()));
}
