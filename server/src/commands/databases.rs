//! Commands on whole databases.

use picket_store::DbIndex;

use crate::dispatch::prelude::*;
use crate::engine::Reason;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "server",
    category: Categories::KEYSPACE,
    commands: &[
        server("dbsize", 1, dbsize).is(&[Flags::READ_ONLY, Flags::FAST])
            .doc("", "Returns the number of keys in the database."),
        server("flushdb", -1, flushdb).is(&[Flags::WRITE, Flags::DANGEROUS])
            .doc("[ASYNC | SYNC]", "Deletes all keys of the database."),
        server("flushall", -1, flushall).is(&[Flags::WRITE, Flags::DANGEROUS])
            .doc("[ASYNC | SYNC]", "Deletes all keys of all databases."),
        server("swapdb", 3, swapdb).is(&[Flags::WRITE, Flags::FAST, Flags::DANGEROUS])
            .doc("index1 index2", "Exchanges two databases."),
    ],
};

fn dbsize(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let db = session.client().db;
    session.reply.int(session.engine.keyspace.census(db).keys);
    Ok(())
}

/// Whether a flush may answer before its memory is free.
pub(super) fn is_async(session: &Session<'_>, options: Args<'_>) -> Outcome<bool> {
    match options {
        [] => Ok(session.engine.config.lazy_user_flush),
        [mode] if mode.is("async") || mode.is("sync") => Ok(mode.is("async")),
        _ => Err(Error::SYNTAX),
    }
}

fn flushdb(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (db, is_async) = (session.client().db, is_async(session, &args[1..])?);
    flush(session, args, &[db], is_async);
    Ok(())
}

fn flushall(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let is_async = is_async(session, &args[1..])?;
    let engine = &mut *session.engine;
    engine.cancel_save();
    let all: Vec<_> = engine.keyspace.indexes().collect();
    flush(session, args, &all, is_async);
    // Otherwise a restart would bring the keys back. A failure is logged.
    if !session.engine.config.save.is_empty() && !session.engine.persistence.is_replaying {
        _ = session.engine.save_within_write();
    }
    Ok(())
}

fn flush(session: &mut Session<'_>, args: Args<'_>, dbs: &[DbIndex], is_async: bool) {
    let (db, id, may_block) = (session.client().db, session.id, session.may_block());
    let engine = &mut *session.engine;
    engine.flush_databases(dbs);
    engine.stage(Some(db), args);
    let garbage = engine.keyspace.take_garbage();
    if !is_async && (!may_block || garbage.iter().map(|garbage| garbage.keys).sum::<usize>() < 1024)
    {
        drop(garbage);
        return session.reply.ok();
    }
    engine.reclaimer.take(garbage);
    // Only the caller waits for the memory to be free.
    let shared = engine.shared();
    let answer = move || {
        let mut engine = shared.lock();
        if engine.clients.find(id.serial).is_some() && engine.stop_waiting(id).is_some() {
            engine.reply_later(id, |_, reply| reply.ok());
        }
    };
    if !is_async && engine.reclaimer.afterwards(answer) {
        engine.start_waiting(id, Reason::Freeing, None);
    } else {
        session.reply.ok();
    }
}

fn swapdb(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let any = || i32::MIN.into()..=i32::MAX.into();
    let numbers = [
        args[1].int_or(any(), "invalid first DB index")?,
        args[2].int_or(any(), "invalid second DB index")?,
    ];
    let (own, engine) = (session.client().db, &mut *session.engine);
    let [Some(a), Some(b)] = numbers.map(|number| engine.keyspace.index(number)) else {
        return Err(Error::NO_SUCH_DB);
    };
    if a != b {
        engine.change_databases(&[a, b], |keyspace| keyspace.swap(a, b));
    }
    engine.stage(Some(own), args);
    session.reply.ok();
    Ok(())
}
