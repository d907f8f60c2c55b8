//! Temporary directories that stay when there is something to investigate.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use crate::Result;
use crate::error::Context;

/// A temporary directory, removed on drop unless it was kept or the thread is panicking.
#[derive(Debug)]
pub struct Workdir {
    path: PathBuf,
    kept: AtomicBool,
}

impl Workdir {
    /// A new directory in the system's temporary one.
    pub fn new() -> Result<Self> {
        Self::inside(&std::env::temp_dir())
    }

    /// A new directory in `parent`, which is created if need be.
    pub fn inside(parent: &Path) -> Result<Self> {
        let path = fs::create_dir_all(parent)
            .and_then(|()| parent.canonicalize())
            .and_then(|parent| tempfile::Builder::new().prefix("picket-").tempdir_in(parent))
            .context(format_args!("create a directory in {}", parent.display()))?
            .keep();
        Ok(Self { path, kept: AtomicBool::new(false) })
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether anything has been logged in it.
    pub(crate) fn holds_logs(&self) -> bool {
        let mut files = fs::read_dir(&self.path).into_iter().flatten().flatten();
        files.any(|file| file.metadata().is_ok_and(|file| file.is_file() && file.len() > 0))
    }

    /// Leaves the directory in place for good.
    pub fn keep(&self) -> &Path {
        self.kept.store(true, Ordering::Relaxed);
        &self.path
    }
}

impl Drop for Workdir {
    fn drop(&mut self) {
        if !*self.kept.get_mut() && !thread::panicking() {
            // Nothing can be done about a temporary file that will not go.
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}
