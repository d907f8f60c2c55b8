//! Commands on ranges. Whatever a range is given by, it is first turned into ranks.

use std::ops::Range;

use picket_resp::number::parse_f64;
use picket_store::{End, SortedSet};

use super::write_members;
use crate::handler::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Member,
}

/// A point between members.
#[derive(Clone, Copy)]
enum Cut<'a> {
    First,
    Last,
    Score(Side, f64),
    Member(Side, &'a [u8]),
}

/// Where a cut lies from the members that are equal to its value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Before,
    After,
}

impl<'a> Cut<'a> {
    fn parse(arg: &'a [u8], by: By, is_upper: bool) -> Outcome<Self> {
        let (is_exclusive, rest) = arg.strip_prefix(b"(").map_or((false, arg), |rest| (true, rest));
        let side = if is_upper == is_exclusive { Side::Before } else { Side::After };
        match (by, arg) {
            (By::Member, b"-") => Ok(Self::First),
            (By::Member, b"+") => Ok(Self::Last),
            (By::Member, [b'(' | b'[', member @ ..]) => Ok(Self::Member(side, member)),
            (By::Member, _) => Err(Error::new("min or max not valid string range item")),
            _ => {
                // A bound, unlike a score, may overflow or be empty.
                let lenient = || {
                    str::from_utf8(rest).ok()?.parse().ok().filter(|score: &f64| !score.is_nan())
                };
                let score = parse_f64(rest).or_else(lenient).or(rest.is_empty().then_some(0.0));
                Ok(Self::Score(side, score.ok_or_else(|| Error::new("min or max is not a float"))?))
            }
        }
    }

    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Self::First => 0,
            Self::Last => set.len(),
            Self::Score(side, cut) => {
                set.partition_point(|_, score| score < cut || (side == Side::After && score == cut))
            }
            Self::Member(side, cut) => set.partition_point(|member, _| {
                member < cut || (side == Side::After && member == cut)
            }),
        }
    }
}

enum Bounds<'a> {
    Indexes(i64, i64),
    Between(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    /// From the back, indexes count from the highest, and other bounds come highest first.
    fn parse(first: &'a [u8], second: &'a [u8], by: By, from: End) -> Outcome<Self> {
        let (lower, upper) = if from == End::Front { (first, second) } else { (second, first) };
        Ok(match by {
            By::Rank => Self::Indexes(first.int()?, second.int()?),
            _ => Self::Between(Cut::parse(lower, by, false)?, Cut::parse(upper, by, true)?),
        })
    }

    fn ranks(&self, set: &SortedSet, from: End) -> Range<usize> {
        match *self {
            Self::Indexes(start, stop) => {
                within(0..set.len(), args::index_range(start, stop, set.len()), from)
            }
            Self::Between(lower, upper) => {
                let start = lower.rank(set);
                start..upper.rank(set).max(start)
            }
        }
    }

    /// Whether a replica might find other ranks. Members of different scores are not in the order
    /// of their bytes, so where a search among them ends depends on how the set is held.
    fn are_ambiguous(&self, set: &SortedSet) -> bool {
        let score_at =
            |end: End| set.range(end.nearest(1, set.len()), end).next().map(|(_, score)| score);
        matches!(self, Self::Between(Cut::Member(..), _) | Self::Between(_, Cut::Member(..)))
            && score_at(End::Front) != score_at(End::Back)
    }
}

/// The ranks of `part` of `whole`, counting from one end.
fn within(whole: Range<usize>, part: Range<usize>, from: End) -> Range<usize> {
    let (start, end) = (part.start.min(whole.len()), part.end.min(whole.len()));
    match from {
        End::Front => whole.start + start..whole.start + end,
        End::Back => whole.end - end..whole.end - start,
    }
}

/// The `start` and `stop` with which a command names these ranks, unless there are none.
fn as_indexes(ranks: &Range<usize>) -> Option<[Digits; 2]> {
    (!ranks.is_empty()).then(|| [ranks.start, ranks.end - 1].map(Digits::of))
}

struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    limit: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `args` starts with the bounds. The older commands imply what `ZRANGE` takes as options.
    fn parse(args: Args<'a>, implied: Option<(By, End)>, is_stored: bool) -> Outcome<Self> {
        let (mut by, mut from) = implied.unzip();
        let (mut offset, mut count, mut with_scores, mut options) =
            (0, -1, false, Options(&args[2..]));
        while let Some(option) = options.keyword() {
            match &*option {
                "withscores" if !is_stored => with_scores = true,
                "limit" if options.0.len() >= 2 => {
                    (offset, count) = (options.value()?.int()?, options.value()?.int()?)
                }
                "rev" if from.is_none() => from = Some(End::Back),
                "byscore" if by.is_none() => by = Some(By::Score),
                "bylex" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        if count != -1 && by == By::Rank {
            return Err(Error::new(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if with_scores && by == By::Member {
            return Err(Error::new(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        // A negative offset takes nothing, and a negative count takes all.
        let offset = if by == By::Rank { 0 } else { usize::try_from(offset).unwrap_or(usize::MAX) };
        let limit = offset..offset.saturating_add(usize::try_from(count).unwrap_or(usize::MAX));
        Ok(Self { bounds: Bounds::parse(args[0], args[1], by, from)?, from, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        within(self.bounds.ranks(set, self.from), self.limit.clone(), self.from)
    }
}

pub(super) fn list(call: &mut Call<'_>, args: Args<'_>, implied: Option<(By, End)>) -> Outcome {
    let query = Query::parse(&args[2..], implied, false)?;
    match call.db.get::<SortedSet>(args[1])?.map(|set| (set, query.ranks(set))) {
        Some((set, ranks)) => {
            write_members(call.reply, ranks.len(), set.range(ranks, query.from), query.with_scores)
        }
        None => call.reply.array(0),
    }
    Ok(())
}

pub(super) fn store(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let query = Query::parse(&args[3..], None, true)?;
    let mut result = SortedSet::default();
    if let Some(source) = call.db.get::<SortedSet>(args[2])? {
        let ranks = query.ranks(source);
        result = SortedSet::of(source.range(ranks.clone(), End::Front), call.tuning);
        if query.bounds.are_ambiguous(source) {
            if let Some([start, stop]) = as_indexes(&ranks) {
                call.rewrite.replace(&[b"ZRANGESTORE", args[1], args[2], &start, &stop]);
            } else if call.db.key(args[1]).exists() {
                call.rewrite.replace(&[b"DEL", args[1]]);
            }
        }
    }
    call.reply.int(result.len());
    call.db.store(args[1], result, Class::SortedSet.event("zrangestore"));
    Ok(())
}

pub(super) fn count(call: &mut Call<'_>, args: Args<'_>, by: By) -> Outcome {
    let bounds = Bounds::parse(args[2], args[3], by, End::Front)?;
    call.reply.int(call.db.get(args[1])?.map_or(0, |set| bounds.ranks(set, End::Front).len()));
    Ok(())
}

pub(super) fn remove(call: &mut Call<'_>, args: Args<'_>, by: By) -> Outcome {
    let bounds = Bounds::parse(args[2], args[3], by, End::Front)?;
    let mut set = call.db.edit_or_create::<SortedSet>(args[1])?;
    let ranks = bounds.ranks(&set, End::Front);
    if bounds.are_ambiguous(&set)
        && let Some([start, stop]) = as_indexes(&ranks)
    {
        call.rewrite.replace(&[b"ZREMRANGEBYRANK", args[1], &start, &stop]);
    }
    set.remove_range(ranks.clone());
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Member => "zremrangebylex",
    };
    set.changed_by(ranks.len(), Class::SortedSet.event(event));
    call.reply.int(ranks.len());
    Ok(())
}
