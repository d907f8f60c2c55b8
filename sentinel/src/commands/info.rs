//! `INFO` and `ROLE`.

use std::env;
use std::time::{SystemTime, UNIX_EPOCH};

use picket_daemon::acl::Categories;
use picket_daemon::process::CpuTime;
use picket_daemon::pubsub::Kind;
use picket_daemon::{PICKET_VERSION, REDIS_VERSION};
use picket_sentinel_core::{GroupView, Health};

use super::{Call, Outcome, Spec, lower, spec};
use crate::app::App;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    spec("info", -1, Categories::SLOW.union(Categories::DANGEROUS), info).doc("[<section> ...]", "Describe this sentinel."),
    spec("role", 1, Categories::ADMIN.union(Categories::FAST).union(Categories::DANGEROUS), role)
        .doc("", "Say that this is a sentinel, and of which masters."),
];

type Section = fn(&mut App) -> String;

const SECTIONS: [(&str, Section); 5] = [
    ("Server", server),
    ("Clients", clients),
    ("Stats", stats),
    ("CPU", cpu),
    ("Sentinel", sentinel),
];

macro_rules! fields {
    ($($name:literal: $value:expr,)*) => {
        [$(format!(concat!($name, ":{}\r\n"), $value)),*].concat()
    };
}

fn info(call: &mut Call<'_>) -> Outcome {
    let asked: Vec<String> = call.args[1..].iter().map(|word| lower(word)).collect();
    let all = asked.is_empty()
        || asked.iter().any(|name| matches!(&**name, "all" | "default" | "everything"));
    let wanted =
        SECTIONS.iter().filter(|(title, _)| all || asked.contains(&title.to_ascii_lowercase()));
    let sections: Vec<String> =
        wanted.map(|(title, section)| format!("# {title}\r\n{}", section(call.app))).collect();
    call.out.verbatim(sections.join("\r\n"));
    Ok(())
}

fn server(app: &mut App) -> String {
    let uptime = app.started_at.elapsed().as_secs();
    let one_line = |path: Option<&std::path::Path>| {
        path.map(|path| path.display().to_string().replace(['\r', '\n'], " ")).unwrap_or_default()
    };
    fields! {
        "redis_version": REDIS_VERSION,
        "picket_version": PICKET_VERSION,
        "redis_mode": "sentinel",
        "os": format_args!("{} {}", env::consts::OS, env::consts::ARCH),
        "arch_bits": usize::BITS,
        "process_id": std::process::id(),
        "run_id": app.run_id,
        "tcp_port": if app.config.port == 0 { app.config.options.tls.port } else { app.config.port },
        "server_time_usec": SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros(),
        "uptime_in_seconds": uptime,
        "uptime_in_days": uptime / 86_400,
        "executable": one_line(env::current_exe().ok().as_deref()),
        "config_file": one_line(app.config_file.as_deref()),
    }
}

fn clients(app: &mut App) -> String {
    fields! {
        "connected_clients": app.clients.connected(),
        "maxclients": app.capacity.clients,
        "picket_configured_maxclients": app.config.max_clients,
        "picket_forwarded_clients": app.forwarding.clients(),
        "picket_forward_maxclients": app.capacity.forwarded,
        "picket_open_files_limit": app.capacity.open_files,
        "picket_reserved_files": app.capacity.reserved_files,
        "blocked_clients": 0,
        "pubsub_clients": app.clients.by_id.keys().filter(|&&id| app.pubsub.is_subscriber(id)).count(),
    }
}

fn stats(app: &mut App) -> String {
    let (stats, denials) = (&app.clients.stats, *app.acl.denials());
    fields! {
        "total_connections_received": stats.connections - stats.rejected,
        "total_commands_processed": stats.commands,
        "total_net_input_bytes": stats.bytes_in,
        "total_net_output_bytes": stats.bytes_out,
        "rejected_connections": stats.rejected,
        "evicted_clients": stats.evicted,
        "picket_rejected_forwarded_connections": app.forwarding.rejected(),
        "pubsub_channels": app.pubsub.names(Kind::Channel).len(),
        "pubsub_patterns": app.pubsub.names(Kind::Pattern).len(),
        "total_error_replies": stats.errors,
        "acl_access_denied_auth": denials.logins,
        "acl_access_denied_cmd": denials.commands,
        "acl_access_denied_key": denials.keys,
        "acl_access_denied_channel": denials.channels,
    }
}

fn cpu(_: &mut App) -> String {
    let time = CpuTime::now();
    fields! {
        "used_cpu_sys": format_args!("{:.6}", time.system.as_secs_f64()),
        "used_cpu_user": format_args!("{:.6}", time.user.as_secs_f64()),
    }
}

fn sentinel(app: &mut App) -> String {
    let crash_points = *app.core.crash_points();
    let core = &app.core;
    let totals = fields! {
        "sentinel_masters": core.groups().len(),
        "sentinel_tilt": u8::from(core.tilted_for().is_some()),
        "sentinel_tilt_since_seconds": core.tilted_for().map_or(-1, |period| (period / 1_000).cast_signed()),
        "sentinel_running_scripts": core.pending_scripts().filter(|script| script.pid.is_some()).count(),
        "sentinel_scripts_queue_length": core.pending_scripts().len(),
        "picket_sentinel_store_ok": u8::from(!app.is_store_failing),
        "sentinel_simulate_failure_flags": u8::from(crash_points.after_election) + 2 * u8::from(crash_points.after_promotion),
    };
    let line = |(number, group): (usize, GroupView<'_>)| {
        let status = match group.health() {
            Health::Up => "ok",
            Health::Down => "sdown",
            Health::AgreedDown => "odown",
        };
        let (name, master, replicas, sentinels) =
            (group.name(), group.master(), group.replica_count(), group.peer_count() + 1);
        format!(
            "master{number}:name={name},status={status},address={}:{},slaves={replicas},sentinels={sentinels}\r\n",
            master.host, master.port
        )
    };
    [totals].into_iter().chain(core.groups().enumerate().map(line)).collect()
}

fn role(call: &mut Call<'_>) -> Outcome {
    call.out.array(2);
    call.out.bulk("sentinel");
    call.out.bulks(call.app.core.groups().map(GroupView::name));
    Ok(())
}
