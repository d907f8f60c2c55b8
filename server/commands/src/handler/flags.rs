//! The properties of a command.

bitflags::bitflags! {
    /// A command's properties. Most decide when it is refused.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// May change data.
        const WRITE = 1 << 0;
        /// Reads data and changes none.
        const READ_ONLY = 1 << 1;
        /// May grow memory, and so is refused beyond `maxmemory`.
        const DENY_OOM = 1 << 2;
        /// Manages the server.
        const ADMIN = 1 << 3;
        /// Publishes or subscribes.
        const PUBSUB = 1 << 4;
        /// Refused in scripts.
        const NO_SCRIPT = 1 << 5;
        /// May leave its client waiting.
        const BLOCKING = 1 << 6;
        /// Allowed while data is loading.
        const LOADING = 1 << 7;
        /// Allowed on a replica that does not serve stale data.
        const STALE = 1 << 8;
        /// Not shown to `MONITOR`.
        const SKIP_MONITOR = 1 << 9;
        /// Not kept in the slow log.
        const SKIP_SLOWLOG = 1 << 10;
        /// Takes constant or logarithmic time.
        const FAST = 1 << 11;
        /// Allowed before logging in.
        const NO_AUTH = 1 << 12;
        /// Refused in a transaction.
        const NO_MULTI = 1 << 13;
        /// Allowed while a script runs too long.
        const ALLOW_BUSY = 1 << 14;
        /// Not a write, but may add to the replication stream.
        const MAY_REPLICATE = 1 << 15;
        /// Allowed for a RESP2 subscriber.
        const SUBSCRIBED = 1 << 16;
        /// Runs at once in a transaction, instead of being queued.
        const IMMEDIATE = 1 << 17;
        /// Needs `enable-debug-command`.
        const PROTECTED = 1 << 18;
        /// In the ACL category `@dangerous`, though not administrative.
        const DANGEROUS = 1 << 19;
        /// Runs a script, whose own flags then count too.
        const RUNS_SCRIPT = 1 << 20;
        /// Runs a transaction's queue, whose flags then count too.
        const RUNS_QUEUE = 1 << 21;
        /// Fails while the disk does, so that whatever watches the server sees that it takes no writes.
        const HEALTH_CHECK = 1 << 22;
        /// Counts as a use of its keys, even under `CLIENT NO-TOUCH`.
        const TOUCHES = 1 << 23;
        /// Is answered with pushes, which `CLIENT REPLY` never silences.
        const PUSHES = 1 << 24;
        /// Opts the next command in to or out of tracking.
        const OPTS_CACHE = 1 << 25;
        /// Shows no data, so under quorum durability its reply does not wait for a majority, as every
        /// other reply does. On a command with subcommands, it holds for them all.
        const SKIP_CONFIRM = 1 << 26;
    }
}
