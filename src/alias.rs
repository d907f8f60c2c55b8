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

#[cfg(test)]
mod tests {
    use picket_drill::launch::Workdir;

    use super::*;

    /// This compiles only because the library sets no allocator of its own.
    #[global_allocator]
    static ALLOCATOR: std::alloc::System = std::alloc::System;

    #[test]
    fn a_server_does_not_start_under_another_allocator() {
        let dir = Workdir::new().unwrap();
        let log = dir.path().join("log");
        let args = vec!["--port".into(), "0".into(), "--logfile".into(), log.clone().into()];
        assert_eq!(run_daemon(args), ExitCode::FAILURE);
        assert!(!log.exists(), "the server got as far as opening its log");
    }
}
