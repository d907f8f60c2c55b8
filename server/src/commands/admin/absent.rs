//! Commands of cluster mode and modules. They answer as a Redis without either does, so that
//! clients can probe for them and ACL rules can name them.

use crate::dispatch::prelude::*;

const ADMIN: &[Flags] = &[Flags::ADMIN, Flags::NO_SCRIPT];
const NO_CLUSTER: &str = "Fails: there is no cluster mode.";

/// The subcommands of `CLUSTER`: those for any client, then those for administrators.
macro_rules! cluster {
    ($($query:literal)*; $($order:literal)*) => {[
        $(server($query, -2, no_cluster).is(&[Flags::STALE]).doc("", NO_CLUSTER),)*
        $(server($order, -2, no_cluster).is(ADMIN).doc("", NO_CLUSTER),)*
        help(),
    ]};
}

#[rustfmt::skip]
pub(crate) const FAMILY: Family = Family {
    group: "server",
    category: Categories::empty(),
    commands: &[
        container("cluster", NO_CLUSTER, &cluster!(
            "countkeysinslot" "getkeysinslot" "info" "keyslot" "links" "myid" "myshardid" "nodes"
            "shards" "slots";
            "addslots" "addslotsrange" "bumpepoch" "count-failure-reports" "delslots" "delslotsrange"
            "failover" "flushslots" "forget" "meet" "replicas" "replicate" "reset" "saveconfig"
            "set-config-epoch" "setslot" "slaves"
        )).is(&[Flags::SKIP_CONFIRM]),
        server("asking", 1, no_cluster).is(&[Flags::FAST, Flags::SKIP_CONFIRM]).also_in(Categories::CONNECTION)
            .doc("", NO_CLUSTER),
        server("readonly", 1, no_cluster).is(&[Flags::LOADING, Flags::STALE, Flags::FAST, Flags::SKIP_CONFIRM]).also_in(Categories::CONNECTION)
            .doc("", NO_CLUSTER),
        server("readwrite", 1, no_cluster).is(&[Flags::LOADING, Flags::STALE, Flags::FAST, Flags::SKIP_CONFIRM]).also_in(Categories::CONNECTION)
            .doc("", NO_CLUSTER),
        container("module", "Says that there are no modules.", &[
            server("list", 2, no_modules).is(ADMIN)
                .doc("", "Returns an empty list."),
            server("load", -3, cannot_load).is(ADMIN)
                .doc("path [arg [arg ...]]", "Fails: there are no modules."),
            server("loadex", -3, cannot_load).is(ADMIN)
                .doc("path [arg [arg ...]]", "Fails: there are no modules."),
            server("unload", 3, cannot_load).is(ADMIN)
                .doc("name", "Fails: there are no modules."),
            help(),
        ]).is(&[Flags::SKIP_CONFIRM]),
    ],
};

fn no_cluster(_: &mut Session<'_>, _: Args<'_>) -> Outcome {
    Err(Error::new("This instance has cluster support disabled"))
}

fn no_modules(session: &mut Session<'_>, _: Args<'_>) -> Outcome {
    session.reply.array(0);
    Ok(())
}

fn cannot_load(_: &mut Session<'_>, _: Args<'_>) -> Outcome {
    Err(Error::new("MODULE command not allowed: Picket has no modules"))
}
