//! What goes into the core, and what comes out.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use picket_replication::quorum;

use crate::{
    ConnectionId, Endpoint, Epoch, Event, Hello, Millis, Refusal, Renames, ScriptExit, ScriptId,
    Secret, SentinelId, State, Ticket,
};

/// Something that happened.
#[derive(Clone, Debug)]
pub enum Input {
    /// Time passed.
    Tick,
    /// An [`Effect::Connect`] succeeded, from this local address.
    Connected(ConnectionId, IpAddr),
    /// A connection failed or ended.
    Disconnected(ConnectionId, Disconnection),
    /// A connection delivered its next reply or pub/sub message.
    Reply(ConnectionId, Reply),
    /// A peer published a hello message to us directly.
    Hello(Hello),
    /// An [`Effect::Resolve`] finished. No addresses means that it failed.
    Resolved(Arc<str>, Vec<IpAddr>),
    /// The [`Effect::Store`] in progress is on disk.
    Stored,
    /// The [`Effect::Store`] in progress failed.
    StoreFailed,
    /// An [`Effect::RunScript`] has this process id.
    ScriptStarted(ScriptId, u32),
    /// An [`Effect::RunScript`] ended.
    ScriptExited(ScriptId, ScriptExit),
    /// A peer sent `SENTINEL IS-MASTER-DOWN-BY-ADDR`. Settled by [`Answer::Opinion`].
    Question(Ticket, Question),
    /// An operator sent `SENTINEL FAILOVER`. Settled by [`Answer::Failover`].
    Failover(Ticket, FailoverOrder),
    /// An operator wants the state as it is now on disk. Settled by [`Answer::Flushed`].
    Flush(Ticket),
}

/// Something that the driver must do.
#[derive(Clone, Debug)]
pub enum Effect {
    /// Open a connection, then report [`Input::Connected`] or [`Input::Disconnected`].
    Connect {
        /// The name for it in later inputs and effects.
        id: ConnectionId,
        /// Where to.
        address: SocketAddr,
        /// How to spell commands on it.
        renames: Renames,
    },
    /// Send a command on an open connection.
    Send(ConnectionId, Command),
    /// Close a connection once what was sent on it has left.
    Close(ConnectionId),
    /// Reset a connection, so that commands stuck in it cannot arrive long after they made sense.
    Abandon(ConnectionId),
    /// Look up a name, then report [`Input::Resolved`].
    Resolve(Arc<str>),
    /// Replace the stored state, atomically and durably, then report [`Input::Stored`] or
    /// [`Input::StoreFailed`]. One is in progress at a time, and the core itself holds back whatever
    /// depends on it.
    Store(State),
    /// Log an event and publish it to subscribers.
    Publish(Event),
    /// Settle a request.
    Answer(Ticket, Answer),
    /// Run a program with these arguments, its path first, then report [`Input::ScriptExited`].
    RunScript(ScriptId, Vec<String>),
    /// Kill a running script. Its exit is still reported.
    KillScript(ScriptId),
    /// Exit at once, as `SENTINEL SIMULATE-FAILURE` asked.
    Crash,
}

/// Why a connection is gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Disconnection {
    /// The machine answered that nothing listens on the port.
    Refused,
    /// Anything else, in words for the log.
    Failed(String),
}

/// A command for a server or peer. Each gets exactly one reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// `AUTH [user] password`
    Auth(Option<String>, Secret),
    /// `CLIENT SETNAME name`
    SetName(String),
    /// `PING`
    Ping,
    /// `INFO`
    Info,
    /// `SUBSCRIBE __sentinel__:hello`
    Subscribe,
    /// `PUBLISH __sentinel__:hello message`
    Publish(Box<Hello>),
    /// `SCRIPT KILL`
    KillScript,
    /// `CLIENT PAUSE milliseconds WRITE`
    PauseWrites(Millis),
    /// `CLIENT UNPAUSE`
    Unpause,
    /// `SLAVEOF host port`, or `SLAVEOF NO ONE`
    ReplicaOf(Option<Endpoint>),
    /// `CONFIG REWRITE`
    RewriteConfig,
    /// `CLIENT KILL TYPE normal`
    KillNormalClients,
    /// `CLIENT KILL TYPE pubsub`
    KillSubscribers,
    /// `SENTINEL MYID`
    MyId,
    /// `SENTINEL IS-MASTER-DOWN-BY-ADDR host port epoch candidate`
    Ask(Box<Question>),
    /// `SENTINEL MASTER group`
    Describe(Arc<str>),
    /// `PICKET LAYOUT layout`
    ShareLayout(quorum::GroupLayout),
    /// `PICKET SUPERVISE`
    Supervise,
    /// `PICKET GROUP id`, or `PICKET GROUP NEW`
    JoinGroup(Option<quorum::GroupId>),
    /// `PICKET FENCE epoch [group]`
    Fence(quorum::Epoch, Option<quorum::GroupId>),
    /// `PICKET PROMOTE epoch SAFE answer ...`, or `FORCE` in place of `SAFE`
    Promote {
        /// The epoch of the fence.
        epoch: quorum::Epoch,
        /// All the answers to it.
        answers: Vec<quorum::Answer>,
        /// Whether an operator accepts the loss of writes.
        force: bool,
    },
}

/// A RESP2 reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A simple or bulk string.
    Text(String),
    /// An error, without its `-`.
    Error(String),
    /// An integer.
    Integer(i64),
    /// An array.
    Array(Vec<Reply>),
    /// A null.
    Null,
}

/// "Is this master down? And, if a candidate is named, will you vote for it?"
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question {
    /// The master, as the asker knows it.
    pub master: Endpoint,
    /// The election.
    pub epoch: Epoch,
    /// Who wants the vote.
    pub candidate: Option<SentinelId>,
}

/// The answer to a [`Question`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Opinion {
    /// Whether the master looks down from here.
    pub down: bool,
    /// Who got our latest vote, if one was asked for and we remember.
    pub leader: Option<SentinelId>,
    /// The epoch of that vote.
    pub epoch: Epoch,
}

impl Opinion {
    pub(crate) fn from_reply(reply: &Reply) -> Option<Self> {
        let Reply::Array(items) = reply else { return None };
        let [Reply::Integer(down), Reply::Text(leader), Reply::Integer(epoch)] = &items[..] else {
            return None;
        };
        let epoch = Epoch::new(u64::try_from(*epoch).ok()?)?;
        Some(Self { down: *down == 1, leader: SentinelId::parse(leader), epoch })
    }
}

/// `SENTINEL FAILOVER group [TO host port] [FORCE]`
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FailoverOrder {
    /// The group's name.
    pub group: String,
    /// The replica to promote, or `None` for the best.
    pub target: Option<Endpoint>,
    /// Promote without the master's help. With a target, also without regard to its data.
    pub force: bool,
}

/// What settles a [`Ticket`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// For [`Input::Question`].
    Opinion(Opinion),
    /// For [`Input::Failover`]: whether it has begun.
    Failover(Result<(), Refusal>),
    /// For [`Input::Flush`]: whether the state is on disk.
    Flushed(bool),
}
