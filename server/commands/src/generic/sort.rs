//! `SORT`.

use picket_resp::number::parse_f64;
use picket_store::{Db, End, List, Value, WrongType};

use crate::handler::keys::{Extent, KeySpec, Start};
use crate::handler::prelude::*;

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "generic",
    category: Categories::SET.union(Categories::SORTEDSET).union(Categories::LIST),
    commands: &[
        data("sort", -2, |call, args| sort(call, args, true)).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::DANGEROUS]).keys(&[keys::at(1, Access::Read), PATTERNS, DESTINATION])
            .doc("key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA] [STORE destination]", "Sorts a list, set or sorted set."),
        data("sort_ro", -2, |call, args| sort(call, args, false)).is(&[Flags::READ_ONLY, Flags::DANGEROUS]).keys(&[keys::at(1, Access::Read), PATTERNS])
            .doc("key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]", "SORT without STORE."),
    ],
};

/// The keys that `BY` and `GET` read depend on the data, so the request names none of them.
const PATTERNS: KeySpec = KeySpec {
    start: Start::Index(2),
    extent: Extent::Custom(|_| Vec::new()),
    access: Access::Read,
};

const DESTINATION: KeySpec = KeySpec {
    start: Start::Index(2),
    extent: Extent::Custom(|args| {
        Request::parse(args, true).ok().and_then(|request| request.store).into_iter().collect()
    }),
    access: Access::Overwrite,
};

#[derive(Default)]
struct Request<'a> {
    by: Option<&'a [u8]>,
    get: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_textual: bool,
    /// Where the destination is among the arguments.
    store: Option<usize>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Outcome<Self> {
        let (mut request, mut options) = (Self::default(), Options(&args[2..]));
        while let Some(option) = options.keyword() {
            match &*option {
                order @ ("asc" | "desc") => request.is_descending = order == "desc",
                "alpha" => request.is_textual = true,
                "limit" if options.0.len() >= 2 => {
                    request.limit = Some((options.value()?.int()?, options.value()?.int()?))
                }
                "by" => request.by = Some(options.value()?),
                "get" => request.get.push(options.value()?),
                "store" if may_store => {
                    request.store = Some(options.value().map(|_| args.len() - options.0.len() - 1)?)
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(request)
    }
}

/// The option, if any, by which a `SORT` reads keys that its arguments do not name.
pub fn option_reading_any_key(args: Args<'_>) -> Option<&'static str> {
    let request = Request::parse(args, true).ok()?;
    request.by.filter(|by| by.contains(&b'*')).map(|_| "BY").or(request.get.first().map(|_| "GET"))
}

/// What a pattern gives for an element: `#` itself, `key*` a string, or `key*->field` a hash's field.
fn look_up(db: &mut Db<'_>, pattern: &[u8], element: &[u8]) -> Option<Vec<u8>> {
    if pattern == b"#" {
        return Some(element.to_vec());
    }
    let (prefix, rest) = pattern.split_at(memchr::memchr(b'*', pattern)?);
    let arrow = memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
    let key = [prefix, element, &rest[1..arrow.unwrap_or(rest.len())]].concat();
    match arrow {
        None => db.text(&key).ok()?.map(<[u8]>::to_vec),
        Some(arrow) => crate::hashes::fields(db, &key)
            .ok()??
            .get(&rest[arrow + 2..])
            .map(|field| field.value.to_vec()),
    }
}

/// The elements of a key, and whether they have an order of their own.
fn elements(db: &mut Db<'_>, key: &[u8]) -> Outcome<(Vec<Vec<u8>>, bool)> {
    let mut elements = Vec::new();
    match db.key(key).into_entry().map(|entry| entry.value()) {
        None => {}
        Some(Some(Value::List(list))) => {
            list.for_each(0..list.len(), End::Front, |element| elements.push(element.to_vec()))
        }
        Some(Some(Value::SortedSet(set))) => {
            elements.extend(set.iter().map(|(member, _)| member.to_vec()))
        }
        Some(Some(Value::Set(set))) => {
            return Ok((set.iter().map(|member| member.to_vec()).collect(), false));
        }
        Some(_) => return Err(WrongType.into()),
    }
    Ok((elements, true))
}

fn ordered(db: &mut Db<'_>, key: &[u8], request: &Request<'_>) -> Outcome<Vec<Vec<u8>>> {
    let (mut elements, has_order) = elements(db, key)?;
    if request.by.is_some_and(|by| !by.contains(&b'*')) {
        // A set's order differs between servers, and a stored result must not.
        if !has_order {
            elements.sort_unstable();
        }
        return Ok(elements);
    }
    let mut weighted = Vec::new();
    for element in elements {
        let weight = look_up(db, request.by.unwrap_or(b"#"), &element);
        // Redis reads a weight as a C string, which ends at a zero byte.
        let number = |text: &[u8]| match text.split(|&byte| byte == 0).next() {
            None | Some([]) => Some(0.0),
            Some(text) => parse_f64(text.trim_ascii_start()),
        };
        weighted.push(match weight {
            _ if request.is_textual => (0.0, weight, element),
            _ => (
                number(&weight.unwrap_or_default()).ok_or_else(|| {
                    Error::new("One or more scores can't be converted into double")
                })?,
                None,
                element,
            ),
        });
    }
    weighted.sort_unstable_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    Ok(weighted.into_iter().map(|(_, _, element)| element).collect())
}

fn sort(call: &mut Call<'_>, args: Args<'_>, may_store: bool) -> Outcome {
    let request = Request::parse(args, may_store)?;
    let mut elements = ordered(&mut call.db, args[1], &request)?;
    if request.is_descending {
        elements.reverse();
    }
    let (offset, count) = request.limit.unwrap_or((0, -1));
    let chosen = elements
        .iter()
        .skip(offset.max(0) as usize)
        .take(usize::try_from(count).unwrap_or(usize::MAX));
    let patterns = if request.get.is_empty() { &[&b"#"[..]] } else { &request.get[..] };
    let len = chosen.len() * patterns.len();
    let results = chosen.flat_map(|element| patterns.iter().map(move |pattern| (pattern, element)));
    let results = results.map(|(pattern, element)| look_up(&mut call.db, pattern, element));
    let Some(destination) = request.store else {
        call.reply.array(len);
        results.for_each(|result| call.reply.bulk_or_null(result));
        return Ok(());
    };
    let mut list = List::default();
    results.for_each(|result| list.push(End::Back, &result.unwrap_or_default(), call.tuning));
    call.db.store(args[destination], list, Class::List.event("sortstore"));
    call.reply.int(len);
    Ok(())
}
