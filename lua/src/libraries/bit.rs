//! `bit`: operations on 32-bit integers, with the interface of LuaBitOp.

use super::{one, push_library};
use crate::context::Context;
use crate::vm::{Result, Return, Slot, Stack};

pub(crate) fn open(stack: &mut Stack) -> Result<Slot> {
    push_library(
        stack,
        &[
            ("tobit", |stack, _| unary(stack, |bits| bits)),
            ("bnot", |stack, _| unary(stack, |bits| !bits)),
            ("bswap", |stack, _| unary(stack, u32::swap_bytes)),
            ("band", |stack, _| fold(stack, |left, right| left & right)),
            ("bor", |stack, _| fold(stack, |left, right| left | right)),
            ("bxor", |stack, _| fold(stack, |left, right| left ^ right)),
            ("lshift", |stack, _| shift(stack, u32::wrapping_shl)),
            ("rshift", |stack, _| shift(stack, u32::wrapping_shr)),
            ("arshift", |stack, _| shift(stack, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
            ("rol", |stack, _| shift(stack, u32::rotate_left)),
            ("ror", |stack, _| shift(stack, u32::rotate_right)),
            ("tohex", to_hex),
        ],
    )
}

fn bits(stack: &Stack, slot: Slot) -> Result<u32> {
    /// Adding this rounds a number, and leaves it modulo 2^32 in the low bits of the mantissa.
    const ROUNDER: f64 = (3_u64 << 51) as f64;
    Ok((stack.number_argument(slot)? + ROUNDER).to_bits() as u32)
}

fn result(stack: &mut Stack, bits: u32) -> Result<Return> {
    one(stack.push_number(f64::from(bits as i32)))
}

fn unary(stack: &mut Stack, operation: fn(u32) -> u32) -> Result<Return> {
    result(stack, operation(bits(stack, 1)?))
}

fn shift(stack: &mut Stack, operation: fn(u32, u32) -> u32) -> Result<Return> {
    result(stack, operation(bits(stack, 1)?, bits(stack, 2)?))
}

fn fold(stack: &mut Stack, operation: fn(u32, u32) -> u32) -> Result<Return> {
    let mut folded = bits(stack, 1)?;
    for slot in 2..=stack.argument_count() {
        folded = operation(folded, bits(stack, slot)?);
    }
    result(stack, folded)
}

/// A negative width asks for upper case.
fn to_hex(stack: &mut Stack, _: &mut Context) -> Result<Return> {
    let value = bits(stack, 1)?;
    let width = if stack.is_given(2) { bits(stack, 2)? as i32 } else { 8 };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    one(stack.push_bytes(&digits[8 - width.unsigned_abs().min(8) as usize..]))
}
