//! Inspecting data files without starting a server, for `picket check`.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use picket_daemon::files::{self, Replacement};
use picket_store::rdb::{self, Header, LoadOptions, Writer};
use picket_store::{Dataset, HashKey, Keyspace};

use super::log::{Ending, Folder, Manifest, Reader};

/// More than any server is configured with, yet cheap to make.
const DATABASES: u32 = 1 << 16;

/// What was found in one file.
#[derive(Debug)]
pub struct Finding {
    /// The file.
    pub file: PathBuf,
    /// What it holds, up to any fault.
    pub contents: String,
    /// What is wrong with it.
    pub fault: Option<Fault>,
}

/// Something that keeps a file from loading whole.
#[derive(Debug)]
pub struct Fault {
    /// What it is.
    pub description: String,
    /// Where in the file it is.
    pub offset: u64,
    /// Whether a server would set it aside and start, as it does with what a crash leaves.
    pub is_harmless: bool,
    /// How much of the file can be kept, or `None` if the fault is in RDB data.
    sound: Option<u64>,
}

/// The files that `path` stands for, in order: itself, or those of its manifest.
fn files_of(path: &Path) -> Result<(Vec<PathBuf>, Option<Manifest>), String> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let Some(prefix) = name.strip_suffix(".manifest") else { return Ok((vec![path.into()], None)) };
    let folder =
        Folder { path: path.parent().unwrap_or(Path::new("")).into(), prefix: prefix.into() };
    let manifest =
        folder.read_manifest()?.ok_or_else(|| format!("{} does not exist", path.display()))?;
    Ok((manifest.parts().map(|part| folder.file(part)).collect(), Some(manifest)))
}

fn load(file: &File) -> Result<rdb::Loaded, rdb::Error> {
    rdb::load(file, Dataset::new(DATABASES, HashKey(rand::random())), &LoadOptions::default(), drop)
}

/// Reads an RDB file, a file of commands, or all the files of a manifest. It changes nothing.
pub fn check(path: &Path) -> Result<Vec<Finding>, String> {
    let (files, _) = files_of(path)?;
    let mut findings = Vec::new();
    for (index, file) in files.iter().enumerate() {
        let is_last = files[index + 1..]
            .iter()
            .all(|later| later.metadata().is_ok_and(|facts| facts.len() == 0));
        findings.push(
            check_file(file, is_last).map_err(|error| format!("{}: {error}", file.display()))?,
        );
    }
    Ok(findings)
}

fn check_file(path: &Path, is_last: bool) -> io::Result<Finding> {
    let (mut file, mut first, mut contents) = (File::open(path)?, Vec::new(), Vec::new());
    file.by_ref().take(1).read_to_end(&mut first)?;
    file.rewind()?;
    let is_rdb = path.extension().is_some_and(|extension| extension == "rdb");
    let finding = |contents: &[String], fault| Finding {
        file: path.into(),
        contents: contents.join(", then "),
        fault,
    };
    let mut start = 0;
    if is_rdb || first == b"R" {
        let (loaded, failure) = load(&file).map_or_else(
            |mut error| (error.partial.take().map(|partial| *partial), Some(error)),
            |loaded| (Some(loaded), None),
        );
        contents.extend(
            loaded
                .as_ref()
                .map(|loaded| format!("{} keys in RDB version {}", loaded.keys, loaded.version)),
        );
        start = loaded.map_or(0, |loaded| loaded.size);
        let fault = failure.map(|error| Fault {
            description: error.problem.to_string(),
            offset: error.offset,
            is_harmless: false,
            sound: None,
        });
        if is_rdb || fault.is_some() {
            return Ok(finding(&contents, fault));
        }
    }
    file.seek(SeekFrom::Start(start))?;
    let (mut reader, mut commands) = (Reader::new(file, start), 0);
    let ending = loop {
        if let Some(ending) = reader.fill()? {
            break ending;
        }
        commands += u64::from(reader.front().is_some_and(|record| record.request.wire().is_some()));
        reader.pop();
    };
    contents.push(format!("{commands} commands"));
    let fault = |description: &str, offset, sound, is_harmless| Fault {
        description: description.into(),
        offset,
        is_harmless,
        sound: Some(sound),
    };
    Ok(finding(
        &contents,
        match ending {
            Ending::Clean => None,
            Ending::Torn { sound } => {
                Some(fault("it ends with an unfinished write", sound, sound, is_last))
            }
            Ending::Damaged { sound, at } => {
                Some(fault("it is damaged, with sound commands after the damage", at, sound, false))
            }
        },
    ))
}

/// Copies all that comes before the first fault to `destination`, which must not exist: a file for
/// a file, and a folder for a manifest.
pub fn repair(path: &Path, findings: &[Finding], destination: &Path) -> Result<(), String> {
    if destination.exists() {
        return Err(format!("{} already exists", destination.display()));
    }
    let kept = findings
        .iter()
        .position(|finding| finding.fault.is_some())
        .map_or(findings.len(), |faulty| faulty + 1);
    let written = match files_of(path)?.1 {
        None => findings.iter().try_for_each(|finding| copy_sound_part(finding, destination)),
        Some(mut manifest) => std::fs::create_dir(destination).and_then(|()| {
            let copy = |finding: &Finding| {
                copy_sound_part(
                    finding,
                    &destination.join(finding.file.file_name().unwrap_or_default()),
                )
            };
            findings[..kept].iter().try_for_each(copy)?;
            manifest.increments.truncate(kept - usize::from(manifest.base.is_some()));
            files::replace(
                &destination.join(path.file_name().unwrap_or_default()),
                manifest.to_text().as_bytes(),
            )
        }),
    };
    written.map_err(|error| format!("{}: {error}", destination.display()))
}

fn copy_sound_part(finding: &Finding, destination: &Path) -> io::Result<()> {
    let (source, copy) = (File::open(&finding.file)?, Replacement::create(destination)?);
    match finding.fault.as_ref().map_or(Some(u64::MAX), |fault| fault.sound) {
        Some(sound) => _ = io::copy(&mut source.take(sound), &mut copy.file())?,
        None => {
            let partial = load(&source)
                .err()
                .and_then(|error| error.partial)
                .ok_or_else(|| io::Error::other("nothing of it can be read"))?;
            let mut keyspace = Keyspace::new(DATABASES, HashKey::default(), 0);
            keyspace.replace(partial.dataset);
            // The copy has no replication id: it is not the data that any offset stands for.
            let libraries = partial.libraries.into_iter().map(Into::into).collect();
            let mut writer =
                Writer::new(copy.file(), Header { libraries, ..Header::of(&keyspace) })?;
            writer.keyspace(&keyspace)?;
            writer.finish()?;
        }
    }
    copy.commit()
}
