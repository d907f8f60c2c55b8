//! `cjson`: JSON, with the interface and messages of Lua CJSON 2.1.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use super::{one, push_library};
use crate::context::Context;
use crate::vm::{Fault, Kind, Native, Result, Return, Slot, Stack};

/// What a script can configure. It lasts for one run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    encode_max_depth: i32,
    decode_max_depth: i32,
    precision: i32,
    /// Whether a sparse array becomes an object, rather than an error.
    sparse_convert: bool,
    /// An array is sparse when it is this many times longer than its number of elements...
    sparse_ratio: i32,
    /// ...and longer than this.
    sparse_safe: i32,
    encode_invalid_numbers: InvalidNumbers,
    decode_invalid_numbers: bool,
    /// Remembered only to be reported.
    keep_buffer: bool,
}

/// What becomes of NaN and the infinities.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InvalidNumbers {
    Refused,
    Written,
    Null,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            encode_max_depth: 1000,
            decode_max_depth: 1000,
            precision: 14,
            sparse_convert: false,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_invalid_numbers: InvalidNumbers::Refused,
            decode_invalid_numbers: true,
            keep_buffer: true,
        }
    }
}

const POSITIVE: RangeInclusive<i32> = 1..=i32::MAX;

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_max_depth", |stack, it| {
        one(integer(stack, 1, &mut it.json.encode_max_depth, POSITIVE))
    }),
    ("decode_max_depth", |stack, it| {
        one(integer(stack, 1, &mut it.json.decode_max_depth, POSITIVE))
    }),
    ("encode_number_precision", |stack, it| one(integer(stack, 1, &mut it.json.precision, 1..=14))),
    ("encode_keep_buffer", |stack, it| one(switch(stack, &mut it.json.keep_buffer))),
    ("decode_invalid_numbers", |stack, it| one(switch(stack, &mut it.json.decode_invalid_numbers))),
    ("encode_invalid_numbers", encode_invalid_numbers),
    ("encode_sparse_array", encode_sparse_array),
];

pub(crate) fn open(stack: &mut Stack) -> Result<Slot> {
    let table = push_library(stack, FUNCTIONS)?;
    stack.set_field(table, "null", Stack::push_null)?;
    stack.set_field(table, "_NAME", |stack| stack.push_bytes("cjson"))?;
    stack.set_field(table, "_VERSION", |stack| stack.push_bytes("2.1.0"))?;
    Ok(table)
}

fn require_one_argument(stack: &Stack) -> Result {
    if stack.argument_count() == 1 {
        Ok(())
    } else {
        Err(Fault::argument(1, "expected 1 argument"))
    }
}

/// Sets a setting if the argument is given, and pushes its value.
fn integer(
    stack: &mut Stack,
    slot: Slot,
    setting: &mut i32,
    range: RangeInclusive<i32>,
) -> Result<Slot> {
    let value = stack.int_argument_or(slot, *setting)?;
    if !range.contains(&value) {
        let complaint = format!("expected integer between {} and {}", range.start(), range.end());
        return Err(Fault::argument(slot, complaint));
    }
    *setting = value;
    stack.push_number(value.into())
}

/// As `integer`, for a boolean in the first argument.
fn switch(stack: &mut Stack, setting: &mut bool) -> Result<Slot> {
    if stack.is_given(1) {
        *setting = match stack.kind(1) {
            Kind::Boolean => stack.is_true(1),
            _ => match stack.bytes_argument(1)? {
                b"on" => true,
                b"off" => false,
                other => {
                    let complaint = format!("invalid option '{}'", String::from_utf8_lossy(other));
                    return Err(Fault::argument(1, complaint));
                }
            },
        };
    }
    stack.push_bool(*setting)
}

fn encode_invalid_numbers(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    let setting = &mut context.json.encode_invalid_numbers;
    if stack.bytes(1) == Some(b"null") || (!stack.is_given(1) && *setting == InvalidNumbers::Null) {
        *setting = InvalidNumbers::Null;
        return one(stack.push_bytes("null"));
    }
    let mut written = *setting == InvalidNumbers::Written;
    switch(stack, &mut written)?;
    *setting = if written { InvalidNumbers::Written } else { InvalidNumbers::Refused };
    Ok(Return::Values(1))
}

fn encode_sparse_array(stack: &mut Stack, context: &mut Context) -> Result<Return> {
    switch(stack, &mut context.json.sparse_convert)?;
    integer(stack, 2, &mut context.json.sparse_ratio, 0..=i32::MAX)?;
    integer(stack, 3, &mut context.json.sparse_safe, 0..=i32::MAX)?;
    Ok(Return::Values(3))
}
