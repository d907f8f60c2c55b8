//! Publishing and subscribing.

use picket_daemon::glob;
use picket_daemon::pubsub::Kind;

use crate::client::Peer;
use crate::dispatch::prelude::*;

const SUBSCRIPTION: &[Flags] = &[
    Flags::PUBSUB,
    Flags::NO_SCRIPT,
    Flags::LOADING,
    Flags::STALE,
    Flags::SUBSCRIBED,
    Flags::PUSHES,
    Flags::SKIP_CONFIRM,
];
const PUBLICATION: &[Flags] =
    &[Flags::PUBSUB, Flags::LOADING, Flags::STALE, Flags::FAST, Flags::MAY_REPLICATE];
const QUERY: &[Flags] = &[Flags::PUBSUB, Flags::LOADING, Flags::STALE];

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "pubsub",
    category: Categories::empty(),
    commands: &[
        server("subscribe", -2, |session, args| subscribe(session, args, Kind::Channel)).is(SUBSCRIPTION)
            .doc("channel [channel ...]", "Listens to channels."),
        server("psubscribe", -2, |session, args| subscribe(session, args, Kind::Pattern)).is(SUBSCRIPTION)
            .doc("pattern [pattern ...]", "Listens to the channels that match patterns."),
        server("ssubscribe", -2, |session, args| subscribe(session, args, Kind::Shard)).is(SUBSCRIPTION)
            .doc("shardchannel [shardchannel ...]", "Listens to shard channels."),
        server("unsubscribe", -1, |session, args| unsubscribe(session, args, Kind::Channel)).is(SUBSCRIPTION)
            .doc("[channel [channel ...]]", "Stops listening to some or all channels."),
        server("punsubscribe", -1, |session, args| unsubscribe(session, args, Kind::Pattern)).is(SUBSCRIPTION)
            .doc("[pattern [pattern ...]]", "Stops listening to some or all patterns."),
        server("sunsubscribe", -1, |session, args| unsubscribe(session, args, Kind::Shard)).is(SUBSCRIPTION)
            .doc("[shardchannel [shardchannel ...]]", "Stops listening to some or all shard channels."),
        server("publish", 3, publish).is(PUBLICATION)
            .doc("channel message", "Sends a message to a channel's subscribers, on replicas too."),
        server("spublish", 3, spublish).is(PUBLICATION)
            .doc("shardchannel message", "Sends a message to a shard channel's subscribers."),
        container("pubsub", "Shows who listens to what.", &[
            server("channels", -2, |session, args| channels(session, args, Kind::Channel)).is(QUERY)
                .doc("[pattern]", "Returns the channels that have subscribers."),
            server("shardchannels", -2, |session, args| channels(session, args, Kind::Shard)).is(QUERY)
                .doc("[pattern]", "Returns the shard channels that have subscribers."),
            server("numsub", -2, |session, args| numsub(session, args, Kind::Channel)).is(QUERY)
                .doc("[channel [channel ...]]", "Counts the subscribers of each channel."),
            server("shardnumsub", -2, |session, args| numsub(session, args, Kind::Shard)).is(QUERY)
                .doc("[shardchannel [shardchannel ...]]", "Counts the subscribers of each shard channel."),
            server("numpat", 2, numpat).is(QUERY)
                .doc("", "Counts the patterns that have subscribers."),
            help(),
        ]).is(&[Flags::SKIP_CONFIRM]),
    ],
};

fn subscribe(session: &mut Session<'_>, args: Args<'_>, kind: Kind) -> Outcome {
    let client = session.client();
    if client.peer != Peer::Normal || client.closing.is_some() {
        return Err(Error::new("this connection cannot take messages"));
    }
    client.is_subscriber = true;
    session.engine.pubsub.subscribe(session.id, kind, &args[1..], session.reply);
    Ok(())
}

fn unsubscribe(session: &mut Session<'_>, args: Args<'_>, kind: Kind) -> Outcome {
    session.engine.pubsub.unsubscribe(session.id, kind, &args[1..], session.reply);
    session.client().is_subscriber = session.engine.pubsub.is_subscriber(session.id);
    Ok(())
}

fn publish(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.reply.int(session.engine.publish(args[1], args[2]));
    session.replicate(args);
    Ok(())
}

fn spublish(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    session.reply.int(session.engine.publish_to_shard(args[1], args[2]));
    session.replicate(args);
    Ok(())
}

fn channels(session: &mut Session<'_>, args: Args<'_>, kind: Kind) -> Outcome {
    let pattern = match args {
        [_, _] => b"*",
        [_, _, pattern] => *pattern,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let names = session.engine.pubsub.names(kind).filter(|name| glob::matches(pattern, name));
    session.reply.bulks(names.collect::<Vec<_>>());
    Ok(())
}

fn numsub(session: &mut Session<'_>, args: Args<'_>, kind: Kind) -> Outcome {
    session.reply.array((args.len() - 2) * 2);
    for name in &args[2..] {
        session.reply.bulk(name);
        session.reply.int(session.engine.pubsub.subscriber_count(kind, name));
    }
    Ok(())
}

fn numpat(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.int(session.engine.pubsub.names(Kind::Pattern).len());
    Ok(())
}
