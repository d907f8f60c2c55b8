//! Every directive that has an effect: its names, default, kind of value and meaning.

use std::net::IpAddr;
use std::path::PathBuf;

use picket_daemon::log::{Format, Level};
use picket_daemon::net::BindAddress;
use picket_daemon::syslog::FACILITIES;
use picket_daemon::systemd::Supervised;

use super::codec::{
    Choice, Directory, FileName, Integer, One, Optional, Permissions, Share, Size, SizeOrPercent,
    YesNo,
};
use super::values::{
    Address, Allowed, DisklessLoad, Fsync, Letters, List, MemoryPolicy, Notifications,
    OnReplayError, OutputLimits, Percentiles, QuorumReads, SaveRule, ShutdownOptions,
};

const INT: u32 = i32::MAX as u32;
const LONG: usize = i64::MAX as usize;
const MIB: usize = 1 << 20;

super::declare! {
    // Network

    /// The addresses to listen on. `-` before one makes it optional.
    "bind" = "* -::*", bind: Vec<BindAddress>, List, Live;
    /// The TCP port, or 0 for none.
    "port" = "6379", port: u16, One(Integer(0, u16::MAX)), Live;
    /// The address that outgoing connections come from.
    "bind-source-addr" = "", bind_source_addr: Option<IpAddr>, One(Optional), Live;
    /// Refuse clients on other machines while the default user needs no password.
    "protected-mode" = "yes", protected_mode: bool, One(YesNo), Live;
    /// How many connections may wait to be accepted.
    "tcp-backlog" = "511", tcp_backlog: i32, One(Integer(0, i32::MAX)), Fixed;
    /// The seconds of silence before a connection is probed, or 0 for never.
    "tcp-keepalive" = "300", tcp_keepalive: u32, One(Integer(0, INT)), Live;
    /// The path of a Unix socket to listen on.
    "unixsocket" = "", unixsocket: Option<PathBuf>, One(Optional), Fixed;
    /// The permissions of that socket, or 0 to follow the umask.
    "unixsocketperm" = "0", unixsocketperm: u32, One(Permissions), Fixed;
    /// The port for metrics and health checks over HTTP, or 0 for none. It asks for no password.
    "http-port" = "0", http_port: u16, One(Integer(0, u16::MAX)), Fixed;
    /// The addresses of that port, if not those of `bind`.
    "http-bind" = "", http_bind: Vec<BindAddress>, List, Fixed;
    /// The group that owns that socket.
    "unixsocketgroup" = "", unixsocketgroup: Option<String>, One(Optional), Fixed;
    /// How many threads read, parse and write. Commands still run one at a time.
    "io-threads" = "1", io_threads: usize, One(Integer(1, 128)), Fixed;

    // Clients

    /// The most connections at once.
    "maxclients" = "10000", maxclients: u32, One(Integer(1, u32::MAX)), Live;
    /// The idle seconds after which a client is dropped, or 0 for never.
    "timeout" = "0", timeout: u32, One(Integer(0, INT)), Live;
    /// The longest argument or string. Arguments are also kept under 4 GiB.
    "proto-max-bulk-len" = "512mb", proto_max_bulk_len: usize, One(Size(MIB, LONG)), Live;
    /// The most input that a client may have waiting, its queued transaction included.
    "client-query-buffer-limit" = "1gb", query_buffer_limit: usize, One(Size(MIB, LONG)), Live;
    /// For each class of client: the hard limit on unsent output, the soft limit, and its seconds.
    "client-output-buffer-limit" = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60",
        output_limits: OutputLimits, List, Live;
    /// The password of the default user.
    "requirepass" = "", requirepass: Option<Vec<u8>>, One(Optional), Live;
    /// A file of users, for `ACL LOAD` and `ACL SAVE`.
    "aclfile" = "", aclfile: Option<PathBuf>, One(Optional), Fixed;
    /// Whether new users may use every channel.
    "acl-pubsub-default" = "resetchannels", acl_all_channels: bool, One(Choice(&[("allchannels", true), ("resetchannels", false)])), Live;
    /// How many denials `ACL LOG` keeps.
    "acllog-max-len" = "128", acllog_max_len: usize, One(Integer(0, LONG)), Live;
    /// Who may change `dir` and `dbfilename` at run time.
    "enable-protected-configs" = "no", enable_protected_configs: Allowed, One(Choice(Allowed::NAMES)), Fixed;
    /// Who may run `DEBUG`.
    "enable-debug-command" = "no", enable_debug_command: Allowed, One(Choice(Allowed::NAMES)), Fixed;

    // Process

    /// Whether to go on in the background.
    "daemonize" = "no", daemonize: bool, One(YesNo), Fixed;
    /// A file to hold the process id.
    "pidfile" = "", pidfile: Option<PathBuf>, One(Optional), Fixed;
    /// The file to log to, or standard output.
    "logfile" = "", logfile: Option<PathBuf>, One(Optional), Fixed;
    /// The least important messages to log.
    "loglevel" = "notice", loglevel: Level, One(Choice(Level::NAMES)), Live;
    /// `legacy` for Redis's log lines, `json` or `logfmt`.
    "log-format" = "legacy", log_format: Format, One(Choice(Format::NAMES)), Fixed;
    /// Whether the system logger gets a copy of the log.
    "syslog-enabled" = "no", syslog_enabled: bool, One(YesNo), Fixed;
    /// The name that it logs under there.
    "syslog-ident" = "redis", syslog_ident: Option<String>, One(Optional), Fixed;
    /// `user`, or `local0` to `local7`.
    "syslog-facility" = "local0", syslog_facility: u8, One(Choice(FACILITIES)), Fixed;
    /// With `systemd` or `auto`, systemd is told once the data is loaded.
    "supervised" = "no", supervised: Supervised, One(Choice(Supervised::NAMES)), Fixed;
    /// Whether to do without transparent huge pages. See [performance.md](performance.md#huge-pages).
    "disable-thp" = "yes", disable_thp: bool, One(YesNo), Fixed;
    /// How many times a second background work is done.
    "hz" = "10", hz: u32, One(Integer(0, INT)), Live;
    /// The most seconds that a shutdown waits for replicas to catch up.
    "shutdown-timeout" = "10", shutdown_timeout: u32, One(Integer(0, INT)), Live;
    /// The options of the `SHUTDOWN` that SIGINT causes.
    "shutdown-on-sigint" = "default", shutdown_on_sigint: ShutdownOptions, List, Live;
    /// The options of the `SHUTDOWN` that SIGTERM causes. With `failover`, a master hands over first.
    "shutdown-on-sigterm" = "default", shutdown_on_sigterm: ShutdownOptions, List, Live;

    // Scripts

    /// The milliseconds of a script after which other clients get `BUSY`, or 0 to keep them waiting.
    "busy-reply-threshold" | "lua-time-limit" = "5000", busy_threshold: u64, One(Integer(0, LONG as u64)), Live;
    /// The most memory for the interpreter of scripts, and for that of functions. It is apart from `maxmemory`.
    "lua-memory-limit" = "1gb", lua_memory_limit: usize, One(Size(MIB, picket_lua::MAX_MEMORY_LIMIT)), Live;

    // Observation

    /// The microseconds from which a command enters the slow log, or a negative number for never.
    "slowlog-log-slower-than" | "commandlog-execution-slower-than" = "10000", slowlog_threshold: i64, One(Integer(-1, i64::MAX)), Live;
    /// How many commands the slow log keeps.
    "slowlog-max-len" | "commandlog-slow-execution-max-len" = "128", slowlog_max_len: usize, One(Integer(0, LONG)), Live;
    /// The milliseconds from which `LATENCY` records a delay, or 0 for never.
    "latency-monitor-threshold" = "0", latency_threshold: u64, One(Integer(0, LONG as u64)), Live;
    /// Whether each command has a histogram of its durations.
    "latency-tracking" = "yes", latency_tracking: bool, One(YesNo), Live;
    /// The percentiles that `INFO latencystats` shows.
    "latency-tracking-info-percentiles" = "50 99 99.9", latency_percentiles: Percentiles, List, Live;
    /// The most keys remembered for client-side caching, or 0 for no limit.
    "tracking-table-max-keys" = "1000000", tracking_max_keys: usize, One(Integer(0, LONG)), Live;

    // Keys and memory

    /// How many databases there are.
    "databases" = "16", databases: u32, One(Integer(1, 1 << 20)), Fixed;
    /// Which keyspace events are published.
    "notify-keyspace-events" = "", notifications: Notifications, One(Letters), Live;
    /// From 1 to 10, how much time goes into finding expired keys.
    "active-expire-effort" = "1", active_expire_effort: u32, One(Integer(1, 10)), Live;
    /// The memory above which keys are evicted or writes refused, or 0 for no limit.
    "maxmemory" = "0", maxmemory: usize, One(Size(0, usize::MAX)), Live;
    /// The most memory for all clients' buffers, as a size or a percentage of `maxmemory`, or 0 for no limit. The largest clients are closed.
    "maxmemory-clients" = "0", maxmemory_clients: Share, One(SizeOrPercent), Live;
    /// Which keys are evicted.
    "maxmemory-policy" = "noeviction", maxmemory_policy: MemoryPolicy, One(Choice(MemoryPolicy::NAMES)), Live;
    /// How many keys are sampled for each eviction.
    "maxmemory-samples" = "5", maxmemory_samples: usize, One(Integer(1, 64)), Live;
    /// From 0 to 100, how long eviction may hold up a command.
    "maxmemory-eviction-tenacity" = "10", eviction_tenacity: u32, One(Integer(0, 100)), Live;
    /// The higher, the more uses it takes to raise a key's frequency.
    "lfu-log-factor" = "10", lfu_log_factor: u32, One(Integer(0, INT)), Live;
    /// The idle minutes that lower a key's frequency by one.
    "lfu-decay-time" = "1", lfu_decay_time: u32, One(Integer(0, INT)), Live;
    /// Whether replicas are sent `UNLINK`, not `DEL`, for a key that expires. Picket frees large values in the background either way.
    "lazyfree-lazy-expire" = "no", lazy_expire: bool, One(YesNo), Live;
    /// The same, for a key that is evicted.
    "lazyfree-lazy-eviction" = "no", lazy_eviction: bool, One(YesNo), Live;
    /// The same, for a key that `SPOP` empties or `RESTORE` replaces with nothing.
    "lazyfree-lazy-server-del" = "no", lazy_server_del: bool, One(YesNo), Live;
    /// Whether a plain `FLUSHALL` or `FLUSHDB` answers before the memory is free.
    "lazyfree-lazy-user-flush" = "no", lazy_user_flush: bool, One(YesNo), Live;

    // Snapshots

    /// The directory for data files.
    "dir" = ".", dir: PathBuf, Directory, Protected;
    /// The name of the RDB file.
    "dbfilename" = "dump.rdb", dbfilename: PathBuf, One(FileName), Protected;
    /// Pairs of seconds and changes after which to save.
    "save" = "3600 1 300 100 60 10000", save: Vec<SaveRule>, List, Live;
    /// Whether to refuse writes while the last background save has failed.
    "stop-writes-on-bgsave-error" = "yes", stop_writes_on_bgsave_error: bool, One(YesNo), Live;
    /// Whether to compress strings in snapshots.
    "rdbcompression" = "yes", rdbcompression: bool, One(YesNo), Live;
    /// Whether snapshots end with a checksum.
    "rdbchecksum" = "yes", rdbchecksum: bool, One(YesNo), Fixed;
    /// For tests: the microseconds to wait after saving each key.
    "rdb-key-save-delay" = "0", key_save_delay: i32, One(Integer(i32::MIN, i32::MAX)), Live;
    /// For tests: the microseconds to wait after loading each key.
    "key-load-delay" = "0", key_load_delay: i32, One(Integer(i32::MIN, i32::MAX)), Live;

    // The append-only file

    /// Whether every write is logged.
    "appendonly" = "no", appendonly: bool, One(YesNo), Live;
    /// When the log is synced to disk.
    "appendfsync" = "everysec", appendfsync: Fsync, One(Choice(Fsync::NAMES)), Live;
    /// The folder in `dir` that holds the log's files.
    "appenddirname" = "appendonlydir", appenddirname: PathBuf, One(FileName), Fixed;
    /// What the names of those files start with.
    "appendfilename" = "appendonly.aof", appendfilename: PathBuf, One(FileName), Fixed;
    /// Whether syncing is put off while a snapshot is written.
    "no-appendfsync-on-rewrite" = "no", no_appendfsync_on_rewrite: bool, One(YesNo), Live;
    /// The growth since the last rewrite that starts another, or 0 for never.
    "auto-aof-rewrite-percentage" = "100", auto_rewrite_percentage: u32, One(Integer(0, INT)), Live;
    /// The size below which the log is not rewritten unasked.
    "auto-aof-rewrite-min-size" = "64mb", auto_rewrite_min_size: usize, One(Size(0, LONG)), Live;
    /// Whether an unfinished write at the end of the log is set aside, or stops the start.
    "aof-load-truncated" = "yes", aof_load_truncated: bool, One(YesNo), Live;
    /// Whether the log notes the time, once in each second that has writes.
    "aof-timestamp-enabled" = "no", aof_timestamps: bool, One(YesNo), Live;

    // Durability

    /// With `quorum`, nothing is answered until a majority of servers has it. See [guarantees.md](guarantees.md).
    "durability" = "async", is_quorum: bool, One(Choice(&[("async", false), ("quorum", true)])), Live;
    /// How many servers vote, the master included.
    "quorum-size" = "3", quorum_size: usize, One(Integer(1, 15)), Live;
    /// The milliseconds without a majority after which a master refuses commands.
    "quorum-timeout" = "5000", quorum_timeout: u64, One(Integer(100, INT.into())), Live;
    /// Whether a master asks its voters before it answers a read (`confirmed`), or not (`local`).
    "quorum-reads" = "confirmed", quorum_reads: QuorumReads, One(Choice(&[("confirmed", QuorumReads::Confirmed), ("local", QuorumReads::Local)])), Live;
    /// The seconds that a restarted master waits for one of Picket's sentinels, if one has ever watched it.
    "sentinel-wait" = "30", sentinel_wait: u32, One(Integer(0, INT)), Live;
    /// The file in `dir` that keeps the server's identity and promise. By default `picket-<port>.state`.
    "state-file" = "", state_file: Option<PathBuf>, One(Optional), Fixed;

    // As a master

    /// How much of the stream is kept for replicas that reconnect.
    "repl-backlog-size" = "1mb", repl_backlog_size: usize, One(Size(1, LONG)), Live;
    /// The seconds without replicas after which the backlog is freed, or 0 for never.
    "repl-backlog-ttl" = "3600", repl_backlog_ttl: u64, One(Integer(0, LONG as u64)), Live;
    /// Whether snapshots go straight to replicas, not through the RDB file.
    "repl-diskless-sync" = "yes", repl_diskless_sync: bool, One(YesNo), Live;
    /// The seconds to wait for more replicas that could share such a snapshot.
    "repl-diskless-sync-delay" = "5", repl_diskless_sync_delay: u32, One(Integer(0, INT)), Live;
    /// The number of waiting replicas that ends that wait, or 0.
    "repl-diskless-sync-max-replicas" = "0", repl_diskless_sync_max_replicas: u32, One(Integer(0, INT)), Live;
    /// The most of the stream kept on disk during a full sync. With 0, output limits apply as in Redis.
    "repl-spill-limit" = "4gb", repl_spill_limit: usize, One(Size(0, LONG)), Live;
    /// The seconds between pings to replicas.
    "repl-ping-replica-period" | "repl-ping-slave-period" = "10", repl_ping_period: u32, One(Integer(1, INT)), Live;
    /// The seconds of silence after which either end gives a link up.
    "repl-timeout" = "60", repl_timeout: u32, One(Integer(1, INT)), Live;
    /// Refuse writes with fewer replicas than this that are keeping up.
    "min-replicas-to-write" | "min-slaves-to-write" = "0", min_replicas_to_write: u32, One(Integer(0, INT)), Live;
    /// The seconds since its last acknowledgement within which a replica is keeping up.
    "min-replicas-max-lag" | "min-slaves-max-lag" = "10", min_replicas_max_lag: u32, One(Integer(0, INT)), Live;

    // As a replica

    /// The master to follow.
    "replicaof" | "slaveof" = "no one", replicaof: Option<Address>, List, Fixed;
    /// The password to give the master.
    "masterauth" | "primaryauth" = "", masterauth: Option<Vec<u8>>, One(Optional), Live;
    /// The user to log in to the master as.
    "masteruser" | "primaryuser" = "", masteruser: Option<Vec<u8>>, One(Optional), Live;
    /// Whether clients' writes are refused.
    "replica-read-only" | "slave-read-only" = "yes", replica_read_only: bool, One(YesNo), Live;
    /// Whether reads are answered while the link is down.
    "replica-serve-stale-data" | "slave-serve-stale-data" = "yes", replica_serve_stale_data: bool, One(YesNo), Live;
    /// Sentinels promote the lowest first, and 0 never.
    "replica-priority" | "slave-priority" = "100", replica_priority: u32, One(Integer(0, INT)), Live;
    /// Whether sentinels list this replica to clients.
    "replica-announced" = "yes", replica_announced: bool, One(YesNo), Live;
    /// The host that the master lists for this replica.
    "replica-announce-ip" | "slave-announce-ip" = "", replica_announce_ip: Option<String>, One(Optional), Live;
    /// The port that the master lists for this replica, or 0 for the one it listens on.
    "replica-announce-port" | "slave-announce-port" = "0", replica_announce_port: u16, One(Integer(0, u16::MAX)), Live;
    /// Whether eviction is left to the master.
    "replica-ignore-maxmemory" | "slave-ignore-maxmemory" = "yes", replica_ignore_maxmemory: bool, One(YesNo), Live;
    /// When a received snapshot is loaded without being written to the RDB file.
    "repl-diskless-load" = "disabled", repl_diskless_load: DisklessLoad, One(Choice(DisklessLoad::NAMES)), Live;
    /// Whether to exit when a command from the master or the log fails.
    "propagation-error-behavior" = "ignore", on_replay_error: OnReplayError, One(Choice(OnReplayError::NAMES)), Live;

    tuning:

    /// The most members of a set held as an array of integers.
    "set-max-intset-entries" = "512", set_max_intset_entries, One(Integer(0, LONG));
    /// The most members of a packed set.
    "set-max-listpack-entries" = "128", set_max_listpack_entries, One(Integer(0, LONG));
    /// The longest member of a packed set.
    "set-max-listpack-value" = "64", set_max_listpack_value, One(Integer(0, LONG));
    /// The most fields of a packed hash.
    "hash-max-listpack-entries" | "hash-max-ziplist-entries" = "512", hash_max_listpack_entries, One(Integer(0, LONG));
    /// The longest field or value of a packed hash.
    "hash-max-listpack-value" | "hash-max-ziplist-value" = "64", hash_max_listpack_value, One(Size(0, LONG));
    /// The most members of a packed sorted set.
    "zset-max-listpack-entries" | "zset-max-ziplist-entries" = "128", zset_max_listpack_entries, One(Integer(0, LONG));
    /// The longest member of a packed sorted set.
    "zset-max-listpack-value" | "zset-max-ziplist-value" = "64", zset_max_listpack_value, One(Size(0, LONG));
    /// The most elements of a list's chunk or, from -1 to -5, its size: 4, 8, 16, 32 or 64 KiB.
    "list-max-listpack-size" | "list-max-ziplist-size" = "-2", list_max_listpack_size, One(Integer(i32::MIN, i32::MAX));
    /// How many chunks at each end of a list stay uncompressed, or 0 for all.
    "list-compress-depth" = "0", list_compress_depth, One(Integer(0, INT as usize));
    /// The most bytes of a stream's node, or 0 for no limit.
    "stream-node-max-bytes" = "4096", stream_node_max_bytes, One(Size(0, LONG));
    /// The most entries of a stream's node, or 0 for no limit.
    "stream-node-max-entries" = "100", stream_node_max_entries, One(Integer(0, LONG));
    /// The largest HyperLogLog kept in the sparse form.
    "hll-sparse-max-bytes" = "3000", hll_sparse_max_bytes, One(Size(0, LONG));
}
