//! The `SENTINEL` subcommands that only look.

use picket_daemon::acl::Categories;
use picket_resp::Reply;
use picket_sentinel_core::{GroupView, PastFailover, QuorumCheck, Record};

use super::{ADMIN, Call, Outcome, Spec, container, help, spec, text};

const GROUP: &str = "<master-name>";

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    spec("sentinel", -2, ADMIN, container).doc("", "Ask about and steer the supervised groups."),
    spec("sentinel|help", 2, Categories::SLOW, help).doc("", "Describe the subcommands."),
    spec("sentinel|masters", 2, ADMIN, masters).doc("", "Show every master and its state."),
    spec("sentinel|primaries", 2, ADMIN, masters).doc("", "The same as MASTERS."),
    spec("sentinel|master", 3, ADMIN, master).doc(GROUP, "Show one master and its state."),
    spec("sentinel|primary", 3, ADMIN, master).doc(GROUP, "The same as MASTER."),
    spec("sentinel|replicas", 3, ADMIN, replicas).doc(GROUP, "Show a master's replicas and their state."),
    spec("sentinel|slaves", 3, ADMIN, replicas).doc(GROUP, "The same as REPLICAS."),
    spec("sentinel|sentinels", 3, ADMIN, sentinels).doc(GROUP, "Show the other sentinels that watch a master."),
    spec("sentinel|get-master-addr-by-name", 3, ADMIN, address).doc(GROUP, "Give a master's host and port."),
    spec("sentinel|get-primary-addr-by-name", 3, ADMIN, address).doc(GROUP, "The same as GET-MASTER-ADDR-BY-NAME."),
    spec("sentinel|ckquorum", 3, ADMIN, check_quorum).doc(GROUP, "Check that enough sentinels are up for a failover."),
    spec("sentinel|explain", 3, ADMIN, explain).doc(GROUP, "Say what this sentinel is doing and why, and which replicas it could promote."),
    spec("sentinel|history", 3, ADMIN, history).doc(GROUP, "Show the latest failovers, with their reasons and timings."),
    spec("sentinel|myid", 2, ADMIN, my_id).doc("", "Give this sentinel's id."),
    spec("sentinel|info-cache", -2, ADMIN, info_cache).doc("[<master-name> ...]", "Give the last INFO of masters and their replicas."),
    spec("sentinel|pending-scripts", 2, ADMIN, pending_scripts).doc("", "Show the scripts that are running or waiting."),
];

fn write_record(record: &Record, out: &mut Reply) {
    out.map(record.0.len());
    for (field, value) in &record.0 {
        out.field(field).bulk(value);
    }
}

fn write_records(
    records: impl IntoIterator<Item = Record, IntoIter: ExactSizeIterator>,
    out: &mut Reply,
) -> Outcome {
    let records = records.into_iter();
    out.array(records.len());
    records.for_each(|record| write_record(&record, out));
    Ok(())
}

fn masters(call: &mut Call<'_>) -> Outcome {
    write_records(call.app.core.groups().map(GroupView::master_record), &mut call.out)
}

fn master(call: &mut Call<'_>) -> Outcome {
    let (group, out) = call.group()?;
    write_record(&group.master_record(), out);
    Ok(())
}

fn replicas(call: &mut Call<'_>) -> Outcome {
    let (group, out) = call.group()?;
    write_records(group.replica_records(), out)
}

fn sentinels(call: &mut Call<'_>) -> Outcome {
    let (group, out) = call.group()?;
    write_records(group.peer_records(), out)
}

fn address(call: &mut Call<'_>) -> Outcome {
    match call.group().map(|(group, _)| group.master()) {
        Ok(master) => call.out.bulks([master.host.to_string(), master.port.to_string()]),
        Err(_) => call.out.null_array(),
    }
    Ok(())
}

/// Monitoring turns these texts into labels, so they are Redis's to the letter.
fn check_quorum(call: &mut Call<'_>) -> Outcome {
    let (group, out) = call.group()?;
    let QuorumCheck { usable, has_quorum, has_majority } = group.check_quorum();
    if has_quorum && has_majority {
        out.status(format!(
            "OK {usable} usable Sentinels. Quorum and failover authorization can be reached"
        ));
        return Ok(());
    }
    let lacks = [
        (!has_quorum).then_some(
            "Not enough available Sentinels to reach the specified quorum for this master",
        ),
        (!has_majority).then_some(
            "Not enough available Sentinels to reach the majority and authorize a failover",
        ),
    ];
    Err(format!(
        "NOQUORUM {usable} usable Sentinels. {}",
        lacks.into_iter().flatten().collect::<Vec<_>>().join(". ")
    )
    .into())
}

fn explain(call: &mut Call<'_>) -> Outcome {
    let (group, out) = call.group()?;
    let explanation = group.explain();
    out.map(3);
    out.field("reason").bulk(explanation.reason.to_string());
    out.field("successor")
        .bulk_or_null(explanation.successor.map(|successor| successor.to_string()));
    out.field("replicas").map(explanation.candidates.len());
    for (replica, objection) in explanation.candidates {
        out.field(&replica.to_string())
            .bulk(objection.map_or("ok".into(), |objection| objection.to_string()));
    }
    Ok(())
}

fn history(call: &mut Call<'_>) -> Outcome {
    let (group, out) = call.group()?;
    let now = super::unix_ms();
    let record = |(age, past): (u64, &PastFailover)| {
        let (mut record, led) = (Record::default(), past.led.as_ref());
        record
            .add("epoch", past.epoch)
            .add("unix-time-milliseconds", now.saturating_sub(age))
            .add("from", &past.from)
            .add("to", &past.to)
            .add("reason", &past.reason)
            .add_some("detection-milliseconds", past.detection)
            .add_some("leader", led.map(|led| led.leader))
            .add_some("choice", led.and_then(|led| led.choice.as_ref()))
            .add_some("election-milliseconds", led.map(|led| led.election))
            .add_some("promotion-milliseconds", led.map(|led| led.promotion));
        record
    };
    write_records(group.history().map(record), out)
}

fn my_id(call: &mut Call<'_>) -> Outcome {
    call.out.bulk(call.app.core.id().as_str());
    Ok(())
}

fn info_cache(call: &mut Call<'_>) -> Outcome {
    let names = &call.args[2..];
    let is_wanted = |group: &GroupView<'_>| {
        names.is_empty() || names.iter().any(|name| text(name) == group.name())
    };
    let (groups, out): (Vec<_>, _) =
        (call.app.core.groups().filter(is_wanted).collect(), &mut call.out);
    out.array(2 * groups.len());
    for group in groups {
        out.bulk(group.name());
        out.array(1 + group.replica_count());
        for info in group.cached_info() {
            out.array(2);
            out.int(info.map_or(0, |(age, _)| age));
            out.bulk_or_null(info.map(|(_, text)| text));
        }
    }
    Ok(())
}

fn pending_scripts(call: &mut Call<'_>) -> Outcome {
    let (scripts, out) = (call.app.core.pending_scripts(), &mut call.out);
    out.array(scripts.len());
    for script in scripts {
        let (state, time) =
            if script.pid.is_some() { ("running", "run-time") } else { ("scheduled", "run-delay") };
        out.map(5);
        out.field("argv").bulks(script.argv);
        out.field("flags").bulk(state);
        out.field("pid").bulk(script.pid.unwrap_or(0).to_string());
        out.field(time).bulk(script.time.to_string());
        out.field("retry-num").bulk(script.attempts.to_string());
    }
    Ok(())
}
