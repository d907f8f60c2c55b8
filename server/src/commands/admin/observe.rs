//! `MONITOR`, `SLOWLOG` and `LATENCY`.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use hdrhistogram::Histogram;

use crate::client::Peer;
use crate::dispatch::prelude::*;
use crate::observe::Spike;

const SLOWLOG: &[Flags] = &[Flags::ADMIN, Flags::LOADING, Flags::STALE];
const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE];
const GRAPH_ROWS: u64 = 4;

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        server("monitor", 1, monitor).is(ADMIN).is(&[Flags::SKIP_CONFIRM])
            .doc("", "Streams every command that runs, except administrative ones."),
        container("slowlog", "Shows the commands that took long.", &[
            server("get", -2, slow_commands).is(SLOWLOG)
                .doc("[count]", "Returns the newest entries: 10, or all for -1."),
            server("len", 2, slow_count).is(SLOWLOG)
                .doc("", "Returns the number of entries."),
            server("reset", 2, slow_reset).is(SLOWLOG)
                .doc("", "Deletes the entries."),
            help(),
        ]).is(&[Flags::SKIP_CONFIRM]),
        container("latency", "Shows what held the server up.", &[
            server("latest", 2, latest).is(ADMIN)
                .doc("", "Returns each event's latest and worst delay."),
            server("history", 3, history).is(ADMIN)
                .doc("event", "Returns an event's recent delays."),
            server("graph", 3, graph).is(ADMIN)
                .doc("event", "Draws an event's recent delays."),
            server("doctor", 2, doctor).is(ADMIN)
                .doc("", "Sums the delays up, with advice."),
            server("reset", -2, reset).is(ADMIN)
                .doc("[event [event ...]]", "Forgets the delays of some events, or of all."),
            server("histogram", -2, histograms).is(ADMIN)
                .doc("[command [command ...]]", "Returns how long commands took, as cumulative counts."),
            help(),
        ]).is(&[Flags::SKIP_CONFIRM]),
    ],
};

fn monitor(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    if !session.may_block() {
        return Err(Error::new("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let client = session.client();
    // As in Redis, asking again gets no reply.
    if client.peer == Peer::Normal && !std::mem::replace(&mut client.is_monitor, true) {
        session.engine.observers.monitors.push(session.id);
        session.reply.ok();
    }
    Ok(())
}

fn slow_commands(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let count = match &args[2..] {
        [] => 10,
        [count] => count.int_or(-1..=i64::MAX, "count should be greater than or equal to -1")?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let count = usize::try_from(count).unwrap_or(usize::MAX);
    session.engine.observers.slow_log.write_newest(count, session.reply);
    Ok(())
}

fn slow_count(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.int(session.engine.observers.slow_log.len());
    Ok(())
}

fn slow_reset(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.engine.observers.slow_log.keep_newest(0);
    session.ok()
}

fn latest(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (spikes, reply) = (&session.engine.observers.spikes, &mut *session.reply);
    reply.array(spikes.len());
    for (event, series) in spikes {
        let last = series.samples[series.samples.len() - 1];
        reply.array(4);
        reply.bulk(event);
        reply.int(last.second);
        reply.int(last.millis);
        reply.int(series.worst);
    }
    Ok(())
}

fn history(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let series = session.engine.observers.spikes.get(&*args[2].shown());
    session.reply.array(series.map_or(0, |series| series.samples.len()));
    for &Spike { second, millis } in series.iter().flat_map(|series| &series.samples) {
        session.reply.array(2);
        session.reply.int(second);
        session.reply.int(millis);
    }
    Ok(())
}

fn graph(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (event, engine) = (args[2].shown(), &*session.engine);
    let missing = || Error::new(format_args!("No samples available for event '{event}'"));
    let series = engine.observers.spikes.get(&*event).ok_or_else(missing)?;
    let delays = || series.samples.iter().map(|spike| spike.millis);
    let (high, low, worst) =
        (delays().max().unwrap_or(0), delays().min().unwrap_or(0), series.worst);
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {worst} ms)\n");
    for row in (0..GRAPH_ROWS).rev() {
        text.extend(delays().map(|delay| if delay * GRAPH_ROWS > high * row { '#' } else { ' ' }));
        text.push('\n');
    }
    let age = engine.clock.now.seconds() - series.samples[0].second;
    _ = writeln!(text, "One column for each second with a delay. The first was {age} s ago.");
    session.reply.verbatim(text);
    Ok(())
}

fn doctor(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (spikes, threshold) =
        (&session.engine.observers.spikes, session.engine.config.latency_threshold);
    let mut text = match (spikes.len(), threshold) {
        (0, 0) => {
            "Delays are not recorded. Use CONFIG SET latency-monitor-threshold <ms>.\n".into()
        }
        (0, _) => format!("Nothing has held the server up for {threshold} ms or more.\n"),
        _ => String::new(),
    };
    for (&event, series) in spikes {
        let count = series.samples.len() as u64;
        let mean = series.samples.iter().map(|spike| spike.millis).sum::<u64>() / count;
        let advice = match event {
            "command" => "SLOWLOG GET names the commands.",
            "expire-cycle" => "Lower active-expire-effort, or spread the keys' expiries.",
            "eviction-cycle" => "Lower maxmemory-eviction-tenacity.",
            "aof-write" => "The disk is slow to take writes.",
            _ => {
                "These commands do little, so the process was kept from running. Check the machine's load and swap."
            }
        };
        _ = writeln!(
            text,
            "{event}: {count} delays, mean {mean} ms, worst {} ms. {advice}",
            series.worst
        );
    }
    session.reply.verbatim(text);
    Ok(())
}

fn reset(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let spikes = &mut session.engine.observers.spikes;
    let before = spikes.len();
    spikes.retain(|event, _| args.len() > 2 && !args[2..].iter().any(|name| name.is(event)));
    session.reply.int(before - spikes.len());
    Ok(())
}

fn histograms(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let engine = &*session.engine;
    let named = super::command::chosen(&engine.names, &args[2..]).into_iter().flatten();
    let found: BTreeMap<_, _> = named
        .flat_map(|command| [command].into_iter().chain(command.children()))
        .filter_map(|command| {
            Some((&command.full_name, engine.stats.commands[command.id].durations.as_deref()?))
        })
        .collect();
    session.reply.map(found.len());
    found.into_iter().for_each(|(name, nanos)| write_histogram(nanos, session.reply.field(name)));
    Ok(())
}

/// Buckets double from 1,024 ns, and those that add nothing are left out.
fn write_histogram(nanos: &Histogram<u64>, reply: &mut Reply) {
    let buckets: Vec<_> = nanos
        .iter_log(1024, 2.0)
        .filter(|bucket| bucket.count_since_last_iteration() > 0)
        .collect();
    reply.map(2);
    reply.field("calls").int(nanos.len());
    reply.field("histogram_usec").map(buckets.len());
    let mut total = 0;
    for bucket in buckets {
        total += bucket.count_since_last_iteration();
        reply.int(bucket.value_iterated_to() / 1000);
        reply.int(total);
    }
}
