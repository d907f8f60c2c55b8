//! Finding the files of a log on disk.

use std::path::{Path, PathBuf};
use std::{fs, io};

use picket_daemon::files;

use super::manifest::Part;
use super::{Folder, Manifest};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Base,
    Increment,
    /// A whole log from before Redis 7. Unlike any other base, it was appended to.
    SingleFile,
}

/// A file to load, and its place in the log.
#[derive(Clone, Debug)]
pub(crate) struct LogFile {
    pub(crate) path: PathBuf,
    pub(crate) role: Role,
    pub(crate) size: u64,
    pub(crate) is_first: bool,
    /// Whether all later files are empty.
    pub(crate) is_last: bool,
}

impl LogFile {
    /// A file that no manifest names, whose role is guessed from its name.
    pub(crate) fn alone(path: &Path) -> io::Result<Self> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let role = match name {
            _ if name.contains(".incr.aof") => Role::Increment,
            _ if name.contains(".base.") => Role::Base,
            _ => Role::SingleFile,
        };
        let size = fs::metadata(path)?.len();
        Ok(Self { path: path.into(), role, size, is_first: true, is_last: true })
    }

    /// Whether its name says that it starts with RDB data, whatever its first bytes are.
    pub(super) fn is_named_rdb(&self) -> bool {
        self.role == Role::Base && self.path.extension().is_some_and(|end| end == "rdb")
    }
}

/// A log as it was found.
pub(crate) struct Layout {
    /// What an operator would name it by: its manifest, or its single file.
    pub(crate) name: PathBuf,
    pub(crate) manifest: Manifest,
    /// One for each of the manifest's parts.
    pub(crate) files: Vec<LogFile>,
}

impl Folder {
    /// Where a log from before Redis 7 is, until it is moved into the folder.
    fn single_file(&self) -> PathBuf {
        self.path.with_file_name(&self.prefix)
    }

    /// The log that is here, if there is one. It changes nothing.
    pub(crate) fn find_log(&self) -> Result<Option<Layout>, String> {
        let base = Some(Part { name: self.prefix.clone(), sequence: 1 });
        let (upgraded, found) = (Manifest { base, ..Manifest::default() }, self.read_manifest()?);
        // A move into the folder writes the manifest first, and may have been cut short.
        let is_outside = self.single_file().is_file()
            && found.as_ref().is_none_or(|found| *found == upgraded)
            && !self.path.join(&self.prefix).exists();
        self.check_nothing_is_left_out(found.as_ref())?;
        let Some(manifest) = found.or(is_outside.then_some(upgraded)) else { return Ok(None) };
        let mut files: Vec<LogFile> = Vec::new();
        for part in manifest.parts() {
            let path = if is_outside { self.single_file() } else { self.file(part) };
            let size = fs::metadata(&path).map(|facts| facts.len()).map_err(|error| {
                format!("The AOF file {} doesn't exist or cannot be read: {error}", path.display())
            })?;
            let role = match manifest.base.as_ref() == Some(part) {
                true if part.name == self.prefix => Role::SingleFile,
                true => Role::Base,
                false => Role::Increment,
            };
            files.iter_mut().for_each(|earlier| earlier.is_last &= size == 0);
            files.push(LogFile { path, role, size, is_first: files.is_empty(), is_last: true });
        }
        let name = if is_outside { self.single_file() } else { self.manifest_path() };
        Ok(Some(Layout { name, manifest, files }))
    }

    /// Moves a log from before Redis 7 into the folder, as its base.
    pub(super) fn move_in(&self, layout: &Layout) -> io::Result<()> {
        if layout.name == self.single_file() {
            self.create()?;
            self.replace_manifest(&layout.manifest)?;
            fs::rename(&layout.name, self.path.join(&self.prefix))?;
            files::sync_directory(&self.path)?;
            tracing::info!("Successfully migrated an old-style AOF into the AOF directory");
        }
        Ok(())
    }

    /// Refuses a manifest that is missing, or has lost its first or last lines. A server would start
    /// without their data, and soon overwrite the files.
    fn check_nothing_is_left_out(&self, manifest: Option<&Manifest>) -> Result<(), String> {
        if self.unfinished_path().exists() {
            return Ok(());
        }
        let (name, none) = (self.manifest_path(), Manifest::default());
        let listed = manifest.unwrap_or(&none);
        let is_left_out = |(part, role): &(Part, Role)| match role {
            _ if manifest.is_none() => true,
            Role::Increment => {
                listed.increments.last().is_none_or(|last| last.sequence < part.sequence)
                    && fs::metadata(self.file(part)).is_ok_and(|facts| facts.len() > 0)
            }
            Role::Base | Role::SingleFile => listed.base.is_none(),
        };
        match self.unlisted(listed).into_iter().find(is_left_out) {
            None => Ok(()),
            Some(_) if manifest.is_none() => Err(format!(
                "{} is missing, though the files of a log are there. Restore it, or move them away",
                name.display()
            )),
            Some((part, _)) => Err(format!(
                "{} does not list {}, so it may have lost a line. Restore it, or move that file away",
                name.display(),
                part.name
            )),
        }
    }

    /// The files here that are named as a base or an increment is, and that `manifest` leaves out.
    pub(super) fn unlisted(&self, manifest: &Manifest) -> Vec<(Part, Role)> {
        let parse = |name: String| {
            let (number, end) =
                name.strip_prefix(&self.prefix)?.strip_prefix('.')?.split_once('.')?;
            let role = match end {
                "base.rdb" | "base.aof" => Role::Base,
                "incr.aof" => Role::Increment,
                _ => return None,
            };
            Some((Part { sequence: number.parse::<u32>().ok()?.into(), name }, role))
        };
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let parts = entries.filter_map(|entry| parse(entry.file_name().into_string().ok()?));
        parts.filter(|(part, _)| !manifest.names(part)).collect()
    }
}
