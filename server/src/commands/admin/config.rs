//! `CONFIG`.

use std::collections::BTreeMap;

use picket_daemon::glob;

use crate::config::{Defaults, Mutability, Setting};
use crate::dispatch::prelude::*;
use crate::engine::{Nesting, Stats};

const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NO_SCRIPT, Flags::LOADING, Flags::STALE];

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[container("config", "Shows and changes settings.", &[
        server("get", -3, get).is(ADMIN)
            .doc("parameter [parameter ...]", "Returns the settings that match patterns."),
        server("set", -4, set).is(ADMIN)
            .doc("parameter value [parameter value ...]", "Changes settings, all or none."),
        server("rewrite", 2, |session, _| rewrite(session, Defaults::Omitted)).is(ADMIN)
            .doc("", "Writes the settings to the config file, keeping its comments."),
        server("resetstat", 2, resetstat).is(ADMIN)
            .doc("", "Clears the counters of INFO."),
        help(),
    ]).is(&[Flags::SKIP_CONFIRM])],
};

fn get(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let mut found = BTreeMap::new();
    for setting in Setting::all() {
        for name in setting.names() {
            let matches = |pattern: &&[u8]| match setting.is_hidden() {
                true => pattern.is(name),
                false => glob::matches_ignoring_case(pattern, name.as_bytes()),
            };
            if args[2..].iter().any(matches) {
                found.insert(name, setting.show(&session.engine.config));
            }
        }
    }
    session.reply.map(found.len());
    found.iter().for_each(|(name, value)| session.reply.field(name).bulk(value));
    Ok(())
}

fn failed(name: &str, reason: &str) -> Error {
    Error::new(format_args!("CONFIG SET failed (possibly related to argument '{name}') - {reason}"))
}

fn set(session: &mut Session<'_>, args: Args<'_>) -> Outcome {
    let is_local = session.client().socket.remote.is_local();
    let engine = &mut *session.engine;
    let (mut config, mut changed) = (engine.config.clone(), Vec::<Setting>::new());
    for [name, value] in args::pairs(&args[2..], "").map_err(|_| Error::SYNTAX)? {
        let shown = name.shown();
        let setting = Setting::find(name).ok_or_else(|| {
            Error::new(format_args!(
                "Unknown option or number of arguments for CONFIG SET - '{shown}'"
            ))
        })?;
        let outcome = match setting.mutability() {
            // Tools write back all that they have read.
            Mutability::Fixed if setting.show(&config) == *value => continue,
            Mutability::Fixed => Err("can't set immutable config".into()),
            Mutability::Protected if !config.enable_protected_configs.includes(is_local) => {
                Err("can't set protected config".into())
            }
            Mutability::Protected if engine.is_starting() => return Err(Error::LOADING),
            _ if changed.iter().any(|other| other.name() == setting.name()) => {
                Err("duplicate parameter".into())
            }
            _ => setting.set(&mut config, &[value.to_vec()]),
        };
        outcome.map_err(|reason| failed(&shown, &reason))?;
        changed.push(setting);
    }
    let reloads_tls = changed.iter().any(|setting| matches!(setting, Setting::Tls(_)));
    engine.reconfigure(config, reloads_tls).map_err(|(name, reason)| failed(name, &reason))?;
    if session.nesting == Nesting::Top && engine.is_rewrite_due() {
        engine.start_due_snapshot();
    }
    for (name, reason) in
        changed.iter().filter_map(|setting| Some((setting.name(), setting.why_inert()?)))
    {
        if engine.config_source.inert.insert((reason, name)) {
            tracing::info!("No effect, since {reason}: {name}");
        }
    }
    session.ok()
}

pub(super) fn rewrite(session: &mut Session<'_>, defaults: Defaults) -> Outcome {
    let engine = &*session.engine;
    if engine.config_source.file.is_none() {
        return Err(Error::new("The server is running without a config file"));
    }
    let users = engine.acl.rewritten_lines(&engine.config_source.logins);
    engine.config_source.rewrite(&engine.config, users, defaults).map_err(|error| {
        tracing::warn!("CONFIG REWRITE failed: {error}");
        Error::new(format_args!("Rewriting config file: {error}"))
    })?;
    tracing::info!("CONFIG REWRITE executed with success.");
    session.ok()
}

fn resetstat(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    let engine = &mut *session.engine;
    let (peak, at_start) = (engine.stats.peak_memory, engine.stats.memory_at_start);
    engine.stats = Stats::new();
    (engine.stats.peak_memory, engine.stats.memory_at_start) = (peak, at_start);
    engine.keyspace.stats = picket_store::Stats::default();
    engine.reclaimer.reset_count();
    *engine.acl.denials() = Default::default();
    session.ok()
}
