//! Running one notification or reconfiguration script.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::rc::Rc;

use picket_sentinel_core::{Input, ScriptExit, ScriptId};
use tokio::process::Command;
use tokio::sync::Notify;

use crate::app::Shared;

/// The status given to a script that could not be started. It is not retried.
const NOT_STARTED: i32 = 2;

pub(crate) async fn run(app: Shared, id: ScriptId, argv: Vec<String>, kill: Rc<Notify>) {
    let exit = match supervise(&app, id, &argv, &kill).await {
        Ok(status) => status
            .signal()
            .map_or(ScriptExit::Status(status.code().unwrap_or(NOT_STARTED)), ScriptExit::Signal),
        Err(error) => {
            tracing::warn!("Cannot run {}: {error}", argv[0]);
            ScriptExit::Status(NOT_STARTED)
        }
    };
    let mut app = app.borrow_mut();
    app.scripts.remove(&id);
    app.handle(Input::ScriptExited(id, exit));
}

/// There is no shell and no search of `PATH`: each argument reaches the script as it is.
async fn supervise(
    app: &Shared,
    id: ScriptId,
    argv: &[String],
    kill: &Notify,
) -> io::Result<ExitStatus> {
    let mut child = Command::new(Path::new(".").join(&argv[0]))
        .args(&argv[1..])
        .stdin(Stdio::null())
        .spawn()?;
    app.borrow_mut().handle(Input::ScriptStarted(id, child.id().unwrap_or_default()));
    tokio::select! {
        status = child.wait() => return status,
        () = kill.notified() => child.start_kill()?,
    }
    child.wait().await
}
