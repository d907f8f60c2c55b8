//! The decisions of Picket's Sentinel: detection, election and failover.
//!
//! A [`Sentinel`] has no socket, file, clock or global randomness. Its driver repeats three steps:
//!
//! 1. tell it what happened and when, with [`Sentinel::handle`] or one of the operator's methods;
//! 2. carry out each [`Effect`] that [`Sentinel::poll_effect`] yields, in order;
//! 3. send [`Input::Tick`] at [`Sentinel::wake_at`], unless something else happens first.
//!
//! Inside, a group is level-triggered. An input only records a fact; one function then looks at all
//! the facts, does whatever is due, and notes the earliest deadline it has yet to reach. So no step
//! can be missed because inputs came in an unexpected order.
//!
//! Internal to Picket: this API may change in any release.

#![cfg_attr(not(test), deny(clippy::disallowed_methods, clippy::disallowed_types))]

mod address;
mod context;
mod event;
mod group;
mod hello;
mod ids;
mod io;
mod link;
mod mode;
mod names;
mod node;
mod operator;
mod peer;
mod picket_info;
mod pulse;
mod reason;
mod report;
mod scripts;
mod sentinel;
mod settings;
mod store;

pub use address::{Endpoint, Host};
#[cfg(feature = "planted-bugs")]
pub use context::Bug;
pub use event::{Event, EventKind, Severity};
pub use group::{
    Condition, Explanation, GroupView, Health, Leadership, MAX_HISTORY, MAX_PEERS, MAX_REPLICAS,
    PastFailover, PeerView, QuorumCheck, Record, ServerView,
};
pub use hello::{HELLO_CHANNEL, Hello};
pub use ids::{ConnectionId, Epoch, HistoryId, Millis, RunId, ScriptId, SentinelId, Ticket, Time};
pub use io::{
    Answer, Command, Disconnection, Effect, FailoverOrder, Input, Opinion, Question, Reply,
};
pub use mode::{Mode, Voters};
pub use operator::{CrashPoints, Member};
pub use reason::{DownCause, Objection, Reason, Refusal};
pub use scripts::{PendingScript, ScriptExit};
pub use sentinel::Sentinel;
pub use settings::{Credentials, GroupSettings, Renames, Secret, Settings, Tuning};
pub use store::{GroupState, State};
