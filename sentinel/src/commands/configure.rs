//! The `SENTINEL` subcommands that change settings. Each applies all of its changes or none.

use picket_daemon::tls::Tls;
use picket_daemon::{glob, log};
use picket_sentinel_core::{Endpoint, Host};

use super::{ADMIN, Call, Outcome, Spec, integer, lower, spec, text};
use crate::config::{GroupOption, Options, check_group_name};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    spec("sentinel|monitor", 6, ADMIN, monitor).doc("<name> <ip> <port> <quorum>", "Start supervising a master."),
    spec("sentinel|remove", 3, ADMIN, remove).doc("<master-name>", "Stop supervising a master."),
    spec("sentinel|set", -5, ADMIN, set).doc("<master-name> <option> <value> [<option> <value> ...]", "Change a master's settings."),
    spec("sentinel|config", -4, ADMIN, config)
        .doc("GET <pattern> [<pattern> ...] | SET <name> <value> [<name> <value> ...]", "Read or change this sentinel's own settings."),
    spec("sentinel|flushconfig", 2, ADMIN, |call| call.ok_when_stored()).doc("", "Write the settings and state to disk now."),
    spec("sentinel|debug", -2, ADMIN, debug).doc("[<name> <milliseconds> ...]", "Show or change the internal periods."),
];

const REDACTED: &str = "******";

fn monitor(call: &mut Call<'_>) -> Outcome {
    const BAD_HOST: &str = "ERR Invalid IP address or hostname specified";
    let quorum = integer(call.args[5]).map_err(|_| "ERR Invalid quorum")?;
    let port = integer(call.args[4]).map_err(|_| "ERR Invalid port")?;
    let quorum = usize::try_from(quorum)
        .ok()
        .filter(|&quorum| quorum > 0)
        .ok_or("ERR Quorum must be 1 or greater.")?;
    let port =
        u16::try_from(port).ok().filter(|&port| port > 0).ok_or("ERR Invalid port number.")?;
    let name = check_group_name(call.args[2]).map_err(|error| format!("ERR {error}"))?;
    let master = Endpoint { host: Host::parse(&text(call.args[3])).ok_or(BAD_HOST)?, port };
    if !call.resolve(&master)? {
        return Err(BAD_HOST.into());
    }
    call.app.core.monitor(name, master, quorum)?;
    call.ok_when_stored()
}

fn remove(call: &mut Call<'_>) -> Outcome {
    call.app.core.remove(&text(call.args[2]))?;
    call.ok_when_stored()
}

fn set(call: &mut Call<'_>) -> Outcome {
    let (mut settings, mut changes) = (call.group()?.0.settings().clone(), Vec::new());
    let mut words = &call.args[3..];
    while let Some((name, rest)) = words.split_first() {
        let option = GroupOption::find(&lower(name)).filter(|option| option.words <= rest.len());
        let option = option.ok_or_else(|| {
            format!("ERR Unknown option or number of arguments for SENTINEL SET '{}'", text(name))
        })?;
        let (value, rest) = rest.split_at(option.words);
        if option.script.is_some() && call.app.config.deny_scripts_reconfig {
            return Err("ERR Reconfiguration of scripts path is denied for security reasons. Check the \
                        deny-scripts-reconfig configuration directive in your Sentinel configuration"
                .into());
        }
        let mut shown: Vec<String> = value.iter().map(|word| text(word).into_owned()).collect();
        option.apply(&mut settings, value).map_err(|error| match option.script {
            Some(_) => format!("ERR {error}"),
            None => format!(
                "ERR Invalid argument '{}' for SENTINEL SET '{}'",
                shown.join(" "),
                text(name)
            ),
        })?;
        if option.is_secret {
            shown[option.words - 1] = REDACTED.into();
        }
        changes.push(format!("{} {}", text(name), shown.join(" ")));
        words = rest;
    }
    call.app.core.configure_group(&text(call.args[2]), settings, &changes)?;
    call.ok_when_stored()
}

