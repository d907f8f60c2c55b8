//! Saving, stopping and describing the server.

use crate::command::prelude::*;
use crate::config::ShutdownOptions;
use crate::engine::{Nesting, Reason};

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        server("info", -1, super::info::info).is(&[Loading, Stale, Dangerous])
            .doc("[section [section ...]]", "Returns facts and counters."),
        server("time", 1, time).is(&[Loading, Stale, Fast])
            .doc("", "Returns the server's time."),
        server("save", 1, save).is(&[Admin, NoScript, NoMulti])
            .doc("", "Saves the RDB file, holding up all clients."),
        server("bgsave", -1, bgsave).is(&[Admin, NoScript])
            .doc("[SCHEDULE]", "Saves the RDB file in the background."),
        server("lastsave", 1, lastsave).is(&[Loading, Stale, Fast]).also_in(Categories::ADMIN.union(Categories::DANGEROUS))
            .doc("", "Returns when the RDB file was last saved."),
        server("shutdown", -1, shutdown).is(&[Admin, NoScript, Loading, Stale, NoMulti, AllowBusy])
            .doc("[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Lets replicas catch up, saves, and exits."),
    ],
};

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

fn time(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let now = session.engine.clock.wall();
    session.reply.bulks([Digits::of(now.as_secs()), Digits::of(now.subsec_micros())]);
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
    session.engine.persistence.is_save_scheduled = true;
    // A snapshot must not hold half of a transaction.
    if session.nesting == Nesting::Top {
        session.engine.start_due_snapshot();
        session.reply.status("Background saving started");
    } else {
        session.reply.status("Background saving scheduled");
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
    let options = ShutdownOptions::parse(&args[1..]).ok_or(Error::SYNTAX)?;
    session.engine.shut_down(options)?;
    session.engine.start_waiting(session.id, Reason::Shutdown, None);
    Ok(())
}
