//! A command's reply as a Lua value.

use picket_resp::number::parse_i64;

use super::FROM_COMMAND;
use crate::vm::{Fault, Result, Slot, Stack};

/// Pushes the value of the first reply in `input`, and moves past it.
pub(crate) fn from_reply(stack: &mut Stack, input: &mut &[u8]) -> Result<Slot> {
    let (kind, line) = take_line(input).ok_or_else(malformed)?;
    match kind {
        b'$' | b'*' if line == b"-1" => stack.push_bool(false),
        b'$' => stack.push_bytes(take_blob(input, line)?),
        b':' => {
            stack.push_number(parse_i64(line).map_or_else(|| number(line), |it| Ok(it as f64))?)
        }
        b'+' => push_wrapped(stack, "ok", |stack| stack.push_bytes(line)),
        b'-' => {
            let error = push_wrapped(stack, "err", |stack| stack.push_bytes(line))?;
            stack.set_field(error, FROM_COMMAND, |stack| stack.push_bool(true))?;
            Ok(error)
        }
        b'_' => stack.push_nil(),
        b'#' => stack.push_bool(line == b"t"),
        b',' => push_wrapped(stack, "double", |stack| stack.push_number(number(line)?)),
        b'(' => push_wrapped(stack, "big_number", |stack| stack.push_bytes(line)),
        b'=' => push_wrapped(stack, "verbatim_string", |stack| {
            let (format, text) =
                take_blob(input, line)?.split_at_checked(4).ok_or_else(malformed)?;
            let table = push_wrapped(stack, "string", |stack| stack.push_bytes(text))?;
            stack.set_field(table, "format", |stack| stack.push_bytes(&format[..3]))?;
            Ok(table)
        }),
        _ if !stack.can_recurse() => Err(Fault::new("reached lua stack limit")),
        b'*' | b'>' => push_array(stack, input, length(line)?),
        b'%' => push_wrapped(stack, "map", |stack| push_pairs(stack, input, line, from_reply)),
        b'~' => push_wrapped(stack, "set", |stack| {
            push_pairs(stack, input, line, |stack, _| stack.push_bool(true))
        }),
        // Scripts are not shown attributes.
        b'|' => {
            let attributes = push_pairs(stack, input, line, from_reply)?;
            stack.truncate(attributes - 1);
            from_reply(stack, input)
        }
        _ => Err(malformed()),
    }
}

/// Pushes a table with one field.
pub(crate) fn push_wrapped<'a>(
    stack: &mut Stack<'a>,
    name: &str,
    push: impl FnOnce(&mut Stack<'a>) -> Result<Slot>,
) -> Result<Slot> {
    let table = stack.push_table(0, 1)?;
    stack.set_field(table, name, push)?;
    Ok(table)
}

fn push_array(stack: &mut Stack, input: &mut &[u8], length: usize) -> Result<Slot> {
    let array = stack.push_table(length, 0)?;
    for position in 1..=length {
        from_reply(stack, input)?;
        stack.set_element(array, position)?;
    }
    Ok(array)
}

fn push_pairs(
    stack: &mut Stack,
    input: &mut &[u8],
    header: &[u8],
    push_value: fn(&mut Stack, &mut &[u8]) -> Result<Slot>,
) -> Result<Slot> {
    let table = stack.push_table(0, 0)?;
    for _ in 0..length(header)? {
        from_reply(stack, input)?;
        push_value(stack, input)?;
        stack.set(table)?;
    }
    Ok(table)
}

fn take_line<'a>(input: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let end = input.iter().position(|&byte| byte == b'\r')?;
    let (&kind, line) = input[..end].split_first()?;
    *input = input.get(end + 2..)?;
    Some((kind, line))
}

fn take_blob<'a>(input: &mut &'a [u8], header: &[u8]) -> Result<&'a [u8]> {
    let (blob, rest) = input.split_at_checked(length(header)?).ok_or_else(malformed)?;
    *input = rest.get(2..).ok_or_else(malformed)?;
    Ok(blob)
}

fn length(header: &[u8]) -> Result<usize> {
    parse_i64(header).and_then(|length| length.try_into().ok()).ok_or_else(malformed)
}

fn number(text: &[u8]) -> Result<f64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

fn malformed() -> Fault {
    Fault::new("the command gave no reply that a script can read")
}
