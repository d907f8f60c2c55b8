//! Adding, removing and listing entries.

use picket_store::{Edit, End, Keep, Stream, StreamId, Tuning};

use super::{id_text, parse_id, parse_range, write_entries};
use crate::handler::prelude::*;

/// The most that one entry may hold, as in Redis, which could not load more.
const MAX_ENTRY_SIZE: usize = 1 << 30;

/// The options of `XADD` and `XTRIM`.
#[derive(Default)]
struct Trimming {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
    no_new_stream: bool,
}

impl Trimming {
    /// Reads options up to the first word that is none.
    fn parse(options: &mut Options<'_>, is_add: bool) -> Outcome<Self> {
        let mut trimming = Self::default();
        // An id, which is what usually comes first, is told apart by its first byte.
        while let [word @ [b'A'..=b'Z' | b'a'..=b'z', ..], rest @ ..] = options.0 {
            options.0 = match (&*word.keyword(), rest) {
                ("maxlen" | "minid", [_, ..]) if trimming.keep.is_some() => {
                    return Err(Error::new(
                        "syntax error, MAXLEN and MINID options at the same time are not compatible",
                    ));
                }
                (
                    strategy @ ("maxlen" | "minid"),
                    [b"~" | b"=", threshold, later @ ..] | [threshold, later @ ..],
                ) => {
                    trimming.is_approximate = rest[0] == b"~";
                    trimming.keep = Some(match strategy {
                        "maxlen" => Keep::Newest(not_negative(threshold, "MAXLEN")?),
                        _ => Keep::From(parse_id(threshold)?),
                    });
                    later
                }
                ("limit", [count, later @ ..]) => {
                    trimming.limit = Some(not_negative(count, "LIMIT")? as usize);
                    later
                }
                ("nomkstream", _) if is_add => {
                    trimming.no_new_stream = true;
                    rest
                }
                _ => break,
            };
        }
        Ok(trimming)
    }

