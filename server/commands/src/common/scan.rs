//! What the `SCAN` commands share.

use picket_daemon_core::glob;
use picket_resp::Mark;
use picket_resp::number::parse_u64;
use picket_store::Cursor;

use crate::handler::prelude::*;

/// A scan's options.
pub(crate) struct Scan<'a> {
    pub(crate) count: usize,
    pattern: Option<&'a [u8]>,
    pub(crate) kind: Option<&'a [u8]>,
    pub(crate) no_values: bool,
}

/// What is scanned. Only keys take `TYPE`, and only fields take `NOVALUES`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scanned {
    Keys,
    Fields,
    Members,
}

pub(crate) fn parse_cursor(arg: &[u8]) -> Outcome<Cursor> {
    parse_u64(arg).map(Cursor).ok_or_else(|| Error::new("invalid cursor"))
}

impl<'a> Scan<'a> {
    pub(crate) fn parse(scanned: Scanned, options: Args<'a>) -> Outcome<Self> {
        let mut scan = Self { count: 10, pattern: None, kind: None, no_values: false };
        let mut options = Options(options);
        while let Some(option) = options.keyword() {
            match &*option {
                "count" => match options.value()?.int()? {
                    count @ 1.. => scan.count = count as usize,
                    _ => return Err(Error::SYNTAX),
                },
                "match" => scan.pattern = Some(options.value()?),
                "type" if scanned == Scanned::Keys => scan.kind = Some(options.value()?),
                "novalues" if scanned == Scanned::Fields => scan.no_values = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(scan)
    }

    pub(crate) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// One reply of a scan: its elements are written first, and the cursor is put before them.
pub(crate) struct Page<'a> {
    reply: &'a mut Reply,
    start: Mark,
    elements: usize,
}

impl<'a> Page<'a> {
    pub(crate) fn new(reply: &'a mut Reply) -> Self {
        Self { start: reply.mark(), reply, elements: 0 }
    }

    pub(crate) fn add(&mut self, element: &[u8]) {
        self.reply.bulk(element);
        self.elements += 1;
    }

    pub(crate) fn finish(self, next: Cursor) -> Outcome {
        self.reply.insert(self.start, |header| {
            header.array(2);
            header.bulk(Digits::of(next.0));
            header.array(self.elements);
        });
        Ok(())
    }
}
