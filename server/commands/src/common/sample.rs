//! Choosing members at random, for `SRANDMEMBER`, `SPOP`, `HRANDFIELD` and `ZRANDMEMBER`.

use std::collections::HashSet;

use picket_store::{Random, Set, SortedSet, Text, Visible};
use rand::seq::IteratorRandom;

use crate::handler::prelude::*;

/// A collection that members can be drawn from, each with whatever goes with it.
pub(crate) trait Population<'a>: Copy {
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

impl<'a> Population<'a> for Visible<'a> {
    type Extra = Text<'a>;

    fn size(self) -> usize {
        self.count()
    }

    fn pick(self, random: &mut Random) -> Option<(Text<'a>, Text<'a>)> {
        self.random(random).map(|field| (field.name, field.value))
    }

    fn members(self) -> impl Iterator<Item = (Text<'a>, Text<'a>)> {
        self.iter().map(|field| (field.name, field.value))
    }
}

impl<'a> Population<'a> for &'a SortedSet {
    type Extra = f64;

    fn size(self) -> usize {
        self.len()
    }

    fn pick(self, random: &mut Random) -> Option<(Text<'a>, f64)> {
        self.random(random)
    }

    fn members(self) -> impl Iterator<Item = (Text<'a>, f64)> {
        self.iter()
    }
}

/// Up to `count` different members.
pub(crate) fn distinct<'a, P: Population<'a>>(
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

/// The arguments of a command that returns random members.
pub(crate) struct Request {
    /// Allows repeats if it is negative.
    count: Option<i64>,
    with_extras: bool,
    random: Random,
    /// With repeats a small request can ask for any amount of output, so that is kept within this.
    max_reply: usize,
}

impl Request {
    /// `extras` is the option that adds values or scores, if the command has one.
    pub(crate) fn parse(
        args: Args<'_>,
        extras: Option<&str>,
        call: &mut Call<'_>,
    ) -> Outcome<Self> {
        if extras.is_none() && args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let count = args.get(2).map(|count| count.int_in(-i64::MAX..=i64::MAX)).transpose()?;
        let with_extras = match args.get(3..).unwrap_or_default() {
            [] => false,
            [option] if extras.is_some_and(|extras| option.is(extras)) => true,
            _ => return Err(Error::SYNTAX),
        };
        if with_extras && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err(Error::new("value is out of range"));
        }
        Ok(Self {
            count,
            with_extras,
            random: call.db.random(),
            max_reply: call.settings.proto_max_bulk_len,
        })
    }

    pub(crate) fn answer<'a, P: Population<'a>>(
        mut self,
        from: Option<P>,
        reply: &mut Reply,
        write_extra: impl Fn(&mut Reply, P::Extra),
    ) -> Outcome {
        const SMALLEST_ELEMENT: usize = b"$0\r\n\r\n".len();
        let Some(count) = self.count else {
            reply.bulk_or_null(
                from.and_then(|from| from.pick(&mut self.random)).map(|(member, _)| member),
            );
            return Ok(());
        };
        let (start, wanted, with_extras) =
            (reply.len(), count.unsigned_abs() as usize, self.with_extras);
        let write = |reply: &mut Reply, (member, extra): (Text<'a>, P::Extra)| {
            reply.pair(with_extras);
            reply.bulk(member);
            with_extras.then(|| write_extra(reply, extra));
        };
        match from.filter(|from| from.size() > 0) {
            None => reply.array(0),
            Some(from) if count >= 0 => {
                let drawn = distinct(from, wanted, &mut self.random);
                reply.pairs(drawn.len(), with_extras);
                drawn.into_iter().for_each(|drawn| write(reply, drawn));
            }
            Some(from) => {
                reply.pairs(wanted, with_extras);
                for left in (0..wanted).rev() {
                    from.pick(&mut self.random).into_iter().for_each(|drawn| write(reply, drawn));
                    if (reply.len() - start).saturating_add(left.saturating_mul(SMALLEST_ELEMENT))
                        > self.max_reply
                    {
                        return Err(Error::new(
                            "value is out of range, the reply would exceed proto-max-bulk-len",
                        ));
                    }
                }
            }
        }
        Ok(())
    }
}
