//! Acting as Redis's programs do when run under their names, or with their `--sentinel` flag.

use std::env;
use std::path::PathBuf;
use std::process::ExitCode;

/// Whether this program was run as, say, `redis-sentinel` or `valkey-sentinel`.
fn is_named(daemon: &str) -> bool {
    let path = PathBuf::from(env::args_os().next().unwrap_or_default());
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    ["redis", "valkey", "picket"].iter().any(|maker| name.contains(&format!("{maker}-{daemon}")))
}

/// Whether the name of this program is that of a daemon.
pub fn is_daemon() -> bool {
    is_named("server") || is_named("sentinel")
}

/// Runs the server, or the sentinel if the program's name or `--sentinel` asks for it.
pub fn run_daemon(args: Vec<std::ffi::OsString>) -> ExitCode {
    if is_named("sentinel") || args.iter().any(|arg| arg == "--sentinel") {
        picket_sentinel::main(args)
    } else {
        picket_server::main(args)
    }
}
