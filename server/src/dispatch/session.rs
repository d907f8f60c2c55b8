//! What the handler of a server command is given.

use picket_commands::{Args, Handler, Outcome};
use picket_resp::Reply;

use crate::client::{Client, ClientId};
use crate::engine::{Engine, Nesting};

pub(crate) type ServerHandler = fn(&mut Session<'_>, Args<'_>) -> Outcome;
pub(crate) type Spec = picket_commands::Spec<ServerHandler>;
pub(crate) type Family = picket_commands::Family<ServerHandler>;

/// Declares a command that sees the whole server.
pub(crate) const fn server(name: &'static str, arity: i32, run: ServerHandler) -> Spec {
    Spec::new(name, arity, Handler::Server(run))
}

/// A server command's view: the engine, and the client that is calling.
pub(crate) struct Session<'a> {
    pub(crate) engine: &'a mut Engine,
    pub(crate) id: ClientId,
    pub(crate) command: &'static super::Command,
    pub(crate) reply: &'a mut Reply,
    pub(crate) nesting: Nesting,
}

impl Session<'_> {
    pub(crate) fn client(&mut self) -> &mut Client {
        &mut self.engine.clients[self.id]
    }

    pub(crate) fn ok(&mut self) -> Outcome {
        self.reply.ok();
        Ok(())
    }

    /// Passes a command that changes no data on to replicas.
    pub(crate) fn replicate(&mut self, args: Args<'_>) {
        let db = self.client().db;
        self.engine.stage_message(db, args);
    }

    /// Whether the command may leave its client waiting.
    pub(crate) fn may_block(&self) -> bool {
        self.engine.may_block(self.id, self.nesting)
    }
}
