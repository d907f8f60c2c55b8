//! Places, kept in sorted sets.

mod search;

use picket_store::SortedSet;
use picket_store::geo::Point;

use crate::geo::search::{Form, search, stored_by_option};
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;

const READ: &[KeySpec] = &[keys::at(1, Access::Read)];
const READ_OR_STORED: &[KeySpec] = &[keys::at(1, Access::Read), stored_by_option()];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "geo",
    category: Categories::GEO,
    commands: &[
        data("geoadd", -5, geoadd).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Update)])
            .doc("key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]", "Adds places."),
        data("geopos", -2, geopos).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key [member [member ...]]", "Returns places' coordinates."),
        data("geohash", -2, geohash).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key [member [member ...]]", "Returns places' geohashes."),
        data("geodist", -4, geodist).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key member1 member2 [M | KM | FT | MI]", "Returns the distance between two places."),
        data("geosearch", -7, |call, args| search(call, args, Form::Search, false)).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius unit | BYBOX width height unit> [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]", "Returns the places in a circle or box."),
        data("geosearchstore", -8, |call, args| search(call, args, Form::Search, true)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Overwrite), keys::at(2, Access::Read)])
            .doc("destination source <FROMMEMBER member | FROMLONLAT longitude latitude> <BYRADIUS radius unit | BYBOX width height unit> [ASC | DESC] [COUNT count [ANY]] [STOREDIST]", "Stores the result of GEOSEARCH."),
        data("georadius", -6, |call, args| search(call, args, Form::AroundPoint, true)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(READ_OR_STORED)
            .doc("key longitude latitude radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "The older form of GEOSEARCH around a point."),
        data("georadius_ro", -6, |call, args| search(call, args, Form::AroundPoint, false)).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key longitude latitude radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "GEORADIUS without STORE."),
        data("georadiusbymember", -5, |call, args| search(call, args, Form::AroundMember, true)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(READ_OR_STORED)
            .doc("key member radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]", "The older form of GEOSEARCH around a member."),
        data("georadiusbymember_ro", -5, |call, args| search(call, args, Form::AroundMember, false)).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key member radius unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC | DESC]", "GEORADIUSBYMEMBER without STORE."),
    ],
};

pub(crate) fn parse_point(longitude: &[u8], latitude: &[u8]) -> Outcome<Point> {
    let point = Point { longitude: longitude.float()?, latitude: latitude.float()? };
    let invalid = || {
        Error::new(format_args!(
            "invalid longitude,latitude pair {:.6},{:.6}",
            point.longitude, point.latitude
        ))
    };
    point.is_valid().then_some(point).ok_or_else(invalid)
}

/// How many metres a unit is.
pub(crate) fn parse_unit(unit: &[u8]) -> Outcome<f64> {
    match &*unit.keyword() {
        "m" => Ok(1.0),
        "km" => Ok(1000.0),
        "ft" => Ok(0.3048),
        "mi" => Ok(1609.34),
        _ => Err(Error::new("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

pub(crate) fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(
            format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes(),
        );
    }
}

fn geoadd(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let option_count =
        args[2..].iter().take_while(|word| matches!(&*word.keyword(), "nx" | "xx" | "ch")).count();
    let (head, has) = (&args[..2 + option_count], |option| {
        args[2..][..option_count].iter().any(|word| word.is(option))
    });
    let (places, []) = args[head.len()..].as_chunks() else { return Err(Error::SYNTAX) };
    if has("nx") && has("xx") {
        return Err(Error::SYNTAX);
    }
    let score = |[longitude, latitude, _]: &[&[u8]; 3]| {
        Ok(Digits::of(parse_point(longitude, latitude)?.score() as u64))
    };
    let scores = places.iter().map(score).collect::<Outcome<Vec<_>>>()?;
    let pairs = scores.iter().zip(places).flat_map(|(score, [_, _, member])| [&score[..], member]);
    crate::sorted_sets::zadd(call, &head.iter().copied().chain(pairs).collect::<Vec<_>>())
}

/// Writes something about each member's place, or `missing`.
fn describe(
    call: &mut Call<'_>,
    args: Args<'_>,
    missing: fn(&mut Reply),
    write: fn(&mut Reply, Point),
) -> Outcome {
    let set = call.db.get::<SortedSet>(args[1])?;
    call.reply.array(args.len() - 2);
    for member in &args[2..] {
        match set.and_then(|set| set.score(member)) {
            Some(score) => write(call.reply, Point::from_score(score)),
            None => missing(call.reply),
        }
    }
    Ok(())
}

fn geopos(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    describe(call, args, Reply::null_array, write_point)
}

fn geohash(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    describe(call, args, Reply::null, |reply, point| reply.bulk(point.geohash()))
}

fn geodist(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let unit = match &args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = call.db.get::<SortedSet>(args[1])?;
    let place = |member| set?.score(member).map(Point::from_score);
    call.reply.bulk_or_null(
        place(args[2]).zip(place(args[3])).map(|(a, b)| format!("{:.4}", a.distance(b) / unit)),
    );
    Ok(())
}
