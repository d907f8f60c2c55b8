//! Transactions.

use picket_daemon::acl::Context;

use crate::client::Transaction;
use crate::dispatch::prelude::*;
use crate::engine::Nesting;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "transactions",
    category: Categories::TRANSACTION,
    commands: &[
        server("multi", 1, multi).is(&[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST, Flags::ALLOW_BUSY, Flags::IMMEDIATE, Flags::SKIP_CONFIRM])
            .doc("", "Starts a transaction."),
        server("exec", 1, exec).is(&[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::SKIP_SLOWLOG, Flags::IMMEDIATE, Flags::RUNS_QUEUE, Flags::SKIP_CONFIRM])
            .doc("", "Runs the queued commands as one."),
        server("discard", 1, discard).is(&[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST, Flags::ALLOW_BUSY, Flags::IMMEDIATE, Flags::SKIP_CONFIRM])
            .doc("", "Drops the queued commands."),
        server("watch", -2, watch).is(&[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST, Flags::ALLOW_BUSY, Flags::IMMEDIATE, Flags::SKIP_CONFIRM]).keys(&[keys::from(1, Access::Inspect)])
            .doc("key [key ...]", "Makes the next transaction fail if any of the keys changes."),
        server("unwatch", 1, unwatch).is(&[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST, Flags::ALLOW_BUSY, Flags::SKIP_CONFIRM])
            .doc("", "Forgets all watched keys."),
    ],
};

fn multi(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    if session.client().transaction.is_some() {
        return Err(Error::new("MULTI calls can not be nested"));
    }
    session.client().transaction = Some(Transaction::default());
    session.reply.ok();
    Ok(())
}

fn exec(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let Session { engine, id, reply, .. } = session;
    if engine.clients[*id].transaction.is_none() {
        return Err(Error::new("EXEC without MULTI"));
    }
    // Each queued command asks for its own confirmation. Whether the watched keys have changed is
    // data too, whichever way the answer goes.
    engine.clients[*id].has_seen_data |= engine.config.is_quorum && engine.watches.has_any(*id);
    let is_stale = engine.watched_key_changed(*id);
    let transaction = engine.end_transaction(*id).unwrap_or_default();
    if transaction.has_failed {
        return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
    }
    if is_stale {
        reply.null_array();
        return Ok(());
    }
    reply.array(transaction.queue.len());
    let was_confirming = engine.is_confirming();
    for (command, args) in &transaction.queue {
        let args: picket_resp::Args<'_> = args.iter().map(Vec::as_slice).collect();
        // An earlier command of the transaction may have made a voter a replica.
        let is_too_late = was_confirming && !engine.is_confirming() && command.has(Flags::WRITE);
        let admitted = if is_too_late { engine.check_writable() } else { Ok(()) };
        match admitted.and_then(|()| engine.check_access(*id, command, &args, Context::Transaction))
        {
            Ok(()) => _ = engine.execute(*id, command, &args, None, reply, Nesting::Transaction),
            Err(error) => engine.write_error(&error, reply),
        }
    }
    Ok(())
}

fn discard(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    if session.client().transaction.is_none() {
        return Err(Error::new("DISCARD without MULTI"));
    }
    session.engine.end_transaction(session.id);
    session.reply.ok();
    Ok(())
}

fn watch(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if session.client().transaction.is_some() {
        return Err(Error::new("WATCH inside MULTI is not allowed"));
    }
    args[1..].iter().for_each(|key| session.engine.watch(session.id, key));
    session.reply.ok();
    Ok(())
}

fn unwatch(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.engine.watches.forget(session.id);
    session.reply.ok();
    Ok(())
}
