//! The directives of Redis and Valkey that have no effect here, or that we cannot honour.

/// A directive that is remembered, for `CONFIG GET`, but changes nothing.
#[derive(Debug)]
pub(crate) struct Foreign {
    pub(crate) name: &'static str,
    pub(crate) default: &'static str,
    pub(crate) stance: Stance,
    pub(crate) reason: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stance {
    /// Any value is accepted, and reported as having no effect.
    Inert,
    /// Only the default is accepted: any other would promise what we do not do.
    Refused,
}

/// Each group's stance and reason, then its directives as `name=default`.
const GROUPS: &[(Stance, &str, &[&str])] = &[
    (Stance::Refused, "Picket has no cluster mode", &["cluster-enabled=no"]),
    (Stance::Refused, "Picket has no modules", &["loadmodule="]),
    (Stance::Refused, "Picket does not mark sockets", &["socket-mark-id=0"]),
    (Stance::Refused, "Picket has no RDMA", &["rdma-port=0"]),
    (Stance::Refused, "a master always removes the keys that expire", &["import-mode=no"]),
    (
        Stance::Inert,
        "Picket has no RDMA",
        &["rdma-bind=", "rdma-completion-vector=-1", "rdma-rx-size=1048576"],
    ),
    (Stance::Inert, "Picket always answers as Redis does", &["extended-redis-compatibility=no"]),
    (
        Stance::Inert,
        "an RDB version that is not known is always refused",
        &["rdb-version-check=strict"],
    ),
    (
        Stance::Inert,
        "only slow commands are logged",
        &[
            "commandlog-request-larger-than=1048576",
            "commandlog-reply-larger-than=1048576",
            "commandlog-large-request-max-len=128",
            "commandlog-large-reply-max-len=128",
        ],
    ),
    (
        Stance::Inert,
        "the master keeps the stream during a full sync, on disk if need be",
        &["dual-channel-replication-enabled=no", "replica-full-sync-buffer-limit=0"],
    ),
    (
        Stance::Inert,
        "the sizes of batches are fixed",
        &[
            "max-new-connections-per-cycle=10",
            "max-new-tls-connections-per-cycle=1",
            "prefetch-batch-max-size=16",
        ],
    ),
    (Stance::Inert, "Picket has no modules", &["enable-module-command=no"]),
    (Stance::Inert, "the log's base is always in the RDB format", &["aof-use-rdb-preamble=yes"]),
    (
        Stance::Inert,
        "the files that a rewrite replaces are always deleted",
        &["aof-disable-auto-gc=no"],
    ),
    (
        Stance::Inert,
        "a replica whose disk fails goes on applying its master's writes, and logs them when it can",
        &["replica-ignore-disk-write-errors=no"],
    ),
    (
        Stance::Inert,
        "Picket has no cluster mode",
        &[
            "cluster-config-file=nodes.conf",
            "cluster-node-timeout=15000",
            "cluster-port=0",
            "cluster-announce-client-ipv4=",
            "cluster-announce-client-ipv6=",
            "cluster-blacklist-ttl=60",
            "cluster-compatibility-sample-ratio=0",
            "cluster-manual-failover-timeout=5000",
            "cluster-slot-stats-enabled=no",
            "cluster-replica-validity-factor=10",
            "cluster-slave-validity-factor=10",
            "cluster-migration-barrier=1",
            "cluster-allow-replica-migration=yes",
            "cluster-require-full-coverage=yes",
            "cluster-replica-no-failover=no",
            "cluster-slave-no-failover=no",
            "cluster-allow-reads-when-down=no",
            "cluster-allow-pubsubshard-when-down=yes",
            "cluster-link-sendbuf-limit=0",
            "cluster-announce-ip=",
            "cluster-announce-port=0",
            "cluster-announce-tls-port=0",
            "cluster-announce-bus-port=0",
            "cluster-announce-hostname=",
            "cluster-announce-human-nodename=",
            "cluster-preferred-endpoint-type=ip",
        ],
    ),
    (
        Stance::Inert,
        "large values are always freed in the background",
        &["lazyfree-lazy-user-del=no", "replica-lazy-flush=no", "slave-lazy-flush=no"],
    ),
    (
        Stance::Inert,
        "TLS here has only forward-secret AEAD ciphers, a cache bounded by size, and no cluster bus",
        &["tls-ciphers=", "tls-cluster=no", "tls-dh-params-file=", "tls-session-cache-timeout=300"],
    ),
    (Stance::Inert, "tables grow a segment at a time and never rehash", &["activerehashing=yes"]),
    (Stance::Inert, "every payload is always checked in full", &["sanitize-dump-payload=no"]),
    (Stance::Inert, "every thread of io-threads reads and writes", &["io-threads-do-reads=no"]),
    (
        Stance::Inert,
        "clients are answered all through a load",
        &["loading-process-events-interval-bytes=2097152"],
    ),
    (Stance::Inert, "replication links never delay small writes", &["repl-disable-tcp-nodelay=no"]),
    (
        Stance::Inert,
        "a snapshot made for or received from a full sync stays on disk",
        &["rdb-del-sync-files=no"],
    ),
    (Stance::Inert, "SORT ALPHA compares bytes", &["locale-collate="]),
    (Stance::Inert, "background work is not tied to the number of clients", &["dynamic-hz=yes"]),
    (
        Stance::Inert,
        "snapshots are always synced as they are written, on their own thread",
        &["aof-rewrite-incremental-fsync=yes", "rdb-save-incremental-fsync=yes"],
    ),
    (
        Stance::Inert,
        "Picket does not fork",
        &[
            "ignore-warnings=",
            "bgsave_cpulist=",
            "aof_rewrite_cpulist=",
            "bgsave-cpulist=",
            "aof-rewrite-cpulist=",
        ],
    ),
    (
        Stance::Inert,
        "Picket leaves its process's title, priority and placement to whatever starts it",
        &[
            "set-proc-title=yes",
            "proc-title-template={title} {listen-addr} {server-mode}",
            "oom-score-adj=no",
            "oom-score-adj-values=0 200 800",
            "server_cpulist=",
            "bio_cpulist=",
            "server-cpulist=",
            "bio-cpulist=",
        ],
    ),
    (
        Stance::Inert,
        "Picket does not move allocations",
        &[
            "activedefrag=no",
            "active-defrag-ignore-bytes=104857600",
            "active-defrag-threshold-lower=10",
            "active-defrag-threshold-upper=100",
            "active-defrag-cycle-us=500",
            "active-defrag-cycle-min=1",
            "active-defrag-cycle-max=25",
            "active-defrag-max-scan-fields=1000",
        ],
    ),
    (Stance::Inert, "the allocator's background thread always runs", &["jemalloc-bg-thread=yes"]),
    (
        Stance::Inert,
        "it concerns Redis's own output",
        &[
            "always-show-logo=no",
            "crash-log-enabled=yes",
            "crash-memcheck-enabled=yes",
            "use-exit-on-panic=no",
            "watchdog-period=0",
            "hide-user-data-from-log=no",
            "log-timestamp-format=legacy",
            "availability-zone=",
        ],
    ),
    (
        Stance::Inert,
        "Redis dropped it too",
        &["list-max-ziplist-entries=", "list-max-ziplist-value=", "lua-replicate-commands="],
    ),
];

pub(crate) fn all() -> impl Iterator<Item = Foreign> {
    GROUPS.iter().flat_map(|&(stance, reason, directives)| {
        let pairs = directives.iter().filter_map(|directive| directive.split_once('='));
        pairs.map(move |(name, default)| Foreign { name, default, stance, reason })
    })
}

pub(super) fn find(name: &str) -> Option<Foreign> {
    all().find(|foreign| foreign.name == name)
}
