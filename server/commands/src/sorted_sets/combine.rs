//! Unions, intersections and differences, of sorted sets and of plain ones.

use std::collections::{HashMap, HashSet};

use picket_store::{Db, Entry, Set, SortedSet, Text, Value, WrongType};

use super::write_members;
use crate::handler::prelude::*;
use crate::sets::{are_lookups_cheaper, parse_limit};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

/// One of the sets combined. A plain set's members have the score 1.
#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Source<'a> {
    fn of(entry: Option<&'a Entry>) -> Outcome<Self> {
        match entry.map(Entry::value) {
            None => Ok(Self::Missing),
            Some(Some(Value::Set(set))) => Ok(Self::Plain(set)),
            Some(Some(Value::SortedSet(set))) => Ok(Self::Sorted(set)),
            Some(_) => Err(WrongType.into()),
        }
    }

    fn len(self) -> usize {
        match self {
            Self::Missing => 0,
            Self::Plain(set) => set.len(),
            Self::Sorted(set) => set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Missing => None,
            Self::Plain(set) => set.contains(member).then_some(1.0),
            Self::Sorted(set) => set.score(member),
        }
    }

    fn iter(self) -> Box<dyn Iterator<Item = (Text<'a>, f64)> + 'a> {
        match self {
            Self::Missing => Box::new(std::iter::empty()),
            Self::Plain(set) => Box::new(set.iter().map(|member| (member, 1.0))),
            Self::Sorted(set) => Box::new(set.iter()),
        }
    }
}

/// Infinities that cancel, or that are weighted by zero, give 0 and not NaN.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

struct Request<'a> {
    /// Each with its weight.
    sources: Vec<(Source<'a>, f64)>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
}

/// Reads `numkeys` and the keys at `args[at..]`, and returns their sets and the options after them.
fn read_sources<'a, 'b>(
    db: &'a mut Db<'_>,
    args: Args<'b>,
    at: usize,
) -> Outcome<(Vec<(Source<'a>, f64)>, Args<'b>)> {
    let count =
        usize::try_from(args[at].int()?).ok().filter(|&count| count > 0).ok_or_else(|| {
            Error::new(format_args!(
                "at least 1 input key is needed for '{}' command",
                &*args[0].keyword()
            ))
        })?;
    let (keys, options) = args[at + 1..].split_at_checked(count).ok_or(Error::SYNTAX)?;
    let sources = db.entries(keys).into_iter().map(|entry| Ok((Source::of(entry)?, 1.0)));
    Ok((sources.collect::<Outcome<_>>()?, options))
}

impl<'a> Request<'a> {
    fn parse(
        db: &'a mut Db<'_>,
        args: Args<'_>,
        operation: Operation,
        is_stored: bool,
    ) -> Outcome<Self> {
        let (sources, options) = read_sources(db, args, 1 + usize::from(is_stored))?;
        let sum: fn(f64, f64) -> f64 = |a, b| or_zero(a + b);
        let (mut request, mut options) =
            (Self { sources, aggregate: sum, with_scores: false }, Options(options));
        let has_weights = operation != Operation::Difference;
        while let Some(option) = options.keyword() {
            match &*option {
                "weights" if has_weights && options.0.len() >= request.sources.len() => {
                    for (_, weight) in &mut request.sources {
                        *weight = options
                            .value()?
                            .float()
                            .map_err(|_| Error::new("weight value is not a float"))?;
                    }
                }
                "aggregate" if has_weights => {
                    request.aggregate = match &*options.value()?.keyword() {
                        "sum" => sum,
                        "min" => |total, score| if score < total { score } else { total },
                        "max" => |total, score| if score > total { score } else { total },
                        _ => return Err(Error::SYNTAX),
                    };
                }
                "withscores" if !is_stored => request.with_scores = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }

    /// The result, lowest first.
    fn run(mut self, operation: Operation) -> Vec<(Vec<u8>, f64)> {
        // Smallest first is the least work, and is also the order in which Redis rounds its sums.
        if operation != Operation::Difference {
            self.sources.sort_by_key(|(source, _)| source.len());
        }
        let mut result: Vec<_> = match operation {
            Operation::Union => self.union().into_iter().collect(),
            Operation::Intersection => {
                self.intersection().map(|(member, score)| (member.to_vec(), score)).collect()
            }
            Operation::Difference => self.difference(),
        };
        result.sort_unstable_by(|a, b| {
            a.1.partial_cmp(&b.1).unwrap_or(std::cmp::Ordering::Equal).then_with(|| a.0.cmp(&b.0))
        });
        result
    }

    fn union(&self) -> HashMap<Vec<u8>, f64> {
        let mut totals = HashMap::<Vec<u8>, f64>::new();
        for (source, weight) in &self.sources {
            for (member, score) in source.iter() {
                let score = or_zero(score * weight);
                match totals.get_mut(&*member) {
                    Some(total) => *total = (self.aggregate)(*total, score),
                    None => _ = totals.insert(member.to_vec(), score),
                }
            }
        }
        totals
    }

    fn intersection(&self) -> impl Iterator<Item = (Text<'a>, f64)> {
        let (smallest, weight) = self.sources[0];
        smallest.iter().filter_map(move |(member, score)| {
            let add = |total, (source, weight): &(Source<'_>, f64)| {
                Some((self.aggregate)(total, source.score(&member)? * weight))
            };
            Some((member, self.sources[1..].iter().try_fold(or_zero(score * weight), add)?))
        })
    }

    fn difference(&self) -> Vec<(Vec<u8>, f64)> {
        let (first, others) =
            (self.sources[0].0, || self.sources[1..].iter().map(|(source, _)| *source));
        let members = first.iter().map(|(member, score)| (member.to_vec(), score));
        if are_lookups_cheaper(first.len(), others().map(Source::len)) {
            return members
                .filter(|(member, _)| others().all(|other| other.score(member).is_none()))
                .collect();
        }
        let unwanted: HashSet<_> =
            others().flat_map(Source::iter).map(|(member, _)| member.to_vec()).collect();
        members.filter(|(member, _)| !unwanted.contains(member)).collect()
    }
}

pub(super) fn list(call: &mut Call<'_>, args: Args<'_>, operation: Operation) -> Outcome {
    let request = Request::parse(&mut call.db, args, operation, false)?;
    let (with_scores, result) = (request.with_scores, request.run(operation));
    write_members(call.reply, result.len(), result.into_iter(), with_scores);
    Ok(())
}

pub(super) fn store(call: &mut Call<'_>, args: Args<'_>, operation: Operation) -> Outcome {
    let result = SortedSet::of(
        Request::parse(&mut call.db, args, operation, true)?.run(operation),
        call.tuning,
    );
    let event = match operation {
        Operation::Union => "zunionstore",
        Operation::Intersection => "zinterstore",
        Operation::Difference => "zdiffstore",
    };
    call.reply.int(result.len());
    call.db.store(args[1], result, Class::SortedSet.event(event));
    Ok(())
}

pub(super) fn zintercard(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (mut sources, options) = read_sources(&mut call.db, args, 1)?;
    let limit = parse_limit(options)?;
    sources.sort_by_key(|(source, _)| source.len());
    call.reply.int(
        Request { sources, aggregate: f64::max, with_scores: false }
            .intersection()
            .take(limit)
            .count(),
    );
    Ok(())
}
