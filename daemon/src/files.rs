//! Replacing a file so that a crash leaves either the old contents or the new.

use std::fs::{self, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::acl::AclFile;

/// Begins the name of a temporary file that its writer keeps locked. Redis and older Pickets do not
/// lock theirs, and name them otherwise.
const TEMPORARY_PREFIX: &str = "temp-picket-";
/// The hex digits after the prefix. They are random, since containers that share a directory can
/// have the same process id.
const TOKEN_DIGITS: usize = 16;
/// The longest chain of symbolic links that is followed, as in Linux.
const MAX_LINKS: usize = 40;

/// A file being written beside its destination. Dropped without a commit, it is removed.
#[derive(Debug)]
pub struct Replacement {
    file: File,
    temporary: PathBuf,
    destination: PathBuf,
}

impl Replacement {
    /// Starts a replacement for `destination`, with its owner, group and mode. A link is followed,
    /// and kept.
    pub fn create(destination: &Path) -> io::Result<Self> {
        Self::with_first_mode(destination, 0o666)
    }

    /// As [`create`](Self::create), but if there is no file yet, only its owner may read the new one.
    pub fn create_private(destination: &Path) -> io::Result<Self> {
        Self::with_first_mode(destination, 0o600)
    }

    fn with_first_mode(destination: &Path, first_mode: u32) -> io::Result<Self> {
        let destination = follow_links(destination)?;
        let old = fs::metadata(&destination).ok().filter(fs::Metadata::is_file);
        // It starts private: whoever had once opened the file could go on reading it.
        let mode = if old.is_some() { 0o600 } else { first_mode };
        let mut options = File::options();
        options.mode(mode).read(true).write(true).create_new(true);
        let (file, temporary) = loop {
            let token = RandomState::new().hash_one(std::process::id());
            let mut temporary =
                destination.with_file_name(format!("{TEMPORARY_PREFIX}{token:0TOKEN_DIGITS$x}"));
            temporary.set_extension(destination.extension().unwrap_or_default());
            let file = options.open(&temporary)?;
            if claim(&file)? {
                break (file, temporary);
            }
        };
        let replacement = Self { file, temporary, destination };
        if let Some(old) = old {
            replacement.copy_access(&old)?;
        }
        Ok(replacement)
    }

    /// Gives the new file the old one's owner, group and mode, as far as this process may.
    fn copy_access(&self, old: &fs::Metadata) -> io::Result<()> {
        let (new, path, mut mode) = (self.file.metadata()?, self.destination.display(), old.mode());
        if new.gid() != old.gid()
            && let Err(error) = fchown(&self.file, None, Some(old.gid()))
        {
            tracing::warn!("{path} cannot keep its group, {}: {error}", old.gid());
            // The new group gets no more than everybody has.
            mode &= !0o070 | (mode & 0o007) << 3;
        }
        self.file.set_permissions(fs::Permissions::from_mode(mode))?;
        // This is last, since a process may be allowed to give a file away and not to change it then.
        if new.uid() != old.uid()
            && let Err(error) = fchown(&self.file, Some(old.uid()), None)
        {
            tracing::warn!("{path} cannot keep its owner, {}: {error}", old.uid());
        }
        Ok(())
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

/// The absolute path of the file that `path` names or links to, which need not exist yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..=MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        path.pop();
        path.push(target);
    }
    Err(nix::errno::Errno::ELOOP.into())
}

/// Locks a new temporary file for as long as it is open. False if [`remove_leftovers`] got there first.
fn claim(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(file.metadata()?.nlink() > 0),
        Err(TryLockError::WouldBlock) => Ok(false),
        // Where files cannot be locked, none is taken for a leftover either.
        Err(TryLockError::Error(_)) => Ok(true),
    }
}

/// Removes from `directory` the temporary files whose writers have died, and logs each.
///
/// The proof is the lock, which the kernel releases when its process ends and at no other time.
pub fn remove_leftovers(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let (name, path) = (entry.file_name(), entry.path());
        if name.to_str().is_some_and(is_temporary_name)
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::open(&path)
            && file.try_lock_shared().is_ok()
        {
            match fs::remove_file(&path) {
                Ok(()) => tracing::info!("Removed {}, which a crash left behind", path.display()),
                // Its writer has just committed it.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => tracing::warn!("Cannot remove {}: {error}", path.display()),
            }
        }
    }
}

fn is_temporary_name(name: &str) -> bool {
    let stem = name.split_once('.').map_or(name, |(stem, _)| stem);
    stem.strip_prefix(TEMPORARY_PREFIX).is_some_and(|token| {
        token.len() == TOKEN_DIGITS && token.bytes().all(|byte| byte.is_ascii_hexdigit())
    })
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

/// A file's contents, or nothing if it is gone.
pub fn read_or_empty(path: &Path) -> io::Result<Vec<u8>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        read => read,
    }
}

/// The `aclfile` at this path.
pub fn acl_file(path: &Path) -> Arc<dyn AclFile> {
    Arc::new(OnDisk(path.to_owned()))
}

#[derive(Debug)]
struct OnDisk(PathBuf);

impl AclFile for OnDisk {
    fn path(&self) -> &Path {
        &self.0
    }

    fn read(&self) -> io::Result<Vec<u8>> {
        fs::read(&self.0)
    }

    fn replace(&self, contents: &[u8]) -> io::Result<()> {
        replace(&self.0, contents)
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
    fn a_link_to_a_missing_file_is_kept_and_a_loop_of_links_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        symlink("file", path("link")).unwrap();
        replace(&path("link"), b"new").unwrap();
        assert_eq!(fs::read(path("file")).unwrap(), b"new");
        symlink("loop", path("loop")).unwrap();
        assert!(replace(&path("loop"), b"new").is_err());
    }

    #[test]
    fn only_an_unlocked_file_with_our_name_is_a_leftover() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        let live = Replacement::create(&path("dump.rdb")).unwrap();
        let dead = ["temp-picket-0123456789abcdef.rdb", "temp-picket-0123456789abcdef"];
        let foreign = [
            "temp-123.rdb",
            "temp-1700000000.123.rdb",
            "temp-rewriteaof-bg-123.aof",
            "temp-appendonly.aof.manifest",
            "temp-123-0.rdb",
            "temp-picket-backup.rdb",
        ];
        dead.iter().chain(&foreign).for_each(|name| fs::write(path(name), "data").unwrap());
        let link = path("temp-picket-fedcba9876543210");
        symlink(path(foreign[0]), &link).unwrap();

        remove_leftovers(folder.path());
        assert!(!dead.iter().any(|name| path(name).exists()));
        assert!(foreign.iter().all(|name| path(name).exists()) && link.is_symlink());
        live.commit().unwrap();
    }

    #[test]
    fn a_new_file_that_was_taken_for_a_leftover_is_not_used() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("temp-picket-0123456789abcdef");
        let (new, sweeper) = (File::create(&path).unwrap(), File::open(&path).unwrap());
        sweeper.lock_shared().unwrap();
        assert!(!claim(&new).unwrap());
        sweeper.unlock().unwrap();
        remove_leftovers(folder.path());
        assert!(!claim(&new).unwrap());
    }

    #[test]
    fn an_abandoned_replacement_leaves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        drop(Replacement::create(&folder.path().join("dump.rdb")).unwrap());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}
