//! Scripts and functions. [`picket_lua`] interprets them; this module admits them, runs their
//! commands, and keeps the server answering while one runs long.
//!
//! A script's commands run as its client's, and their effects are committed together when it ends.
//! So replicas, the log and quorum durability see a script as one transaction.

mod host;
mod libraries;
mod run;

use std::sync::Arc;

use picket_commands::Error;
use picket_lua::{Libraries, Scripts};

pub(crate) use self::libraries::compile_libraries;
pub(crate) use self::run::{Kind, Running};
use crate::client::ClientId;
use crate::engine::Engine;

/// The reply to a script that failed. The interpreter's text starts with its own code.
pub(crate) fn script_error(error: impl std::fmt::Display) -> Error {
    Error::coded(error.to_string())
}

/// An interpreter starts when it is first needed, and is out of the engine while it is used.
#[derive(Default)]
pub(crate) struct Scripting {
    scripts: Option<Box<Scripts>>,
    libraries: Option<Box<Libraries>>,
    pub(crate) scripts_census: Census,
    pub(crate) functions_census: Census,
    /// The code of each library, which is part of the data.
    pub(crate) sources: Vec<Arc<[u8]>>,
    pub(crate) running: Option<Running>,
    /// `DEBUG SET-DISABLE-DENY-SCRIPTS`.
    pub(crate) allows_debug: bool,
}

/// An interpreter's figures, as of its last use.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    /// Its scripts or functions.
    pub(crate) count: usize,
    pub(crate) memory: usize,
    pub(crate) overhead: usize,
}

impl Engine {
    /// What was accepted once must not fail on a server with a lower limit.
    fn lua_memory_limit(&self, id: ClientId) -> usize {
        if self.clients[id].peer.replays() { 0 } else { self.config.lua_memory_limit }
    }

    pub(crate) fn with_scripts<R>(
        &mut self,
        id: ClientId,
        work: impl FnOnce(&mut Self, &mut Scripts) -> R,
    ) -> R {
        let new = || Scripts::new(rand::random()).into();
        let mut scripts = self.scripting.scripts.take().unwrap_or_else(new);
        scripts.set_memory_limit(self.lua_memory_limit(id));
        let result = work(self, &mut scripts);
        self.scripting.scripts_census = Census {
            count: scripts.count(),
            memory: scripts.memory(),
            overhead: scripts.overhead(),
        };
        self.scripting.scripts = Some(scripts);
        result
    }

    /// To change the libraries, use `change_libraries`.
    pub(crate) fn with_libraries<R>(
        &mut self,
        id: ClientId,
        work: impl FnOnce(&mut Self, &mut Libraries) -> R,
    ) -> R {
        let new = || Libraries::new(rand::random()).into();
        let mut libraries = self.scripting.libraries.take().unwrap_or_else(new);
        libraries.set_memory_limit(self.lua_memory_limit(id));
        let result = work(self, &mut libraries);
        self.scripting.functions_census.memory = libraries.memory();
        self.scripting.libraries = Some(libraries);
        result
    }
}
