//! The flags that choose and configure what a group runs.

use std::path::PathBuf;

use clap::Args;
use picket_drill::{Error, Program, Result};

#[derive(Debug, Args)]
#[command(next_help_heading = "What the group runs")]
pub(super) struct Programs {
    /// The server to run, such as redis-server; give several for a mix [default: Picket's]
    #[arg(long = "server", value_name = "PATH")]
    server_paths: Vec<PathBuf>,
    /// The sentinel to run, such as redis-sentinel; give several for a mix [default: Picket's]
    #[arg(long = "sentinel", value_name = "PATH")]
    sentinel_paths: Vec<PathBuf>,
    /// An extra line for every server's config, such as "appendonly yes"
    #[arg(long, value_name = "LINE")]
    pub(super) server_config: Vec<String>,
    /// An extra line for every sentinel's config
    #[arg(long, value_name = "LINE")]
    pub(super) sentinel_config: Vec<String>,
}

impl Programs {
    /// Whether no other program was named.
    pub(super) fn are_ours(&self) -> bool {
        self.server_paths.is_empty() && self.sentinel_paths.is_empty()
    }

    /// What the servers run in turn. There is at least one.
    pub(super) fn servers(&self) -> Result<Vec<Program>> {
        given_or_ours(&self.server_paths, "server")
    }

    /// What the sentinels run in turn. There is at least one.
    pub(super) fn sentinels(&self) -> Result<Vec<Program>> {
        given_or_ours(&self.sentinel_paths, "sentinel")
    }
}

fn given_or_ours(given: &[PathBuf], subcommand: &str) -> Result<Vec<Program>> {
    if !given.is_empty() {
        return Ok(given.iter().map(Program::new).collect());
    }
    let this = std::env::current_exe()
        .map_err(|source| Error::Io { action: "find this program's own file".into(), source })?;
    Ok(vec![Program::new(this).subcommand(subcommand)])
}
