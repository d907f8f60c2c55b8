//! Sorted sets.

mod combine;
mod members;
mod pop;
mod range;

use picket_store::End;

use self::combine::Operation;
pub(crate) use self::members::zadd;
use self::range::By;
use crate::handler::keys::KeySpec;
use crate::handler::prelude::*;

const READ: &[KeySpec] = &[keys::at(1, Access::Read)];
const TRIMMED: &[KeySpec] = &[keys::at(1, Access::Delete)];
const POPPED: &[KeySpec] = &[keys::at(1, Access::ReadDelete)];
const AWAITED: &[KeySpec] = &[keys::range(1, -2, 1, Access::ReadDelete)];
const COMBINED: &[KeySpec] = &[keys::counted(1, Access::Read)];
const STORED: &[KeySpec] = &[keys::at(1, Access::Overwrite), keys::counted(2, Access::Read)];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "sorted-set",
    category: Categories::SORTEDSET,
    commands: &[
        data("zadd", -4, zadd).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::Update)]).member(3)
            .doc("key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]", "Adds members, or changes their scores."),
        data("zincrby", 4, members::zincrby).is(&[Flags::WRITE, Flags::DENY_OOM, Flags::FAST]).keys(&[keys::at(1, Access::ReadUpdate)]).member(3)
            .doc("key increment member", "Adds to a member's score."),
        data("zrem", -3, members::zrem).is(&[Flags::WRITE, Flags::FAST]).keys(TRIMMED).member(2)
            .doc("key member [member ...]", "Removes members."),
        data("zcard", 2, members::zcard).is(&[Flags::READ_ONLY, Flags::FAST]).keys(&[keys::at(1, Access::Inspect)])
            .doc("key", "Returns the number of members."),
        data("zscore", 3, members::zscore).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ).member(2)
            .doc("key member", "Returns a member's score."),
        data("zmscore", -3, members::zmscore).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ).member(2)
            .doc("key member [member ...]", "Returns several members' scores."),
        data("zrank", -3, |call, args| members::rank(call, args, End::Front)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ).member(2)
            .doc("key member [WITHSCORE]", "Returns a member's place from the lowest."),
        data("zrevrank", -3, |call, args| members::rank(call, args, End::Back)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ).member(2)
            .doc("key member [WITHSCORE]", "Returns a member's place from the highest."),
        data("zrandmember", -2, members::zrandmember).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key [count [WITHSCORES]]", "Returns random members, with repeats if the count is negative."),
        data("zscan", -3, members::zscan).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key cursor [MATCH pattern] [COUNT count]", "Returns members and scores a page at a time."),
        data("zrange", -4, |call, args| range::list(call, args, None)).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]", "Returns a range of members."),
        data("zrevrange", -4, |call, args| range::list(call, args, Some((By::Rank, End::Back)))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key start stop [WITHSCORES]", "ZRANGE with REV."),
        data("zrangebyscore", -4, |call, args| range::list(call, args, Some((By::Score, End::Front)))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key min max [WITHSCORES] [LIMIT offset count]", "ZRANGE with BYSCORE."),
        data("zrevrangebyscore", -4, |call, args| range::list(call, args, Some((By::Score, End::Back)))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key max min [WITHSCORES] [LIMIT offset count]", "ZRANGE with BYSCORE and REV."),
        data("zrangebylex", -4, |call, args| range::list(call, args, Some((By::Member, End::Front)))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key min max [LIMIT offset count]", "ZRANGE with BYLEX."),
        data("zrevrangebylex", -4, |call, args| range::list(call, args, Some((By::Member, End::Back)))).is(&[Flags::READ_ONLY]).keys(READ)
            .doc("key max min [LIMIT offset count]", "ZRANGE with BYLEX and REV."),
        data("zrangestore", -5, range::store).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(&[keys::at(1, Access::Overwrite), keys::at(2, Access::Read)])
            .doc("dst src min max [BYSCORE | BYLEX] [REV] [LIMIT offset count]", "Stores the result of ZRANGE."),
        data("zcount", 4, |call, args| range::count(call, args, By::Score)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key min max", "Counts the members between two scores."),
        data("zlexcount", 4, |call, args| range::count(call, args, By::Member)).is(&[Flags::READ_ONLY, Flags::FAST]).keys(READ)
            .doc("key min max", "Counts the members between two strings."),
        data("zremrangebyrank", 4, |call, args| range::remove(call, args, By::Rank)).is(&[Flags::WRITE]).keys(TRIMMED)
            .doc("key start stop", "Removes the members between two places."),
        data("zremrangebyscore", 4, |call, args| range::remove(call, args, By::Score)).is(&[Flags::WRITE]).keys(TRIMMED)
            .doc("key min max", "Removes the members between two scores."),
        data("zremrangebylex", 4, |call, args| range::remove(call, args, By::Member)).is(&[Flags::WRITE]).keys(TRIMMED)
            .doc("key min max", "Removes the members between two strings."),
        data("zpopmin", -2, |call, args| pop::pop(call, args, End::Front)).is(&[Flags::WRITE, Flags::FAST]).keys(POPPED)
            .doc("key [count]", "Removes and returns the lowest members."),
        data("zpopmax", -2, |call, args| pop::pop(call, args, End::Back)).is(&[Flags::WRITE, Flags::FAST]).keys(POPPED)
            .doc("key [count]", "Removes and returns the highest members."),
        data("zmpop", -4, |call, args| pop::zmpop(call, args, false)).is(&[Flags::WRITE]).keys(&[keys::counted(1, Access::ReadDelete)])
            .doc("numkeys key [key ...] <MIN | MAX> [COUNT count]", "Pops from the first sorted set that has members."),
        data("bzpopmin", -3, |call, args| pop::blocking_pop(call, args, End::Front)).is(&[Flags::WRITE, Flags::FAST, Flags::BLOCKING]).keys(AWAITED)
            .doc("key [key ...] timeout", "ZPOPMIN from the first sorted set that has a member, waiting for one."),
        data("bzpopmax", -3, |call, args| pop::blocking_pop(call, args, End::Back)).is(&[Flags::WRITE, Flags::FAST, Flags::BLOCKING]).keys(AWAITED)
            .doc("key [key ...] timeout", "ZPOPMAX from the first sorted set that has a member, waiting for one."),
        data("bzmpop", -5, |call, args| pop::zmpop(call, args, true)).is(&[Flags::WRITE, Flags::BLOCKING]).keys(&[keys::counted(2, Access::ReadDelete)])
            .doc("timeout numkeys key [key ...] <MIN | MAX> [COUNT count]", "ZMPOP, waiting for a member."),
        data("zunion", -3, |call, args| combine::list(call, args, Operation::Union)).is(&[Flags::READ_ONLY]).keys(COMBINED)
            .doc("numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]", "Returns the members that any of the sets has."),
        data("zinter", -3, |call, args| combine::list(call, args, Operation::Intersection)).is(&[Flags::READ_ONLY]).keys(COMBINED)
            .doc("numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]", "Returns the members that all the sets have."),
        data("zdiff", -3, |call, args| combine::list(call, args, Operation::Difference)).is(&[Flags::READ_ONLY]).keys(COMBINED)
            .doc("numkeys key [key ...] [WITHSCORES]", "Returns the members that only the first set has."),
        data("zunionstore", -4, |call, args| combine::store(call, args, Operation::Union)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(STORED)
            .doc("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>]", "Stores the result of ZUNION."),
        data("zinterstore", -4, |call, args| combine::store(call, args, Operation::Intersection)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(STORED)
            .doc("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>]", "Stores the result of ZINTER."),
        data("zdiffstore", -4, |call, args| combine::store(call, args, Operation::Difference)).is(&[Flags::WRITE, Flags::DENY_OOM]).keys(STORED)
            .doc("destination numkeys key [key ...]", "Stores the result of ZDIFF."),
        data("zintercard", -3, combine::zintercard).is(&[Flags::READ_ONLY]).keys(COMBINED)
            .doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all the sets have."),
    ],
};

/// Writes `len` members, each with its score if that is wanted.
fn write_members(
    reply: &mut Reply,
    len: usize,
    members: impl Iterator<Item = (impl AsRef<[u8]>, f64)>,
    with_scores: bool,
) {
    reply.pairs(len, with_scores);
    for (member, score) in members {
        reply.pair(with_scores);
        reply.bulk(member);
        if with_scores {
            reply.double(score);
        }
    }
}
