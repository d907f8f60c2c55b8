//! Copying what is sound of a data file, for `picket check --repair`.
//!
//! A shortened copy says so itself, so the mark cannot be parted from it: the copy appears with the
//! mark, durably, or not at all.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use picket_daemon::files::{self, Replacement};
use picket_store::rdb::{Header, Writer};
use picket_store::{HashKey, Keyspace};

use super::check::{DATABASES, Finding, load, log_of};
use super::log::{Manifest, REPAIR_AUX, REPAIR_LINE};
use crate::scripting::compile_libraries;

/// Copies all that comes before the first fault to `destination`, which must not exist: a file for
/// a file, and a folder for a manifest.
pub fn repair(path: &Path, findings: &[Finding], destination: &Path) -> Result<(), String> {
    if destination.exists() {
        return Err(format!("{} already exists", destination.display()));
    }
    let written = match log_of(path)? {
        None => findings.iter().try_for_each(|finding| copy_sound_part(finding, destination)),
        Some(layout) => fs::create_dir(destination).and_then(|()| {
            let name = path.file_name().unwrap_or_default();
            // Half of a copy must not be taken for a repaired log.
            copy_log(layout.manifest, findings, &destination.join(name))
                .inspect_err(|_| _ = fs::remove_dir_all(destination))
        }),
    };
    written.map_err(|error| format!("{}: {error}", destination.display()))
}

fn copy_log(mut manifest: Manifest, findings: &[Finding], manifest_path: &Path) -> io::Result<()> {
    let faulty = findings.iter().position(|finding| finding.fault.is_some());
    let kept = &findings[..faulty.map_or(findings.len(), |faulty| faulty + 1)];
    for finding in kept {
        let name = finding.file.file_name().unwrap_or_default();
        copy_sound_part(finding, &manifest_path.with_file_name(name))?;
    }
    manifest.increments.truncate(kept.len() - usize::from(manifest.base.is_some()));
    files::replace(manifest_path, manifest.to_text().as_bytes())
}

fn copy_sound_part(finding: &Finding, destination: &Path) -> io::Result<()> {
    let (mut source, copy) = (File::open(&finding.file)?, Replacement::create(destination)?);
    match finding.fault.as_ref().map(|fault| fault.sound) {
        None => _ = io::copy(&mut source, &mut copy.file())?,
        Some(Some(sound)) => {
            io::copy(&mut source.take(sound), &mut copy.file())?;
            copy.file().write_all(REPAIR_LINE.as_bytes())?;
        }
        Some(None) => salvage_snapshot(&source, copy.file())?,
    }
    copy.commit()
}

/// Writes the keys that come before the fault in RDB data, and the libraries that load.
fn salvage_snapshot(source: &File, copy: &File) -> io::Result<()> {
    let mut sound = match load(source, DATABASES) {
        Ok(whole) => whole,
        Err(error) => {
            *error.partial.ok_or_else(|| io::Error::other("nothing of it can be read"))?
        }
    };
    let mut libraries = Vec::new();
    for library in sound.libraries.drain(..) {
        libraries.push(library);
        if compile_libraries(&libraries).is_err() {
            libraries.pop();
        }
    }
    let mut keyspace = Keyspace::new(DATABASES, HashKey::default(), 0);
    keyspace.replace(sound.dataset);
    // The copy has no replication id: it is not the data that any offset stands for.
    let header = Header {
        aux: vec![(REPAIR_AUX.0, REPAIR_AUX.1.into())],
        libraries: libraries.into_iter().map(Into::into).collect(),
        ..Header::of(&keyspace)
    };
    let mut writer = Writer::new(copy, header)?;
    writer.keyspace(&keyspace)?;
    writer.finish().map(drop)
}