    fn check(&self) -> Outcome {
        match self.limit {
            Some(1..) if self.keep.is_none() => Err(Error::new(
                "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            )),
            Some(_) if !self.is_approximate => {
                Err(Error::new("syntax error, LIMIT cannot be used without the special ~ option"))
            }
            _ => Ok(()),
        }
    }

    fn apply(&self, stream: &mut Edit<'_, Stream>, tuning: &Tuning) -> usize {
        let limit = match (self.limit, tuning.stream_node_max_entries) {
            (Some(0), _) => usize::MAX,
            (Some(limit), _) => limit,
            (None, 0) => 10_000,
            (None, per_node) => per_node.saturating_mul(100).min(1_000_000),
        };
        let removed =
            self.keep.map_or(0, |keep| stream.trim(keep, self.is_approximate.then_some(limit)));
        stream.changed_by(removed, Class::Stream.event("xtrim"));
        removed
    }
}

fn not_negative(arg: &[u8], option: &str) -> Outcome<u64> {
    u64::try_from(arg.int()?)
        .map_err(|_| Error::new(format_args!("The {option} argument must be >= 0.")))
}

/// The id that `XADD` was asked to use.
#[derive(Clone, Copy)]
enum Wanted {
    Any,
    InMillisecond(u64),
    Exactly(StreamId),
}

impl Wanted {
    fn parse(arg: &[u8]) -> Outcome<Self> {
        match arg {
            b"*" => Ok(Self::Any),
            [millis @ .., b'-', b'*'] if !millis.contains(&b'-') => {
                Ok(Self::InMillisecond(parse_id(millis)?.millis))
            }
            _ => parse_id(arg).map(Self::Exactly),
        }
    }

    fn resolve(self, last: StreamId, now: UnixMillis) -> Outcome<StreamId> {
        let next = last.next().ok_or_else(|| {
            Error::new("The stream has exhausted the last possible ID, unable to add more items")
        })?;
        let first_in = |millis| StreamId { millis, sequence: 0 }.max(next);
        match self {
            Self::Any => Some(first_in(now.0.max(0) as u64)),
            Self::InMillisecond(millis) => Some(first_in(millis)).filter(|id| id.millis == millis),
            Self::Exactly(id) => Some(id).filter(|&id| id > last),
        }
        .ok_or_else(|| {
            Error::new(
                "The ID specified in XADD is equal or smaller than the target stream top item",
            )
        })
    }
}

pub(super) fn xadd(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (key, now, mut options) = (args[1], call.db.now(), Options(&args[2..]));
    let trimming = Trimming::parse(&mut options, true)?;
    let wanted = options.value().ok().map(Wanted::parse).transpose()?;
    trimming.check()?;
    let words = options.0;
    let wanted = wanted
        .filter(|_| !words.is_empty() && words.len().is_multiple_of(2))
        .ok_or_else(|| Error::arity("xadd"))?;
    if matches!(wanted, Wanted::Exactly(StreamId::MIN)) {
        return Err(Error::new("The ID specified in XADD must be greater than 0-0"));
    }
    if words.iter().map(|word| word.len()).sum::<usize>() > MAX_ENTRY_SIZE {
        return Err(Error::new("Elements are too large to be stored"));
    }
    let mut stream = call.db.edit_or_create::<Stream>(key)?;
    if stream.is_new() && trimming.no_new_stream {
        call.reply.null();
        return Ok(());
    }
    let id = wanted.resolve(stream.history().last_id, now)?;
    stream.push(id, words, call.tuning);
    stream.changed(Class::Stream.event("xadd"));
    let (was_trimmed, id) = (trimming.apply(&mut stream, call.tuning) > 0, id_text(id));
    if call.rewrite.is_wanted {
        // An approximate trim depends on where nodes end, which a replica need not share.
        let exact: Args<'_> = &[b"MAXLEN", b"=", &Digits::of(stream.len())];
        call.rewrite.replace(
            &[&[&b"XADD"[..], key][..], if was_trimmed { exact } else { &[] }, &[&id], words]
                .concat(),
        );
    }
    call.reply.bulk(id);
    Ok(())
}

pub(super) fn xtrim(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut options = Options(&args[2..]);
    let trimming = Trimming::parse(&mut options, false)?;
    if !options.0.is_empty() {
        return Err(Error::SYNTAX);
    }
    if trimming.keep.is_none() && trimming.limit == Some(0) {
        return Err(Error::new("syntax error, XTRIM must be called with a trimming strategy"));
    }
    trimming.check()?;
    let mut stream = call.db.edit_or_create::<Stream>(args[1])?;
    let removed = trimming.apply(&mut stream, call.tuning);
    if removed > 0 {
        call.rewrite.replace(&[b"XTRIM", args[1], b"MAXLEN", b"=", &Digits::of(stream.len())]);
    }
    call.reply.int(removed);
    Ok(())
}

pub(super) fn xdel(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut removed = 0;
    if let Some(mut stream) = call.db.edit::<Stream>(args[1])? {
        let ids = args[2..].iter().map(|id| parse_id(id)).collect::<Outcome<Vec<_>>>()?;
        removed = ids.into_iter().filter(|&id| stream.remove(id)).count();
        stream.changed_by(removed, Class::Stream.event("xdel"));
    }
    call.reply.int(removed);
    Ok(())
}

pub(super) fn xsetid(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let too_small = |what: &str, than: &str| {
        Err(Error::new(format_args!("The {what} specified in XSETID is smaller than {than}")))
    };
    let (last_id, mut added, mut max_deleted, mut options) =
        (parse_id(args[2])?, None, StreamId::MIN, Options(&args[3..]));
    while let Some(option) = options.keyword() {
        match &*option {
            "entriesadded" => {
                added = Some(
                    u64::try_from(options.value()?.int()?)
                        .map_err(|_| Error::new("entries_added must be positive"))?,
                )
            }
            "maxdeletedid" => max_deleted = parse_id(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted {
            return too_small("ID", "the provided max_deleted_entry_id");
        }
    }
    let mut stream = call.db.edit::<Stream>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let mut history = stream.history();
    if last_id < history.max_deleted {
        return too_small("ID", "current max_deleted_entry_id");
    }
    if stream.edge(End::Back).is_some_and(|top| last_id < top.id) {
        return too_small("ID", "the target stream top item");
    }
    if added.is_some_and(|added| added < stream.len() as u64) {
        return too_small("entries_added", "the target stream length");
    }
    (history.last_id, history.added) = (last_id, added.unwrap_or(history.added));
    history.max_deleted =
        if max_deleted == StreamId::MIN { history.max_deleted } else { max_deleted };
    stream.set_history(history);
    stream.changed(Class::Stream.event("xsetid"));
    call.reply.ok();
    Ok(())
}

pub(super) fn xlen(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    call.reply.int(call.db.get(args[1])?.map_or(0, Stream::len));
    Ok(())
}

pub(super) fn range(call: &mut Call<'_>, args: Args<'_>, from: End) -> Outcome {
    let ids = if from == End::Front {
        parse_range(args[2], args[3])?
    } else {
        parse_range(args[3], args[2])?
    };
    let (mut count, mut options) = (usize::MAX, Options(&args[4..]));
    while let Some(option) = options.keyword() {
        match &*option {
            "count" => count = options.value()?.int()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    match call.db.get::<Stream>(args[1])? {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(stream) => write_entries(call.reply, stream.range(ids, from).take(count)),
    }
    Ok(())
}
