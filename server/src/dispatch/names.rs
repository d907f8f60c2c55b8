//! Finding a command by the name that a request gives.

use std::sync::LazyLock;

use picket_commands::args::Arg;
use picket_commands::{Args, Error, Outcome};
use picket_daemon::config::{ConfigError, Directive};

use super::{Command, all};

const BUCKETS: usize = 1024;

/// The bit that makes a letter lower case, in every byte of a word.
const LOWER: u64 = 0x2020_2020_2020_2020;

struct Named {
    /// In lower case.
    name: Box<[u8]>,
    ends: u64,
    /// The bits of `LOWER` at which `ends` has a letter.
    letters: u64,
    command: &'static Command,
}

impl Named {
    #[inline(never)]
    fn matches_whole(&self, name: &[u8]) -> bool {
        name.eq_ignore_ascii_case(&self.name)
    }
}

/// The names under which a server offers its commands.
pub(crate) struct Names(Box<[Vec<Named>; BUCKETS]>);

/// The first and last bytes of a name. Of one of up to eight bytes, that is all of them.
#[inline]
fn ends_of(name: &[u8]) -> u64 {
    let word = |bytes| u64::from(u32::from_le_bytes(bytes));
    match (name.first_chunk(), name.last_chunk(), name) {
        (Some(&first), Some(&last), _) => word(first) << 32 | word(last),
        (.., &[a, b, c]) => word([a, b, c, 0]),
        _ => name.iter().fold(0, |ends, &byte| ends << 8 | u64::from(byte)),
    }
}

/// Clients cannot add names, so any hash will do. It ignores case.
#[inline]
fn bucket_of(name: &[u8]) -> usize {
    ((ends_of(name) | LOWER).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKETS.ilog2())) as usize
}

impl Default for Names {
    fn default() -> Self {
        let mut names = Self(Box::new([const { Vec::new() }; BUCKETS]));
        for command in all().iter().filter(|command| command.parent().is_none()) {
            names.add(command.name.as_bytes(), command);
        }
        names
    }
}

impl Names {
    /// The names after each `rename-command` line. An empty new name removes the command.
    pub(crate) fn renamed(renames: &[Directive]) -> Result<Self, ConfigError> {
        let mut names = Self::default();
        for line in renames {
            let [old, new] = [0, 1].map(|index| line.args[index].to_ascii_lowercase());
            let command = names.get(&old).ok_or_else(|| line.error("no such command"))?;
            names.0[bucket_of(&old)].retain(|known| *known.name != old);
            if names.get(&new).is_some() {
                return Err(line.error("the new name is already a command's"));
            }
            if !new.is_empty() {
                names.add(&new, command);
            }
        }
        Ok(names)
    }

    fn add(&mut self, name: &[u8], command: &'static Command) {
        let ends = ends_of(name);
        let letters =
            ends.to_le_bytes().map(|byte| if byte.is_ascii_lowercase() { 0x20 } else { 0 });
        let letters = u64::from_le_bytes(letters);
        self.0[bucket_of(name)].push(Named { name: name.into(), ends, letters, command });
    }

    /// The commands that have a name here, in the table's order.
    pub(crate) fn offered(&self) -> impl Iterator<Item = &'static Command> + use<> {
        let mut offered: Vec<_> = self.0.iter().flatten().map(|known| known.command).collect();
        offered.sort_by_key(|command| command.id);
        offered.into_iter()
    }

    #[inline]
    pub(crate) fn get(&self, name: &[u8]) -> Option<&'static Command> {
        let is_it = |known: &&Named| {
            ends_of(name) | known.letters == known.ends
                && name.len() == known.name.len()
                && (name.len() <= 8 || known.matches_whole(name))
        };
        self.0[bucket_of(name)].iter().find(is_it).map(|known| known.command)
    }

    /// Like `resolve`, but a command's own name works too: a master or a log may use either.
    pub(crate) fn resolve_replayed(&self, args: Args<'_>) -> Outcome<&'static Command> {
        static ORIGINAL: LazyLock<Names> = LazyLock::new(Names::default);
        self.resolve(args).or_else(|_| ORIGINAL.resolve(args))
    }

    /// The command or subcommand that a request names.
    #[inline]
    pub(crate) fn resolve(&self, args: Args<'_>) -> Outcome<&'static Command> {
        let command = self.get(args[0]).ok_or_else(|| unknown_command(args))?;
        if command.has_children() { subcommand(command, args) } else { Ok(command) }
    }
}

#[inline(never)]
fn subcommand(command: &'static Command, args: Args<'_>) -> Outcome<&'static Command> {
    let Some(name) = args.get(1) else { return Ok(command) };
    command.children().iter().find(|child| name.is(child.name)).ok_or_else(|| {
        let container = args[0].shown().to_uppercase();
        Error::new(format_args!("unknown subcommand '{}'. Try {container} HELP.", name.shown()))
    })
}

#[cold]
fn unknown_command(args: Args<'_>) -> Error {
    let mut shown = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = 128_usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", arg[..arg.len().min(room)].shown());
    }
    Error::new(format_args!(
        "unknown command '{}', with args beginning with: {shown}",
        args[0].shown()
    ))
}

#[test]
fn a_name_is_found_in_any_case_and_no_other_bytes_are() {
    let names = Names::default();
    for command in names.offered() {
        for place in 0..command.name.len() {
            let mut name = command.name.as_bytes().to_vec();
            for byte in 0..=u8::MAX {
                name[place] = byte;
                let is_found = names.get(&name).is_some_and(|found| found.id == command.id);
                assert_eq!(is_found, name.eq_ignore_ascii_case(command.name.as_bytes()));
            }
        }
    }
}

#[test]
fn a_renamed_command_behaves_as_it_did() {
    let lines = b"rename-command hmset a\nrename-command hscan b\nrename-command scan c\n";
    let renames = picket_daemon::config::parse(lines, "redis.conf".as_ref()).unwrap();
    let mut rig = crate::testing::Rig::new();
    rig.engine.lock().names = Names::renamed(&renames).unwrap();
    let replies = rig.send("a", b"a h f v\r\nb h 0 NOVALUES\r\nc 0 TYPE hash\r\n");
    assert_eq!(replies, "OK [0 [f]] [0 [h]]");
}
