//! `GEOSEARCH` and its older forms.

use picket_store::geo::{Point, Shape};
use picket_store::{End, SortedSet};

use crate::geo::{parse_point, parse_unit, write_point};
use crate::handler::keys::{Extent, KeySpec, Start};
use crate::handler::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    AroundPoint,
    AroundMember,
    Search,
}

/// The value of the last `STORE` or `STOREDIST`. It is the only value among the options that can
/// have an option's name, since the others are numbers.
pub(crate) const fn stored_by_option() -> KeySpec {
    let find = |args: Args<'_>| {
        let (mut indexes, mut destination) = (5..args.len(), None);
        while indexes.any(|index| args[index].is("store") || args[index].is("storedist")) {
            destination = indexes.next();
        }
        destination.into_iter().collect()
    };
    KeySpec { start: Start::Index(5), extent: Extent::Custom(find), access: Access::Overwrite }
}

#[derive(Default)]
struct Query<'a> {
    centre: Option<Point>,
    /// With the metres in its unit.
    shape: Option<(Shape, f64)>,
    nearest: Option<End>,
    count: Option<usize>,
    takes_any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

fn parse_length(arg: &[u8], what: &str) -> Outcome<f64> {
    arg.float().map_err(|_| Error::new(format_args!("need numeric {what}")))
}

fn parse_circle(radius: &[u8], unit: &[u8]) -> Outcome<(Shape, f64)> {
    let radius = Some(parse_length(radius, "radius")?)
        .filter(|&radius| radius >= 0.0)
        .ok_or_else(|| Error::new("radius cannot be negative"))?;
    parse_unit(unit).map(|unit| (Shape::Circle { radius: radius * unit }, unit))
}

fn parse_box(width: &[u8], height: &[u8], unit: &[u8]) -> Outcome<(Shape, f64)> {
    let (width, height) = (parse_length(width, "width")?, parse_length(height, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("height or width cannot be negative"));
    }
    parse_unit(unit).map(|unit| (Shape::Box { width: width * unit, height: height * unit }, unit))
}

/// Where a member is. With no set there is nothing to find, so anywhere will do.
fn place_of(set: Option<&SortedSet>, member: &[u8]) -> Outcome<Point> {
    let score = set.map_or(Some(0.0), |set| set.score(member));
    score.map(Point::from_score).ok_or_else(|| Error::new("could not decode requested zset member"))
}

