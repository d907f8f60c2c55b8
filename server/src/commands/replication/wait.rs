//! Waiting until writes have reached replicas or the disk.

use crate::dispatch::prelude::*;
use crate::engine::{OnDisk, Requirement};

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        server("wait", 3, wait).also_in(Categories::CONNECTION)
            .doc("numreplicas timeout", "Waits until replicas have the connection's writes."),
        server("waitaof", 4, waitaof).is(&[Flags::NO_SCRIPT]).also_in(Categories::CONNECTION)
            .doc("numlocal numreplicas timeout", "Waits until the connection's writes are synced to append-only files."),
    ],
};

fn wait(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    if !session.engine.replication.role.is_master() {
        return Err(Error::new(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
             replica is configured to be writable (which is not the default) writes to replicas are \
             just local and are not propagated.",
        ));
    }
    let requirement = Requirement {
        offset: session.client().wrote_up_to,
        replicas: args[1].int()?,
        on_disk: None,
    };
    await_requirement(session, requirement, args[2])
}

pub(crate) const NEEDS_LOG: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

fn waitaof(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let (is_local, replicas) = (args[1].int_in(0..=1)? == 1, args[2].count()? as i64);
    if !session.engine.replication.role.is_master() {
        return Err(Error::new(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.",
        ));
    }
    if is_local && session.engine.persistence.log.is_none() {
        return Err(NEEDS_LOG);
    }
    let client = session.client();
    let requirement = Requirement {
        offset: client.wrote_up_to,
        replicas,
        on_disk: Some(OnDisk { sequence: client.logged_up_to, is_local }),
    };
    await_requirement(session, requirement, args[3])
}

fn await_requirement(
    session: &mut Session<'_>,
    requirement: Requirement,
    timeout: &[u8],
) -> Outcome {
    let timeout = args::timeout_millis(timeout, session.engine.clock.now)?;
    if session.may_block() && !session.engine.is_met(requirement) {
        session.engine.hold(session.id, requirement, timeout);
    } else {
        session.engine.report_progress(requirement, session.reply);
    }
    Ok(())
}
