//! The grammar of `LMPOP`, `ZMPOP` and their blocking forms.

use std::time::Duration;

use picket_store::{End, Kind};

use crate::handler::prelude::*;

/// Reads one of the words for the front and the back.
pub(crate) fn parse_end(word: &[u8], [front, back]: [&str; 2]) -> Outcome<End> {
    word.is(front).then_some(End::Front).or(word.is(back).then_some(End::Back)).ok_or(Error::SYNTAX)
}

pub(crate) struct MultiPop<'a> {
    pub(crate) keys: Args<'a>,
    pub(crate) end: End,
    count: usize,
    /// Present for the blocking forms.
    timeout: Option<Option<Duration>>,
}

impl<'a> MultiPop<'a> {
    pub(crate) fn parse(
        args: Args<'a>,
        blocks: bool,
        ends: [&str; 2],
        now: UnixMillis,
    ) -> Outcome<Self> {
        let first = 1 + usize::from(blocks);
        let key_count =
            args[first].int_or(1..=i64::MAX, "numkeys should be greater than 0")? as usize;
        let Some((keys, [end, options @ ..])) = args[first + 1..].split_at_checked(key_count)
        else {
            return Err(Error::SYNTAX);
        };
        let (end, mut count, mut options) = (parse_end(end, ends)?, None, Options(options));
        while let Some(option) = options.keyword() {
            match &*option {
                "count" if count.is_none() => {
                    count = Some(
                        options.value()?.int_or(1..=i64::MAX, "count should be greater than 0")?,
                    )
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        let timeout = blocks.then(|| args::timeout_seconds(args[1], now)).transpose()?;
        Ok(Self { keys, end, count: count.unwrap_or(1) as usize, timeout })
    }

    /// Writes what precedes the elements taken from a key that has `len`, and returns their number.
    pub(crate) fn begin_reply(&self, reply: &mut Reply, key: &[u8], len: usize) -> usize {
        reply.array(2);
        reply.bulk(key);
        reply.array(self.count.min(len));
        self.count.min(len)
    }

    /// What to do when none of the keys has anything.
    pub(crate) fn wait(self, call: &mut Call<'_>, kind: Kind, args: Args<'_>) -> Outcome {
        call.may_block &= self.timeout.is_some();
        call.wait_for(self.keys, kind, self.timeout.flatten(), args)
    }
}
