//! Saving, stopping and describing the server.

use picket_daemon::{PICKET_VERSION, REDIS_VERSION};

use crate::config::ShutdownOptions;
use crate::dispatch::prelude::*;
use crate::engine::{Nesting, Reason};

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        server("info", -1, crate::commands::info::info).is(&[Flags::LOADING, Flags::STALE, Flags::DANGEROUS, Flags::SKIP_CONFIRM])
            .doc("[section [section ...]]", "Returns facts and counters."),
        server("time", 1, time).is(&[Flags::LOADING, Flags::STALE, Flags::FAST, Flags::SKIP_CONFIRM])
            .doc("", "Returns the server's time."),
        server("lolwut", -1, lolwut).is(&[Flags::READ_ONLY, Flags::FAST])
            .doc("[VERSION version]", "Returns a small picture, and the server's version."),
        server("save", 1, save).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::NO_MULTI, Flags::SKIP_CONFIRM])
            .doc("", "Saves the RDB file, holding up all clients."),
        server("bgsave", -1, bgsave).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::SKIP_CONFIRM])
            .doc("[SCHEDULE]", "Saves the RDB file in the background."),
        server("bgrewriteaof", 1, bgrewriteaof).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::SKIP_CONFIRM])
            .doc("", "Rewrites the append-only file in the background."),
        server("lastsave", 1, lastsave).is(&[Flags::LOADING, Flags::STALE, Flags::FAST, Flags::SKIP_CONFIRM]).also_in(Categories::ADMIN.union(Categories::DANGEROUS))
            .doc("", "Returns when the RDB file was last saved."),
        server("shutdown", -1, shutdown).is(&[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE, Flags::NO_MULTI, Flags::ALLOW_BUSY, Flags::SKIP_CONFIRM])
            .doc("[NOSAVE | SAVE] [NOW] [FORCE] [FAILOVER] [ABORT]", "Lets replicas catch up, saves, and exits."),
    ],
};

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

fn time(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let (wall, script) = (session.engine.clock.wall(), session.engine.scripting.running.as_mut());
    let now = script.map_or(wall, |script| *script.time.get_or_insert(wall));
    session.reply.bulks([Digits::of(now.as_secs()), Digits::of(now.subsec_micros())]);
    Ok(())
}

fn lolwut(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let fence = [" /\\ ", "=||=", "=||=", " || "].map(|row| row.repeat(12) + "\n").concat();
    session.reply.verbatim(format!("{fence}Picket {PICKET_VERSION}, Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn save(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    if session.engine.is_saving() {
        return Err(ALREADY_SAVING);
    }
    session.engine.save().map_err(Error::new)?;
    session.ok()
}

fn bgsave(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if !matches!(args, [_]) && !matches!(args, [_, option] if option.is("schedule")) {
        return Err(Error::SYNTAX);
    }
    if session.engine.is_saving() {
        return Err(ALREADY_SAVING);
    }
    if session.engine.is_rewriting() && args.len() == 1 && session.nesting == Nesting::Top {
        return Err(Error::new(
            "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible.",
        ));
    }
    session.engine.persistence.is_save_scheduled = true;
    start_or_schedule(session, "Background saving")
}

fn bgrewriteaof(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    if session.engine.is_rewriting() {
        return Err(Error::new("Background append only file rewriting already in progress"));
    }
    session.engine.persistence.rewrites.is_scheduled = true;
    start_or_schedule(session, "Background append only file rewriting")
}

fn start_or_schedule(session: &mut Session<'_>, what: &str) -> Outcome {
    let is_busy = session.engine.persistence.job.as_ref().is_some_and(|job| !job.is_cancelled());
    // A snapshot must not hold half of a transaction.
    if session.nesting == Nesting::Top && !is_busy {
        session.engine.start_due_snapshot();
        session.reply.status(format!("{what} started"));
    } else {
        session.reply.status(format!("{what} scheduled"));
    }
    Ok(())
}

fn lastsave(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.int(session.engine.persistence.last_save.seconds());
    Ok(())
}

fn shutdown(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if matches!(args, [_, option] if option.is("abort")) {
        if !session.engine.cancel_shutdown() {
            return Err(Error::new("No shutdown in progress."));
        }
        tracing::info!("Shutdown manually aborted.");
        return session.ok();
    }
    let mut options = ShutdownOptions::parse(&args[1..]).ok_or(Error::SYNTAX)?;
    if let Some(running) = &session.engine.scripting.running {
        // The data may hold half of the script.
        if options.save != Some(false) {
            return Err(running.busy_error());
        }
        options.now = true;
    }
    session.engine.shut_down(options)?;
    session.engine.start_waiting(session.id, Reason::Shutdown, None);
    Ok(())
}
