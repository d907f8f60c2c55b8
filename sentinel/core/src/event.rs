//! The events that a sentinel logs and publishes. Names and payloads are a public interface.

/// How loudly an event is logged. Warnings also go to the notification script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "these are Redis's log levels")]
pub enum Severity {
    Debug,
    Verbose,
    Notice,
    Warning,
}

/// One event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The message.
    pub payload: String,
}

macro_rules! events {
    ($($kind:ident = $channel:literal, $severity:ident;)*) => {
        /// Every kind of event.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum EventKind {$(
            #[doc = concat!("`", $channel, "`")]
            $kind,
        )*}

        impl EventKind {
            /// The channel that it is published on.
            pub fn channel(self) -> &'static str {
                match self {
                    $(Self::$kind => $channel,)*
                }
            }

            /// Its log level.
            pub fn severity(self) -> Severity {
                match self {
                    $(Self::$kind => Severity::$severity,)*
                }
            }
        }
    };
}

events! {
    Monitor = "+monitor", Warning;
    Unmonitor = "-monitor", Warning;
    Set = "+set", Warning;
    Reset = "+reset-master", Warning;
    Replica = "+slave", Notice;
    Peer = "+sentinel", Notice;
    PeerMoved = "+sentinel-address-switch", Notice;
    PeerMovedEverywhere = "+sentinel-address-update", Notice;
    PeerDisplaced = "+sentinel-invalid-addr", Notice;
    Reboot = "+reboot", Notice;
    RoleExpected = "+role-change", Verbose;
    RoleUnexpected = "-role-change", Verbose;
    CommandLinkFailed = "-cmd-link-reconnection", Debug;
    PubsubLinkFailed = "-pubsub-link-reconnection", Debug;
    Down = "+sdown", Warning;
    Up = "-sdown", Warning;
    AgreedDown = "+odown", Warning;
    NotAgreedDown = "-odown", Warning;
    NewEpoch = "+new-epoch", Warning;
    TryFailover = "+try-failover", Warning;
    Vote = "+vote-for-leader", Warning;
    Elected = "+elected-leader", Warning;
    Selecting = "+failover-state-select-slave", Warning;
    Selected = "+selected-slave", Warning;
    Promoting = "+failover-state-send-slaveof-noone", Notice;
    AwaitingPromotion = "+failover-state-wait-promotion", Notice;
    Promoted = "+promoted-slave", Warning;
    Repointing = "+failover-state-reconf-slaves", Warning;
    RepointSent = "+slave-reconf-sent", Notice;
    RepointSentLate = "+slave-reconf-sent-be", Notice;
    RepointAccepted = "+slave-reconf-inprog", Notice;
    RepointDone = "+slave-reconf-done", Notice;
    RepointIgnored = "-slave-reconf-sent-timeout", Notice;
    FailoverTimedOut = "+failover-end-for-timeout", Warning;
    FailoverEnd = "+failover-end", Warning;
    AbortNotElected = "-failover-abort-not-elected", Warning;
    AbortNoCandidate = "-failover-abort-no-good-slave", Warning;
    AbortPromotion = "-failover-abort-slave-timeout", Warning;
    ConfigUpdate = "+config-update-from", Warning;
    SwitchMaster = "+switch-master", Warning;
    ConvertToReplica = "+convert-to-slave", Notice;
    FixReplica = "+fix-slave-config", Notice;
    Tilt = "+tilt", Warning;
    TiltEnd = "-tilt", Warning;
    ScriptStarted = "+script-child", Debug;
    ScriptEnded = "-script-child", Debug;
    ScriptError = "-script-error", Warning;
    ScriptTimeout = "-script-timeout", Warning;

    // Picket's own.
    Explain = "+explain", Notice;
    Abort = "-failover-abort", Warning;
    WritesPaused = "+failover-state-pause-writes", Notice;
    Fencing = "+failover-state-fence", Notice;
    WritesAtRisk = "+writes-at-risk", Warning;
    Forget = "+forget", Warning;
}
