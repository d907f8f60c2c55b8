//! The file that the log appends to.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use picket_store::DbIndex;

use super::manifest::Part;
use super::{Bookmark, Folder};

/// An open file that remembers a failed sync.
///
/// The kernel reports a lost write to only one sync, and later ones succeed without the data. So
/// syncs take turns, and once one has failed they all do.
pub(super) struct Handle {
    file: File,
    sync_failure: Mutex<Option<String>>,
}

impl Handle {
    pub(super) fn sync(&self) -> io::Result<()> {
        let mut failure = self.sync_failure.lock();
        if let Some(cause) = &*failure {
            return Err(io::Error::other(cause.clone()));
        }
        self.file.sync_data().inspect_err(|error| *failure = Some(error.to_string()))
    }
}

pub(super) struct Increment {
    pub(super) part: Part,
    pub(super) handle: Arc<Handle>,
    pub(super) size: u64,
    pub(super) synced_size: u64,
    /// Whether a failed write may have left bytes beyond `size`.
    has_stray_bytes: bool,
    /// The database that whoever replays the file is in at its end.
    pub(super) selected: Option<DbIndex>,
    pub(super) last_bookmark: Option<Bookmark>,
    pub(super) last_timestamp: i64,
    /// Whether `pending` holds nothing that the stream does not.
    pub(super) is_from_stream: bool,
}

impl Increment {
    pub(super) fn create(folder: &Folder, part: Part) -> io::Result<Self> {
        Ok(Self::new(File::create(folder.file(&part))?, part, 0))
    }

    pub(super) fn open(folder: &Folder, part: Part) -> io::Result<Self> {
        let file = File::options().write(true).open(folder.file(&part))?;
        let size = file.metadata()?.len();
        Ok(Self::new(file, part, size))
    }

    fn new(file: File, part: Part, size: u64) -> Self {
        Self {
            part,
            handle: Arc::new(Handle { file, sync_failure: Mutex::default() }),
            size,
            synced_size: 0,
            has_stray_bytes: false,
            selected: None,
            last_bookmark: None,
            last_timestamp: 0,
            is_from_stream: false,
        }
    }

    /// Appends all of `bytes`, or leaves `size` as it was.
    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (file, end) = (&self.handle.file, self.size + bytes.len() as u64);
        if let Err(error) = file.write_all_at(bytes, self.size) {
            self.has_stray_bytes = file.set_len(self.size).is_err();
            return Err(error);
        }
        // A restart would take stray bytes for damage once another increment follows this one.
        if self.has_stray_bytes && file.metadata()?.len() > end {
            file.set_len(end)?;
        }
        (self.size, self.has_stray_bytes) = (end, false);
        Ok(())
    }

    /// Syncs on this thread.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        self.handle.sync()?;
        self.synced_size = self.size;
        Ok(())
    }
}
