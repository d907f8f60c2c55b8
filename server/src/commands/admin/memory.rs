//! `MEMORY`.

use crate::dispatch::prelude::*;
use crate::memory;

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[container("memory", "Shows where memory goes.", &[
        data("usage", -3, usage).is(&[Flags::READ_ONLY]).keys(&[keys::at(2, Access::Inspect)])
            .doc("key [SAMPLES count]", "Estimates the bytes that a key takes."),
        server("stats", 2, stats)
            .doc("", "Returns the memory in use, by purpose."),
        server("doctor", 2, doctor).is(&[Flags::SKIP_CONFIRM])
            .doc("", "Says whether anything about memory looks wrong."),
        server("malloc-stats", 2, malloc_stats).is(&[Flags::SKIP_CONFIRM])
            .doc("", "Returns the allocator's figures."),
        server("purge", 2, |session, _| session.ok()).is(&[Flags::SKIP_CONFIRM])
            .doc("", "Answers OK: the allocator returns unused pages by itself, within seconds."),
        help(),
    ])],
};

fn usage(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    /// A key's share of the table.
    const SLOT: usize = 15;
    let mut options = Options(&args[3..]);
    while let Some(option) = options.keyword() {
        // The sample's size is fixed, so the option is only checked.
        if &*option != "samples" || options.value()?.int()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    match call.db.inspect(args[2]) {
        Some(entry) => call.reply.int(entry.memory_usage().next_multiple_of(16) + SLOT),
        None => call.reply.null(),
    }
    Ok(())
}

fn stats(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (breakdown, engine, reply) =
        (session.engine.memory_breakdown(), &*session.engine, &mut *session.reply);
    let (keys, [allocated, active, resident]) =
        (engine.keyspace.key_count(), memory::allocator_statistics());
    let net = breakdown.used.saturating_sub(breakdown.at_start);
    let sizes = [
        ("peak.allocated", breakdown.peak),
        ("total.allocated", breakdown.used),
        ("startup.allocated", breakdown.at_start),
        ("replication.backlog", breakdown.backlog),
        ("clients.slaves", breakdown.for_replicas),
        ("clients.normal", breakdown.clients),
        ("overhead.total", breakdown.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", net.checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", breakdown.dataset()),
        ("allocator.allocated", allocated),
        ("allocator.active", active),
        ("allocator.resident", resident),
    ];
    let databases: Vec<_> =
        engine.keyspace.indexes().filter(|&db| engine.keyspace.census(db).keys > 0).collect();
    reply.map(sizes.len() + databases.len() + 3);
    sizes.iter().for_each(|(name, size)| reply.field(name).int(*size));
    for db in databases {
        reply.field(&format!("db.{db}")).map(2);
        reply.field("overhead.hashtable.main").int(engine.keyspace.overhead(db));
        // Expiries have no table of their own.
        reply.field("overhead.hashtable.expires").int(0);
    }
    let ratio = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
    reply.field("dataset.percentage").double(100.0 * ratio(breakdown.dataset(), net));
    reply.field("peak.percentage").double(100.0 * ratio(breakdown.used, breakdown.peak));
    reply.field("fragmentation").double(ratio(memory::resident(), breakdown.used));
    Ok(())
}

fn doctor(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    /// Ratios mean little below this.
    const NOTICEABLE: usize = 16 << 20;
    let (breakdown, [allocated, active, _]) =
        (session.engine.memory_breakdown(), memory::allocator_statistics());
    let exceeds = |large: usize, small: usize| large > small + small / 2 + NOTICEABLE;
    let findings = [
        (
            exceeds(breakdown.peak, breakdown.used),
            "Memory use was once over 150% of what it is now.",
        ),
        (
            exceeds(active, allocated),
            "Many pages are only partly used, as after deleting scattered keys. New keys will fill them.",
        ),
        (
            exceeds(breakdown.clients, breakdown.dataset() / 4),
            "Clients' buffers are large. CLIENT LIST shows whose.",
        ),
        (
            breakdown.for_replicas > NOTICEABLE,
            "A replica is far behind, and the stream is being held for it.",
        ),
    ];
    let found: Vec<_> =
        findings.iter().filter(|(applies, _)| *applies).map(|(_, text)| *text).collect();
    session.reply.verbatim(if found.is_empty() {
        "Nothing about memory looks wrong.\n".into()
    } else {
        found.join("\n") + "\n"
    });
    Ok(())
}

fn malloc_stats(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let [allocated, active, resident] = memory::allocator_statistics();
    session.reply.verbatim(format!(
        "jemalloc\nAllocated: {allocated}, active: {active}, resident: {resident}\n"
    ));
    Ok(())
}
