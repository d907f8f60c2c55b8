//! The reply writer.

use crate::number::Digits;

/// The protocol version that a connection chose with `HELLO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    /// Arrays, bulk strings and integers stand in for every richer type.
    #[default]
    Resp2 = 2,
    /// Adds maps, sets, doubles, null and pushes.
    Resp3 = 3,
}

/// A position in a [`Reply`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Mark(usize);

/// Encoded replies. Callers name the RESP3 type, and a RESP2 client gets what Redis sends in its place.
///
/// An aggregate's method writes only its header; the caller then writes that many elements.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    bytes: Vec<u8>,
    protocol: Protocol,
}

impl Reply {
    /// An empty buffer.
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol }
    }

    /// The protocol of the replies written from now on.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Changes the protocol for the replies written from now on.
    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// Whether the client speaks RESP3.
    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Everything written.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The buffer itself, for removing what was sent.
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// The number of bytes written.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Whether nothing is written.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// `+OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line.
    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error, whose text starts with its code, as in `ERR syntax error`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    /// An integer.
    #[inline]
    pub fn int(&mut self, value: impl itoa::Integer) {
        self.bytes.push(b':');
        self.raw(itoa::Buffer::new().format(value).as_bytes());
        self.raw(b"\r\n");
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.raw(if value { b":1\r\n" } else { b":0\r\n" });
    }

    /// A boolean, or 1 or 0 in RESP2.
    pub fn bool(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    /// A binary-safe string.
    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        write_bulk(&mut self.bytes, value.as_ref());
    }

    /// A string, or null.
    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// An array of strings.
    pub fn bulks<I>(&mut self, values: I)
    where
        I: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    /// A double, or its text in RESP2.
    pub fn double(&mut self, value: f64) {
        self.double_text(&Digits::of_f64(value));
    }

    /// A double that is already formatted.
    pub fn double_text(&mut self, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.line(b',', digits),
        }
    }

    /// Text to be shown as it is, such as `INFO`'s.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(&mut self.bytes, b'=', text.len() + 4);
        self.raw(b"txt:");
        self.raw(text);
        self.raw(b"\r\n");
    }

    /// Null, where a string was expected.
    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// Null, where an array was expected.
    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    /// The header of an array.
    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    /// The header of a map, or of a flat array of its keys and values in RESP2.
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => write_header(&mut self.bytes, b'%', pairs),
        }
    }

    /// The header of a set.
    pub fn set(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    /// The header of a message that answers no request.
    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    /// The header of a list of members that, if `paired`, each have a score or value. RESP3 nests
    /// each pair, and RESP2 does not.
    pub fn pairs(&mut self, len: usize, paired: bool) {
        self.array(if paired && !self.is_resp3() { len * 2 } else { len });
    }

    /// What precedes each member of such a list.
    #[inline]
    pub fn pair(&mut self, paired: bool) {
        if paired && self.is_resp3() {
            self.array(2);
        }
    }

    /// A map's key. Returns the writer, for the value.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    /// The reply of a `HELP` subcommand, to which the entry for `HELP` itself is added.
    pub fn help(&mut self, command: &str, lines: &[impl AsRef<str>]) {
        self.array(lines.len() + 3);
        self.status(format!("{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
        lines.iter().for_each(|line| self.status(line.as_ref()));
        self.status("HELP");
        self.status("    Print this help.");
    }

    /// The current position.
    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.bytes.len())
    }

    /// What was written since `mark`.
    #[inline]
    pub fn since(&self, mark: Mark) -> &[u8] {
        &self.bytes[mark.0..]
    }

    /// Takes back what was written since `mark`.
    #[inline]
    pub fn rewind(&mut self, mark: Mark) {
        self.bytes.truncate(mark.0);
    }

    /// Writes at `mark` a header whose length was not known there:
    /// `reply.insert(mark, |header| header.array(count))`.
    pub fn insert(&mut self, mark: Mark, write: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write(self);
        let inserted = self.bytes.len() - end;
        self.bytes[mark.0..].rotate_right(inserted);
    }

    /// A line break in the text would end the reply early, so each becomes a space.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&b| if matches!(b, b'\r' | b'\n') { b' ' } else { b }));
        self.raw(b"\r\n");
    }
}

/// Appends a command in the form that clients, masters and the AOF use.
pub fn write_command(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    write_header(out, b'*', args.len());
    args.iter().for_each(|arg| write_bulk(out, arg.as_ref()));
}

#[inline]
fn write_bulk(out: &mut Vec<u8>, value: &[u8]) {
    out.reserve(value.len() + 16);
    write_header(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match len {
        0..10 => out.extend_from_slice(&[kind, digit(len), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(len / 10), digit(len % 10), b'\r', b'\n']),
        _ => {
            out.push(kind);
            out.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol, write: impl Fn(&mut Reply)) -> String {
        let mut reply = Reply::new(protocol);
        write(&mut reply);
        String::from_utf8_lossy(reply.as_bytes()).replace("\r\n", "|")
    }

    #[test]
    fn richer_types_fall_back_in_resp2() {
        let write = |reply: &mut Reply| {
            reply.map(1);
            reply.field("k").double(1.5);
            reply.set(0);
            reply.push(0);
            reply.null();
            reply.null_array();
            reply.bool(true);
            reply.verbatim("hi");
        };
        assert_eq!(written(Protocol::Resp2, write), "*2|$1|k|$3|1.5|*0|*0|$-1|*-1|:1|$2|hi|");
        assert_eq!(written(Protocol::Resp3, write), "%1|$1|k|,1.5|~0|>0|_|_|#t|=6|txt:hi|");
    }

    #[test]
    fn a_header_can_follow_its_elements() {
        let text = written(Protocol::Resp2, |reply| {
            reply.ok();
            let mark = reply.mark();
            reply.int(999_999_999_999_999_i64);
            reply.insert(mark, |header| header.array(1));
        });
        assert_eq!(text, "+OK|*1|:999999999999999|");
    }

    #[test]
    fn text_in_an_error_cannot_forge_a_reply() {
        assert_eq!(written(Protocol::Resp2, |reply| reply.error("ERR a\r\n+OK")), "-ERR a  +OK|");
    }
}
