//! `ACL`, whose logic the two daemons share.

use picket_daemon::acl::{Change, SUBCOMMANDS};

use crate::dispatch::Spec;
use crate::dispatch::prelude::*;
use crate::engine::attempt;

pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        container("acl", "Manages users and their permissions.", &SPECS).is(&[Flags::SKIP_CONFIRM])
    ],
};

const SPECS: [Spec; SUBCOMMANDS.len()] = {
    let (mut specs, mut index) = ([help(); SUBCOMMANDS.len()], 0);
    // The last is HELP.
    while index < specs.len() - 1 {
        let shared = SUBCOMMANDS[index];
        let spec = server(shared.name.split_at("acl|".len()).1, shared.arity, acl);
        let spec = spec
            .is(&[Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE])
            .doc(shared.usage, shared.summary);
        specs[index] = if shared.is_admin { spec.is(&[Flags::ADMIN]) } else { spec };
        index += 1;
    }
    specs
};

fn acl(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (caller, engine) = (session.engine.user_of(session.id), &mut *session.engine);
    let mut reply = Reply::new(session.reply.protocol());
    let change = engine.acl.execute(
        args,
        caller,
        engine.clock.unix_ms(),
        |line| match engine.names.resolve(line) {
            Ok(command) if command.accepts(line.len()) => Ok(attempt(command, line)),
            Ok(command) => Err(Error::arity(&command.full_name).to_string()),
            Err(_) => Err(format!("ERR Command '{}' not found", line[0].shown())),
        },
        &mut reply,
    );
    if let [b'-', text @ ..] = reply.as_bytes() {
        return Err(Error::coded(String::from_utf8_lossy(text.trim_ascii_end()).into_owned()));
    }
    session.reply.raw(reply.as_bytes());
    if change == Change::Users {
        engine.review_access(session.id);
    }
    Ok(())
}