fn config(call: &mut Call<'_>) -> Outcome {
    match &*lower(call.args[2]) {
        "get" => config_get(call),
        "set" if call.args.len() >= 5 => config_set(call),
        _ => Err("ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...]/ SET <param> <value> [<param> <value> ...] are supported.".into()),
    }
}

fn config_get(call: &mut Call<'_>) -> Outcome {
    let options = &call.app.config.options;
    // Exporters publish all that `*` returns, so it gains no secret, and no TLS noise without TLS.
    let is_listed = |name: &&str| {
        *name != "requirepass" && (options.tls.is_used() || !name.starts_with("tls-"))
    };
    let mut found = Vec::new();
    for pattern in &call.args[3..] {
        for name in Options::SENTINEL.into_iter().chain(Options::top_level()).filter(is_listed) {
            if glob::matches_ignoring_case(pattern, name.as_bytes()) && !found.contains(&name) {
                found.push(name);
            }
        }
    }
    call.out.map(found.len());
    for name in found {
        call.out.field(name).bulk(options.get(name));
    }
    Ok(())
}

fn config_set(call: &mut Call<'_>) -> Outcome {
    let (mut options, mut named) = (call.app.config.options.clone(), Vec::new());
    for pair in call.args[3..].chunks(2) {
        let typed = text(pair[0]);
        let name = Options::SENTINEL
            .into_iter()
            .chain(Options::top_level())
            .find(|name| name.eq_ignore_ascii_case(&typed));
        let name =
            name.ok_or_else(|| format!("ERR Invalid argument '{typed}' to SENTINEL CONFIG SET"))?;
        if named.contains(&name) {
            return Err(format!("ERR Duplicate argument '{typed}' to SENTINEL CONFIG SET").into());
        }
        let value = pair.get(1).ok_or_else(|| format!("ERR Missing argument '{typed}' value"))?;
        options.set(name, value).map_err(|_| {
            format!("ERR Invalid value '{}' to SENTINEL CONFIG SET '{typed}'", text(value))
        })?;
        named.push(name);
    }
    let app = &mut *call.app;
    // Setting any of these, even to what it was, reads the files again.
    if options.tls.is_used() && named.iter().any(|name| name.starts_with("tls-")) {
        app.tls = Some(
            Tls::new(&options.tls)
                .map_err(|error| format!("ERR Unable to update TLS configuration: {error}"))?,
        );
    }
    if named.contains(&"requirepass") {
        app.acl.set_requirepass(&options.requirepass);
        // A `user default` line must not keep the old password.
        app.users_changed |= !app.config.users.is_empty();
    }
    log::set_level(options.loglevel);
    options.changed.extend(named.into_iter().filter(|name| !Options::SENTINEL.contains(name)));
    app.config.options = options;
    app.core.configure(app.config.core_settings());
    call.ok_when_stored()
}

fn debug(call: &mut Call<'_>) -> Outcome {
    let mut tuning = call.app.core.tuning().clone();
    if call.args.len() == 2 {
        let entries = tuning.entries();
        call.out.map(entries.len());
        for (name, period) in entries {
            call.out.field(name).bulk(period.to_string());
        }
        return Ok(());
    }
    for pair in call.args[2..].chunks(2) {
        let name = text(pair[0]);
        let entry =
            tuning.entries().into_iter().find(|(known, _)| known.eq_ignore_ascii_case(&name));
        let ((_, period), value) = entry.zip(pair.get(1)).ok_or_else(|| {
            format!("ERR Unknown option or number of arguments for SENTINEL DEBUG '{name}'")
        })?;
        let parsed = integer(value)
            .ok()
            .and_then(|value| u64::try_from(value).ok())
            .filter(|&value| value > 0);
        *period = parsed.ok_or_else(|| {
            format!("ERR Invalid argument '{}' for SENTINEL DEBUG '{name}'", text(value))
        })?;
    }
    *call.app.core.tuning() = tuning;
    call.ok()
}
