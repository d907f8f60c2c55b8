//! `PICKET`: what our sentinel says to a server that it knows to be ours.

use std::str::FromStr;

use crate::dispatch::prelude::*;

const STEERING: &[Flags] =
    &[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::NO_MULTI];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[container("picket", "Used by Picket's sentinels.", &[
        server("supervise", 2, supervise).is(STEERING)
            .doc("", "Used by Picket's sentinels: marks the connection as one's, and turns the guards on."),
        server("group", 3, group).is(STEERING)
            .doc("<group-id | NEW>", "Used by Picket's sentinels: puts a master that has no group in one."),
        server("layout", 3, layout).is(STEERING)
            .doc("layout", "Used by Picket's sentinels: leaves the addresses of the group's servers with this one."),
        server("fence", -3, fence).is(STEERING)
            .doc("epoch [group-id]", "Used by Picket's sentinels: promises an epoch, and returns the server's rank."),
        server("promote", -5, promote).is(STEERING)
            .doc("epoch <SAFE | FORCE> answer [answer ...]", "Used by Picket's sentinels: makes the server the master of an epoch."),
        help(),
    ]).is(&[Flags::SKIP_CONFIRM])],
};

pub(super) fn parse<T: FromStr>(arg: &[u8]) -> Outcome<T> {
    str::from_utf8(arg).ok().and_then(|text| text.parse().ok()).ok_or(Error::SYNTAX)
}

fn supervise(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.client().is_sentinel = true;
    session.engine.durability.member.supervise(true);
    session.engine.store_identity();
    session.ok()
}

fn group(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (wanted, engine) =
        (if args[2].is("new") { None } else { Some(parse(args[2])?) }, &mut *session.engine);
    if engine.is_starting() {
        return Err(Error::LOADING);
    }
    if !engine.replication.role.is_master() {
        return Err(Error::new("a replica takes its group from its master"));
    }
    if engine.is_paused(crate::engine::PauseScope::Writes) {
        return Err(Error::fixed("TRYAGAIN writes are paused"));
    }
    session.reply.bulk(engine.join_group(wanted).to_string());
    Ok(())
}

fn layout(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.engine.durability.member.note_layout(parse(args[2])?);
    session.engine.store_identity();
    session.ok()
}

fn fence(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (epoch, group) = (parse(args[2])?, args.get(3).map(|group| parse(group)).transpose()?);
    let engine = &mut *session.engine;
    if engine.is_starting() {
        return Err(Error::LOADING);
    }
    if !engine.config.is_quorum {
        return Err(Error::new("this server's durability is async"));
    }
    if engine
        .durability
        .member
        .identity()
        .group
        .zip(group)
        .is_some_and(|(own, wanted)| own != wanted)
    {
        return Err(Error::new("this server belongs to another group"));
    }
    session.reply.bulk(engine.fence(epoch)?.to_string());
    // If the sender gets no further, the other sentinels must know of this.
    engine.alert_sentinels(Some(session.id));
    Ok(())
}

fn promote(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let force = Some(args[3].is("force"))
        .filter(|&force| force || args[3].is("safe"))
        .ok_or(Error::SYNTAX)?;
    let answers =
        args[4..].iter().take(256).map(|answer| parse(answer)).collect::<Outcome<Vec<_>>>()?;
    let refused = |reason| Error::coded(format!("NOTPROMOTED {reason}"));
    let may_have_lost_writes =
        session.engine.promote_in(parse(args[2])?, &answers, force).map_err(refused)?;
    session.reply.status(if may_have_lost_writes { "LOSSY" } else { "OK" });
    Ok(())
}
