//! Choosing members at random, for `SRANDMEMBER`, `SPOP`, `HRANDFIELD` and `ZRANDMEMBER`.

use std::collections::HashSet;

use picket_store::{Random, Set, Text};
use rand::seq::IteratorRandom;

use crate::command::prelude::*;

/// A collection that members can be drawn from, each with whatever goes with it.
pub(super) trait Population<'a>: Copy {
    type Extra;
    fn size(self) -> usize;
    fn pick(self, random: &mut Random) -> Option<(Text<'a>, Self::Extra)>;
    fn members(self) -> impl Iterator<Item = (Text<'a>, Self::Extra)>;
}

impl<'a> Population<'a> for &'a Set {
    type Extra = ();

    fn size(self) -> usize {
        self.len()
    }

    fn pick(self, random: &mut Random) -> Option<(Text<'a>, ())> {
        self.random(random).map(|member| (member, ()))
    }

    fn members(self) -> impl Iterator<Item = (Text<'a>, ())> {
        self.iter().map(|member| (member, ()))
    }
}

/// Reads a count, which allows repeats if it is negative.
pub(super) fn parse_count(arg: &[u8]) -> Outcome<i64> {
    arg.int_in(-i64::MAX..=i64::MAX)
}

/// Up to `count` different members.
pub(super) fn distinct<'a, P: Population<'a>>(
    from: P,
    count: usize,
    random: &mut Random,
) -> Vec<(Text<'a>, P::Extra)> {
    // Drawing until enough differ is quick only while most draws are new.
    if count > from.size() / 3 {
        return from.members().sample(random, count.min(from.size()));
    }
    let mut seen = HashSet::new();
    std::iter::from_fn(|| from.pick(random))
        .filter(|(member, _)| seen.insert(member.to_vec()))
        .take(count)
        .collect()
}

/// Calls `write` for each member drawn, and returns how many there were.
///
/// With repeats, a small request can ask for any amount of output, so that is kept within `limit`.
pub(super) fn draw<'a, P: Population<'a>>(
    from: P,
    count: i64,
    (random, limit): (&mut Random, usize),
    reply: &mut Reply,
    write: impl Fn(&mut Reply, Text<'a>, P::Extra),
) -> Outcome<usize> {
    const SMALLEST_ELEMENT: usize = b"$0\r\n\r\n".len();
    let (start, wanted) = (reply.len(), count.unsigned_abs() as usize);
    if count >= 0 {
        return Ok(distinct(from, wanted, random)
            .into_iter()
            .map(|(member, extra)| write(reply, member, extra))
            .count());
    }
    let mut drawn = 0;
    while drawn < wanted
        && let Some((member, extra)) = from.pick(random)
    {
        if (reply.len() - start).saturating_add((wanted - drawn).saturating_mul(SMALLEST_ELEMENT))
            > limit
        {
            return Err(Error::new(
                "value is out of range, the reply would exceed proto-max-bulk-len",
            ));
        }
        write(reply, member, extra);
        drawn += 1;
    }
    Ok(drawn)
}
