//! Function libraries as data: loaded, replicated and saved.

use std::time::{Duration, Instant};

use picket_commands::{Args, Outcome};
use picket_lua::{Libraries, LogLevel, RestorePolicy, Supervisor, Verdict};

use super::Census;
use crate::client::ClientId;
use crate::engine::Engine;

/// How long a library may take to register its functions.
const LOAD_TIME: Duration = Duration::from_millis(500);
/// The same for one that has loaded before, and must not fail only because this machine is slower.
const RELOAD_TIME: Duration = Duration::from_secs(30);

pub(crate) struct LoadDeadline(Instant);

impl Supervisor for LoadDeadline {
    fn poll(&mut self) -> Verdict {
        if Instant::now() < self.0 { Verdict::Continue } else { Verdict::Kill }
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        super::host::log(level, message);
    }
}

/// The libraries of a snapshot, if it has any.
pub(crate) fn compile_libraries(sources: &[Vec<u8>]) -> Result<Option<Box<Libraries>>, String> {
    if sources.is_empty() {
        return Ok(None);
    }
    let mut libraries = Box::new(Libraries::new(rand::random()));
    libraries.set_memory_limit(0);
    libraries
        .restore(sources, RestorePolicy::Append, &mut LoadDeadline(Instant::now() + RELOAD_TIME))
        .map_err(|error| format!("one of its function libraries does not load: {error}"))?;
    Ok(Some(libraries))
}

impl Engine {
    /// Changes the libraries and, if that succeeds, replicates `args`.
    pub(crate) fn change_libraries<R>(
        &mut self,
        id: ClientId,
        args: Args<'_>,
        change: impl FnOnce(&mut Libraries, &mut LoadDeadline) -> Result<R, picket_lua::Error>,
    ) -> Outcome<R> {
        let client = &self.clients[id];
        let (db, time) = (client.db, if client.peer.replays() { RELOAD_TIME } else { LOAD_TIME });
        let mut deadline = LoadDeadline(Instant::now() + time);
        let result = self
            .with_libraries(id, |_, libraries| change(libraries, &mut deadline))
            .map_err(super::script_error)?;
        let libraries = self.scripting.libraries.take();
        self.install_libraries(libraries);
        self.keyspace.journal().count_writes(1);
        self.stage(Some(db), args);
        Ok(result)
    }

    pub(crate) fn install_libraries(&mut self, libraries: Option<Box<Libraries>>) {
        let scripting = &mut self.scripting;
        let all = libraries.iter().flat_map(|libraries| libraries.iter());
        scripting.sources = all.map(|library| library.code.clone()).collect();
        scripting.functions_census = libraries.as_ref().map_or_else(Census::default, |all| {
            Census { count: all.function_count(), memory: all.memory(), overhead: all.overhead() }
        });
        scripting.libraries = libraries;
    }
}
