//! Inspecting data files without starting a server, for `picket check`.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use picket_daemon::config::Invocation;
use picket_store::rdb::{self, LoadOptions};
use picket_store::{Dataset, HashKey, Keyspace};

use super::Image;
use super::log::{
    Consumer, Folder, Layout, LogFile, Problem, Reader, Role, Scanned, check_command, scan,
};
use crate::config::Config;
use crate::dispatch::Names;

/// More than any server is configured with, yet cheap to make.
pub(super) const DATABASES: u32 = 1 << 16;

/// The parts of a server's config that decide whether it loads a file.
pub struct Settings {
    names: Names,
    /// `None` if no config was given.
    databases: Option<u32>,
    may_cut: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { names: Names::default(), databases: None, may_cut: true }
    }
}

impl Settings {
    /// Reads them from a server's config file.
    pub fn read(path: &Path) -> Result<Self, String> {
        let read = || {
            let directives = picket_daemon::config::read_file(path)?;
            let (config, source) = Config::load(Invocation { file: None, directives })?;
            let (databases, may_cut) = (Some(config.databases), config.aof_load_truncated);
            Names::renamed(&source.renames).map(|names| Self { names, databases, may_cut })
        };
        read().map_err(|error| error.to_string())
    }
}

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
    pub(super) sound: Option<u64>,
}

/// The log that `path` is the manifest of, or `None` if it is not named as a manifest is.
pub(super) fn log_of(path: &Path) -> Result<Option<Layout>, String> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let Some(prefix) = name.strip_suffix(".manifest") else { return Ok(None) };
    let folder =
        Folder { path: path.parent().unwrap_or(Path::new("")).into(), prefix: prefix.into() };
    let layout = if path.exists() { folder.find_log()? } else { None };
    layout.map(Some).ok_or_else(|| format!("{} does not exist", path.display()))
}

/// A file with its place in the log, if a manifest beside it gives it one.
fn locate(path: &Path) -> io::Result<LogFile> {
    let neighbours = path.parent().into_iter().flat_map(fs::read_dir).flatten().flatten();
    let logs = neighbours.filter_map(|entry| log_of(&entry.path()).ok()?);
    let listed = logs.flat_map(|layout| layout.files).find(|file| file.path == path);
    listed.map_or_else(|| LogFile::alone(path), Ok)
}

pub(super) fn load(file: &File, databases: u32) -> Result<rdb::Loaded, rdb::Error> {
    rdb::load(file, Dataset::new(databases, HashKey(rand::random())), &LoadOptions::default(), drop)
}

/// Reads an RDB file, a file of commands, or all the files of a manifest. It changes nothing.
pub fn check(path: &Path, settings: &Settings) -> Result<Vec<Finding>, String> {
    let unreadable = |path: &Path, error| format!("{}: {error}", path.display());
    let files = match log_of(path)? {
        Some(layout) => layout.files,
        None => vec![locate(path).map_err(|error| unreadable(path, error))?],
    };
    let check = |file| check_file(file, settings).map_err(|error| unreadable(&file.path, error));
    files.iter().map(check).collect()
}

fn check_file(file: &LogFile, settings: &Settings) -> io::Result<Finding> {
    let mut inspector = Inspector { settings, contents: Vec::new() };
    let is_dump = file.role == Role::SingleFile && file.path.extension() == Some("rdb".as_ref());
    let fault = if is_dump {
        let failure = inspector.snapshot(&File::open(&file.path)?).err();
        failure.map(|(cause, offset)| describe(Problem::Snapshot(cause), offset, None))
    } else {
        let Scanned { commands, fault } = scan(file, settings.may_cut, &mut inspector)?;
        let is_worth_telling = |&count: &u64| count > 0 || inspector.contents.is_empty();
        let commands = commands.filter(is_worth_telling);
        inspector.contents.extend(commands.map(|count| format!("{count} commands")));
        fault.map(|fault| describe(fault.problem, fault.offset, fault.sound))
    };
    Ok(Finding { file: file.path.clone(), contents: inspector.contents.join(", then "), fault })
}

fn describe(problem: Problem, offset: u64, sound: Option<u64>) -> Fault {
    let is_harmless = matches!(problem, Problem::Tail { .. });
    let description = match problem {
        Problem::Tail { .. } => "it ends with an unfinished write".into(),
        Problem::Unfinished(why) => format!("it ends with an unfinished write, and {why}"),
        Problem::Damaged(what) => what.into(),
        Problem::Snapshot(cause) => cause,
        Problem::Command(cause) => {
            format!("{cause} (if the server renames commands, give its --config)")
        }
    };
    Fault { description, offset, is_harmless, sound }
}

/// Reads what a server would load, and only describes it.
struct Inspector<'a> {
    settings: &'a Settings,
    contents: Vec<String>,
}

impl Consumer for Inspector<'_> {
    fn snapshot(&mut self, file: &File) -> Result<u64, (String, u64)> {
        let databases = self.settings.databases.unwrap_or(DATABASES);
        let summary = |loaded: &rdb::Loaded| {
            format!("{} keys in RDB version {}", loaded.keys, loaded.version)
        };
        let loaded = load(file, databases).map_err(|error| {
            self.contents.extend(error.partial.as_deref().map(summary));
            (error.problem.to_string(), error.offset)
        })?;
        self.contents.push(summary(&loaded));
        let loaded = Image::of(loaded)?.rdb;
        let mut keyspace = Keyspace::new(databases, HashKey::default(), 0);
        keyspace.replace(loaded.dataset);
        let highest = keyspace.indexes().filter(|&db| keyspace.entries(db).next().is_some()).last();
        // Without the server's config, it is not known whether the server has that many.
        if let Some(highest) = highest.filter(|db| db.0 >= Config::default().databases)
            && let Some(summary) = self.contents.last_mut()
        {
            *summary += &format!(" that need 'databases {}'", highest.0 + 1);
        }
        Ok(loaded.size)
    }

    fn records(&mut self, reader: &mut Reader<File>) -> Result<(), String> {
        while let Some(record) = reader.front() {
            if record.request.wire().is_some() {
                check_command(&self.settings.names, &record.request.args())?;
            }
            reader.pop();
        }
        Ok(())
    }
}
