//! Changing which files make up the log.
//!
//! A new manifest can be in place although storing it failed, if only the last sync did. A restart
//! may then find either manifest, so the files of both are kept until a later one is stored.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::manifest::Part;
use super::{Increment, Log, Manifest, State};

impl Log {
    /// Goes on in a new increment, which is in the manifest before it is written to. The one before
    /// it must be written and synced.
    pub(super) fn add_increment(&mut self) -> io::Result<()> {
        self.folder.create()?;
        let increment =
            Increment::create(&self.folder, self.folder.next_increment(&self.manifest))?;
        let mut increments = self.manifest.increments.clone();
        increments.push(increment.part.clone());
        self.set_manifest(self.manifest.base.clone(), increments)
            .inspect_err(|_| self.discard(&increment.part))?;
        self.increment = Some(increment);
        Ok(())
    }

    /// Sends further commits to a draft. The base that is taken now holds all the earlier ones.
    pub(super) fn begin_draft(&mut self) -> io::Result<()> {
        self.drop_draft();
        self.increment = Some(self.create_draft()?);
        Ok(())
    }

    fn create_draft(&self) -> io::Result<Increment> {
        self.folder.mark_unfinished()?;
        Increment::create(&self.folder, self.folder.next_increment(&self.manifest))
    }

    pub(super) fn drop_draft(&mut self) {
        if self.needs_base() {
            self.pending = Vec::new();
            self.increment.take().iter().for_each(|draft| self.discard(&draft.part));
        }
    }

    /// Stops appending to the files in the manifest, for good.
    pub(super) fn freeze(&mut self, cause: String) {
        self.state = State::Frozen(cause);
        self.drop_draft();
        // The next process would find the lost data in the kernel's cache, and could not tell. The
        // disk may well refuse this too.
        _ = self.folder.mark_unfinished();
    }

    /// Makes `base`, which is on disk, and the current increment, which is synced, the whole log.
    pub(super) fn adopt_base(&mut self, base: &Part) -> io::Result<()> {
        let increments = self.increment.iter().map(|increment| increment.part.clone()).collect();
        self.set_manifest(Some(base.clone()), increments)?;
        if self.needs_base() {
            self.state = State::Healthy;
        }
        self.measure();
        Ok(())
    }

    /// Replaces all files with a base that `write` puts at the path given, and an empty increment.
    pub(super) fn replace_with(
        &mut self,
        write: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<()> {
        self.drop_draft();
        let (draft, base) = (self.create_draft()?, self.folder.next_base(&self.manifest));
        let replaced = write(&self.folder.file(&base))
            .and_then(|()| self.set_manifest(Some(base.clone()), vec![draft.part.clone()]));
        if let Err(error) = replaced {
            // If the new manifest may be in place, a restart would not read what is appended here.
            if self.manifest.history.contains(&base) && !self.needs_base() {
                self.freeze(error.to_string());
            }
            [&base, &draft.part].into_iter().for_each(|part| self.discard(part));
            return Err(error);
        }
        (self.state, self.increment, self.pending) = (State::Healthy, Some(draft), Vec::new());
        self.measure();
        Ok(())
    }

    fn set_manifest(&mut self, base: Option<Part>, increments: Vec<Part>) -> io::Result<()> {
        let new = Manifest { base, increments, history: Vec::new() };
        if let Err(error) = self.folder.replace_manifest(&new) {
            let may_be_in_place =
                self.folder.read_manifest().map_or(true, |found| found.as_ref() == Some(&new));
            let added = new.parts().filter(|part| may_be_in_place && !self.manifest.names(part));
            let added: Vec<Part> = added.cloned().collect();
            self.manifest.history.extend(added);
            return Err(error);
        }
        let old = std::mem::replace(&mut self.manifest, new);
        let unused = old.parts().chain(&old.history).filter(|part| !self.manifest.names(part));
        if remove_all(&unused.map(|part| self.folder.file(part)).collect::<Vec<_>>()) {
            _ = fs::remove_file(self.folder.unfinished_path());
        }
        Ok(())
    }

    /// Removes a file, unless a manifest may name it.
    pub(super) fn discard(&self, part: &Part) {
        if !self.manifest.names(part) {
            remove_all(&[self.folder.file(part)]);
        }
    }

    pub(super) fn measure(&mut self) {
        let size_of = |part: &Part| match &self.increment {
            Some(increment) if increment.part == *part => increment.size,
            _ => fs::metadata(self.folder.file(part)).map_or(0, |facts| facts.len()),
        };
        self.size = self.manifest.parts().map(size_of).sum();
        self.size_after_rewrite = self.size;
    }

    /// Where the next base goes.
    pub(crate) fn next_base_path(&self) -> io::Result<PathBuf> {
        self.folder.create()?;
        Ok(self.folder.file(&self.folder.next_base(&self.manifest)))
    }
}

/// Removes files, and says whether all are gone.
fn remove_all(paths: &[PathBuf]) -> bool {
    // A large file's blocks are freed when it is closed, which is slow, so another thread does that.
    let open: Vec<File> = paths.iter().flat_map(File::open).collect();
    let failures = paths.iter().filter_map(|path| fs::remove_file(path).err());
    let left = failures.filter(|error| error.kind() != io::ErrorKind::NotFound).count();
    _ = std::thread::Builder::new().spawn(|| drop(open));
    left == 0
}
