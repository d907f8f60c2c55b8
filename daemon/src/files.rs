//! Replacing a file so that a crash leaves either the old contents or the new.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

/// A file being written beside its destination. Dropped without a commit, it is removed.
#[derive(Debug)]
pub struct Replacement {
    file: File,
    temporary: PathBuf,
    destination: PathBuf,
}

impl Replacement {
    /// Starts a replacement for `destination`, with its permissions. A link is followed, and kept.
    pub fn create(destination: &Path) -> io::Result<Self> {
        let old = fs::metadata(destination).ok().filter(fs::Metadata::is_file);
        Self::with_mode(destination, old.map(|old| old.permissions().mode()))
    }

    /// As [`create`](Self::create), for a file that only its owner may read.
    pub fn create_private(destination: &Path) -> io::Result<Self> {
        Self::with_mode(destination, Some(0o600))
    }

    fn with_mode(destination: &Path, mode: Option<u32>) -> io::Result<Self> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let destination =
            fs::canonicalize(destination).or_else(|_| std::path::absolute(destination))?;
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let mut temporary =
            destination.with_file_name(format!("temp-{}-{serial}", std::process::id()));
        temporary.set_extension(destination.extension().unwrap_or_default());
        // The mode holds from the start: whoever had once opened the file could go on reading it.
        let mut options = File::options();
        options.mode(mode.unwrap_or(0o666));
        let file = options.read(true).write(true).create(true).truncate(true).open(&temporary)?;
        let replacement = Self { file, temporary, destination };
        // The umask may have taken bits away.
        if let Some(mode) = mode {
            replacement.file.set_permissions(fs::Permissions::from_mode(mode))?;
        }
        Ok(replacement)
    }

    /// The file to write to.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Commits under another name in the same directory.
    pub fn commit_as(mut self, destination: &Path) -> io::Result<()> {
        self.destination = std::path::absolute(destination)?;
        self.commit()
    }

    /// Syncs the contents, renames them into place, then syncs the directory.
    pub fn commit(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.destination)?;
        self.destination.parent().map_or(Ok(()), sync_directory)
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        // After a commit there is nothing left under this name.
        _ = fs::remove_file(&self.temporary);
    }
}

/// Replaces the contents of `path`, durably and all at once.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let replacement = Replacement::create(path)?;
    replacement.file().write_all(contents)?;
    replacement.commit()
}

/// Makes the creations, renames and removals in a directory durable.
pub fn sync_directory(directory: &Path) -> io::Result<()> {
    match File::open(directory)?.sync_all() {
        // Some file systems cannot sync a directory.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::symlink;

    #[test]
    fn a_replacement_keeps_links_and_permissions() {
        let folder = tempfile::tempdir().unwrap();
        let (file, link) = (folder.path().join("file"), folder.path().join("link"));
        fs::write(&file, "old").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
        symlink(&file, &link).unwrap();
        replace(&link, b"new").unwrap();
        assert_eq!(fs::read(&file).unwrap(), b"new");
        assert!(link.is_symlink());
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn an_abandoned_replacement_leaves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        drop(Replacement::create(&folder.path().join("dump.rdb")).unwrap());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}