impl<'a> Query<'a> {
    fn parse(
        args: Args<'a>,
        set: Option<&SortedSet>,
        form: Form,
        may_store: bool,
    ) -> Outcome<Self> {
        let (mut query, is_search) = (Self::default(), form == Form::Search);
        let mut options = Options(match form {
            Form::AroundPoint => {
                (query.centre, query.shape) =
                    (Some(parse_point(args[2], args[3])?), Some(parse_circle(args[4], args[5])?));
                &args[6..]
            }
            Form::AroundMember => {
                (query.centre, query.shape) =
                    (Some(place_of(set, args[2])?), Some(parse_circle(args[3], args[4])?));
                &args[5..]
            }
            Form::Search => {
                query.destination = may_store.then_some(args[1]);
                &args[2 + usize::from(may_store)..]
            }
        });
        while let Some(option) = options.keyword() {
            let mut value = || options.value();
            match &*option {
                "withdist" => query.with_distance = true,
                "withhash" => query.with_hash = true,
                "withcoord" => query.with_point = true,
                "any" => query.takes_any = true,
                "asc" => query.nearest = Some(End::Front),
                "desc" => query.nearest = Some(End::Back),
                "count" => {
                    query.count = Some(
                        usize::try_from(value()?.int()?)
                            .ok()
                            .filter(|&count| count > 0)
                            .ok_or_else(|| Error::new("COUNT must be > 0"))?,
                    )
                }
                "storedist" if may_store && is_search => query.stores_distance = true,
                name @ ("store" | "storedist") if may_store && !is_search => {
                    (query.destination, query.stores_distance) =
                        (Some(value()?), name == "storedist")
                }
                "frommember" if query.centre.is_none() => {
                    query.centre = Some(place_of(set, value()?)?)
                }
                "fromlonlat" if query.centre.is_none() => {
                    query.centre = Some(parse_point(value()?, value()?)?)
                }
                "byradius" if query.shape.is_none() => {
                    query.shape = Some(parse_circle(value()?, value()?)?)
                }
                "bybox" if query.shape.is_none() => {
                    query.shape = Some(parse_box(value()?, value()?, value()?)?)
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if query.destination.is_some() && query.extras() > 0 {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(Error::new(format_args!(
                "{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        Ok(query)
    }

    fn extras(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }
}

struct Found {
    member: Vec<u8>,
    score: f64,
    /// In the query's unit.
    distance: f64,
}

fn find(
    set: &SortedSet,
    query: &Query<'_>,
    centre: Point,
    (shape, unit): (Shape, f64),
) -> Vec<Found> {
    let rank = |bound: u64| set.partition_point(|_, score| score < bound as f64);
    let candidates = shape
        .cover(centre)
        .into_iter()
        .flat_map(|scores| set.range(rank(scores.start)..rank(scores.end), End::Front));
    let inside = candidates.filter_map(|(member, score)| {
        shape.reach(centre, Point::from_score(score)).map(|metres| Found {
            member: member.to_vec(),
            score,
            distance: metres / unit,
        })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut found: Vec<_> = inside.take(if query.takes_any { count } else { usize::MAX }).collect();
    // A count means the nearest, unless any will do.
    match query.nearest.or(query.count.filter(|_| !query.takes_any).map(|_| End::Front)) {
        Some(End::Front) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(End::Back) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
        None => {}
    }
    found.truncate(count);
    found
}

pub(crate) fn search(call: &mut Call<'_>, args: Args<'_>, form: Form, may_store: bool) -> Outcome {
    let set = call.db.get::<SortedSet>(args[1 + usize::from(form == Form::Search && may_store)])?;
    let query = Query::parse(args, set, form, may_store)?;
    let lacks = |options: &str| {
        Error::new(format_args!(
            "exactly one of {options} can be specified for {}",
            args[0].shown()
        ))
    };
    let centre = query.centre.ok_or_else(|| lacks("FROMMEMBER or FROMLONLAT"))?;
    let shape = query.shape.ok_or_else(|| lacks("BYRADIUS and BYBOX"))?;
    if query.takes_any && query.count.is_none() {
        return Err(Error::new("the ANY argument requires COUNT argument"));
    }
    let found = set.map_or(Vec::new(), |set| find(set, &query, centre, shape));
    let Some(destination) = query.destination else {
        write_found(call.reply, &found, &query);
        return Ok(());
    };
    let scored = found.iter().map(|found| {
        (&found.member, if query.stores_distance { found.distance } else { found.score })
    });
    let event = Class::SortedSet.event(if form == Form::Search {
        "geosearchstore"
    } else {
        "georadiusstore"
    });
    call.db.store(destination, SortedSet::of(scored, call.tuning), event);
    call.reply.int(found.len());
    // Distances come from the platform's trigonometry, which a replica need not share.
    if query.stores_distance && !found.is_empty() {
        call.rewrite.replace(&[b"DEL", destination]);
        found.iter().for_each(|found| {
            call.rewrite.replace(&[
                b"ZADD",
                destination,
                &Digits::of_f64(found.distance),
                &found.member,
            ])
        });
    }
    Ok(())
}

fn write_found(reply: &mut Reply, found: &[Found], query: &Query<'_>) {
    reply.array(found.len());
    for Found { member, score, distance } in found {
        (query.extras() > 0).then(|| reply.array(1 + query.extras()));
        reply.bulk(member);
        query.with_distance.then(|| reply.bulk(format!("{distance:.4}")));
        query.with_hash.then(|| reply.int(*score as u64));
        query.with_point.then(|| write_point(reply, Point::from_score(*score)));
    }
}
