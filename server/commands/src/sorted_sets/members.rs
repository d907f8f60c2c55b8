//! Commands on single members.

use picket_store::{Cursor, End, SortedSet};

use crate::common::sample;
use crate::common::scan::{Page, Scan, Scanned, parse_cursor};
use crate::handler::prelude::*;

/// The options of `ZADD`.
#[derive(Clone, Copy, Default)]
struct Terms {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changes: bool,
    increments: bool,
}

pub(crate) fn zadd(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (mut terms, mut rest) = (Terms::default(), &args[2..]);
    // A score is told from an option by its first byte, far more cheaply than by its name.
    while let [option @ [b'A'..=b'Z' | b'a'..=b'z', ..], later @ ..] = rest {
        *match &*option.keyword() {
            "nx" => &mut terms.only_new,
            "xx" => &mut terms.only_existing,
            "gt" => &mut terms.only_greater,
            "lt" => &mut terms.only_less,
            "ch" => &mut terms.counts_changes,
            "incr" => &mut terms.increments,
            _ => break,
        } = true;
        rest = later;
    }
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if terms.only_new && terms.only_existing {
        return Err(Error::new("XX and NX options at the same time are not compatible"));
    }
    if u8::from(terms.only_new) + u8::from(terms.only_greater) + u8::from(terms.only_less) > 1 {
        return Err(Error::new("GT, LT, and/or NX options at the same time are not compatible"));
    }
    if terms.increments && pairs.len() > 1 {
        return Err(Error::new("INCR option supports a single increment-element pair"));
    }
    add(call, args[1], pairs, terms)
}

pub(super) fn zincrby(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    add(call, args[1], &[[args[2], args[3]]], Terms { increments: true, ..Terms::default() })
}

fn add(call: &mut Call<'_>, key: &[u8], pairs: &[[&[u8]; 2]], terms: Terms) -> Outcome {
    let scores = pairs
        .iter()
        .map(|[score, _]| score.float())
        .collect::<Outcome<smallvec::SmallVec<[f64; 4]>>>()?;
    let mut set = call.db.edit_or_create::<SortedSet>(key)?;
    let (mut added, mut changed, mut result) = (0, 0, None);
    for ([_, member], given) in pairs.iter().zip(scores) {
        let old = set.score(member);
        let score = old.filter(|_| terms.increments).map_or(given, |old| old + given);
        match old {
            None if terms.only_existing => continue,
            None => added += 1,
            Some(_) if terms.only_new => continue,
            Some(_) if score.is_nan() => {
                return Err(Error::new("resulting score is not a number (NaN)"));
            }
            Some(old)
                if (terms.only_greater && score <= old) || (terms.only_less && score >= old) =>
            {
                continue;
            }
            Some(old) => changed += usize::from(score != old),
        }
        if old != Some(score) {
            set.insert(member, score, call.tuning);
        }
        result = Some(score);
    }
    set.changed_by(
        added + changed,
        Class::SortedSet.event(if terms.increments { "zincr" } else { "zadd" }),
    );
    if terms.increments {
        write_score(call.reply, result);
    } else {
        call.reply.int(added + if terms.counts_changes { changed } else { 0 });
    }
    Ok(())
}

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

pub(super) fn zrem(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut set = call.db.edit_or_create::<SortedSet>(args[1])?;
    let removed = args[2..].iter().filter(|member| set.remove(member)).count();
    set.changed_by(removed, Class::SortedSet.event("zrem"));
    call.reply.int(removed);
    Ok(())
}

pub(super) fn zcard(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(call.db.get(args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

pub(super) fn zscore(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    write_score(call.reply, call.db.get::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])));
    Ok(())
}

pub(super) fn zmscore(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let set = call.db.get::<SortedSet>(args[1])?;
    call.reply.array(args.len() - 2);
    args[2..]
        .iter()
        .for_each(|member| write_score(call.reply, set.and_then(|set| set.score(member))));
    Ok(())
}

pub(super) fn rank(call: &mut Call<'_>, args: Args<'_>, from: End) -> Outcome {
    let with_score = match &args[3..] {
        [] => false,
        [option] if option.is("withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(&args[0].keyword())),
    };
    let found = call.db.get::<SortedSet>(args[1])?.and_then(|set| {
        set.rank(args[2]).map(|(rank, score)| {
            (if from == End::Front { rank } else { set.len() - 1 - rank }, score)
        })
    });
    match (found, with_score) {
        (None, false) => call.reply.null(),
        (None, true) => call.reply.null_array(),
        (Some((rank, _)), false) => call.reply.int(rank),
        (Some((rank, score)), true) => {
            call.reply.array(2);
            call.reply.int(rank);
            call.reply.double(score);
        }
    }
    Ok(())
}

pub(super) fn zrandmember(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let request = sample::Request::parse(args, Some("withscores"), call)?;
    request.answer(call.db.get::<SortedSet>(args[1])?, call.reply, Reply::double)
}

pub(super) fn zscan(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (cursor, mut page) = (parse_cursor(args[2])?, Page::new(call.reply));
    let Some(set) = call.db.get::<SortedSet>(args[1])? else { return page.finish(Cursor::START) };
    let scan = Scan::parse(Scanned::Members, &args[3..])?;
    let next = set.scan(cursor, scan.count, |member, score| {
        if scan.matches(member) {
            page.add(member);
            page.add(&Digits::of_f64(score));
        }
    });
    page.finish(next)
}
