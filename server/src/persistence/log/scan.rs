//! Deciding whether a file of the log loads. The server and `picket check` both read it through
//! [`scan`], so they cannot disagree.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use picket_commands::{Args, Error};

use super::{Ending, LogFile, Reader, Role};
use crate::dispatch::Names;

/// Takes what a file holds.
pub(crate) trait Consumer {
    /// Takes the RDB data that `file` starts with, and returns its size. An error comes with its offset.
    fn snapshot(&mut self, file: &File) -> Result<u64, (String, u64)>;

    /// Pops at least one record. It stops before a command that fails [`check_command`].
    fn records(&mut self, reader: &mut Reader<File>) -> Result<(), String>;
}

/// What keeps a file from loading whole.
#[derive(Debug)]
pub(crate) enum Problem {
    /// A crash explains the end of the file, and a server starts without it. It refuses all the others.
    Tail {
        is_garbled: bool,
    },
    /// The same kind of end, and the reason that it must not be cut off.
    Unfinished(&'static str),
    Damaged(&'static str),
    Snapshot(String),
    Command(String),
}

pub(crate) struct Fault {
    pub(crate) problem: Problem,
    pub(crate) offset: u64,
    /// How much of the file can be kept, or `None` if the fault is in RDB data.
    pub(crate) sound: Option<u64>,
}

pub(crate) struct Scanned {
    /// How many commands come before any fault, or `None` if the reading never got to commands.
    pub(crate) commands: Option<u64>,
    pub(crate) fault: Option<Fault>,
}

/// Refuses a command that a server could not even try.
pub(crate) fn check_command(names: &Names, args: Args<'_>) -> Result<(), String> {
    match names.resolve_replayed(args) {
        Err(_) => Err(format!("Unknown command '{}'", args[0].escape_ascii())),
        Ok(command) if command.accepts(args.len()) => Ok(()),
        Ok(command) => Err(Error::arity(&command.full_name).to_string()),
    }
}

/// Reads a file up to its first fault. `may_cut` is `aof-load-truncated`.
pub(crate) fn scan(
    file: &LogFile,
    may_cut: bool,
    consumer: &mut impl Consumer,
) -> io::Result<Scanned> {
    let refused = |problem, offset, sound| {
        Ok(Scanned { commands: None, fault: Some(Fault { problem, offset, sound }) })
    };
    let (mut source, mut magic, mut start) = (File::open(&file.path)?, Vec::new(), 0);
    source.by_ref().take(6).read_to_end(&mut magic)?;
    if file.is_named_rdb() || magic.starts_with(b"REDIS") || magic == b"VALKEY" {
        if !file.is_first {
            return refused(Problem::Damaged("only the first file may hold RDB data"), 0, Some(0));
        }
        source.rewind()?;
        start = match consumer.snapshot(&source) {
            Ok(size) => size,
            Err((cause, offset)) => return refused(Problem::Snapshot(cause), offset, None),
        };
    }
    source.seek(SeekFrom::Start(start))?;
    let mut reader = Reader::new(source, start);
    let found = loop {
        let ending = reader.fill()?;
        let has_sound_data = reader.sound() > 0 && (start > 0 || reader.commands() > 0);
        let unfinished = |is_garbled| match why_not_cut(file, has_sound_data, may_cut) {
            Some(why) => Problem::Unfinished(why),
            None => Problem::Tail { is_garbled },
        };
        break match ending {
            None => match consumer.records(&mut reader) {
                Ok(()) => continue,
                Err(cause) => Some((Problem::Command(cause), reader.place())),
            },
            Some(Ending::Clean) => None,
            Some(Ending::Torn { sound }) => Some((unfinished(false), sound)),
            Some(Ending::Garbled { sound }) => Some((unfinished(true), sound)),
            Some(Ending::Damaged { at, .. }) => {
                Some((Problem::Damaged("it is damaged, with sound commands after the damage"), at))
            }
        };
    };
    let fault =
        found.map(|(problem, offset)| Fault { problem, offset, sound: Some(reader.sound()) });
    Ok(Scanned { commands: Some(reader.commands()), fault })
}

/// A crash can tear only the file that was being appended to.
fn why_not_cut(file: &LogFile, has_sound_data: bool, may_cut: bool) -> Option<&'static str> {
    match file.role {
        Role::Base => Some("a base is written whole, so no crash explains that"),
        Role::SingleFile if !has_sound_data => Some("nothing sound comes before it"),
        _ if !file.is_last => Some("the truncated file is not the last file"),
        _ if !may_cut => Some("aof-load-truncated is no"),
        _ => None,
    }
}
