//! The `ACL` command.

use std::sync::Arc;

use picket_resp::Reply;
use picket_resp::number::parse_i64;
use ring::rand::{SecureRandom, SystemRandom};

use super::selector::Selector;
use super::user::hex;
use super::{Acl, AclFile, Attempt, Categories, DEFAULT_NAME, UserId, text};

/// One subcommand of `ACL`, for a program's command table.
#[derive(Clone, Copy, Debug)]
pub struct Subcommand {
    /// The full name, such as `acl|cat`.
    pub name: &'static str,
    /// As `COMMAND` gives it: the number of words, or minus the least number.
    pub arity: i32,
    /// Whether it is in `@admin` and `@dangerous`. All are in `@slow`.
    pub is_admin: bool,
    /// Its arguments.
    pub usage: &'static str,
    /// What it does.
    pub summary: &'static str,
}

const fn subcommand(
    name: &'static str,
    arity: i32,
    is_admin: bool,
    usage: &'static str,
    summary: &'static str,
) -> Subcommand {
    Subcommand { name, arity, is_admin, usage, summary }
}

/// Every subcommand that [`Acl::execute`] runs.
#[rustfmt::skip]
pub const SUBCOMMANDS: [Subcommand; 13] = [
    subcommand("acl|cat", -2, false, "[<category>]", "List the categories, or the commands in one."),
    subcommand("acl|deluser", -3, true, "<username> [<username> ...]", "Delete users and close their connections."),
    subcommand("acl|dryrun", -4, true, "<username> <command> [<arg> ...]", "Say whether a user may run a command."),
    subcommand("acl|genpass", -2, false, "[<bits>]", "Make a random password, of 256 bits by default."),
    subcommand("acl|getuser", 3, true, "<username>", "Show a user's rules."),
    subcommand("acl|list", 2, true, "", "Show every user as a line of configuration."),
    subcommand("acl|load", 2, true, "", "Replace the users with those in the ACL file."),
    subcommand("acl|log", -2, true, "[<count> | RESET]", "Show or clear the latest denials."),
    subcommand("acl|save", 2, true, "", "Write the users to the ACL file."),
    subcommand("acl|setuser", -3, true, "<username> [<rule> ...]", "Create or change a user."),
    subcommand("acl|users", 2, true, "", "List the users' names."),
    subcommand("acl|whoami", 2, false, "", "Name this connection's user."),
    subcommand("acl|help", 2, false, "", "Describe the subcommands."),
];

/// What an `ACL` command leaves for the program to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Change {
    /// Nothing.
    None,
    /// Close each connection whose user is gone, or that has a subscription its user may not have.
    Users,
}

impl Acl {
    /// Runs `ACL ...` for `caller`. `args` starts with the command's name.
    ///
    /// `describe` says what a command line would do, for `DRYRUN`. Its error is a whole reply.
    pub fn execute<'a>(
        &mut self,
        args: &[&'a [u8]],
        caller: UserId,
        now_ms: u64,
        describe: impl FnOnce(&[&'a [u8]]) -> Result<Attempt<'a>, String>,
        out: &mut Reply,
    ) -> Change {
        let name = args.get(1).map_or(Vec::new(), |name| name.to_ascii_lowercase());
        let result = match (&name[..], args.get(2..).unwrap_or_default()) {
            (b"setuser", [user, rules @ ..]) => self
                .set_user(user, rules)
                .map(|()| out.ok())
                .map_err(|error| format!("ERR {error}")),
            (b"deluser", names) => self.delete_users(names, out),
            (b"load", []) => self.file().and_then(|file| {
                let unchanged = "no change to the previously active ACL rules was performed";
                self.load(&*file)
                    .map(|()| out.ok())
                    .map_err(|error| format!("ERR {error}. WARNING: {unchanged}"))
            }),
            (b"dryrun", [user, command @ ..]) => self.dry_run(user, || describe(command), out),
            (_, rest) => self.inspect(args.get(1).unwrap_or(&&[][..]), rest, caller, now_ms, out),
        };
        match result {
            Ok(()) if matches!(&name[..], b"setuser" | b"deluser" | b"load") => {
                return Change::Users;
            }
            Ok(()) => {}
            Err(error) => out.error(error),
        }
        Change::None
    }

    fn inspect(
        &mut self,
        name: &[u8],
        args: &[&[u8]],
        caller: UserId,
        now_ms: u64,
        out: &mut Reply,
    ) -> Result<(), String> {
        match (&name.to_ascii_lowercase()[..], args) {
            (b"whoami", []) => out.bulk_or_null(self.user(caller).map(super::User::name)),
            (b"users", []) => out.bulks(self.by_name.keys()),
            (b"list", []) => out.bulks(self.all_users().map(super::User::line).collect::<Vec<_>>()),
            (b"getuser", [name]) => self.write_user(name, out),
            (b"cat", []) => out.bulks(Categories::all().names().collect::<Vec<_>>()),
            (b"cat", [name]) => {
                let category = Categories::named(name)
                    .ok_or_else(|| format!("ERR Unknown category '{:.128}'", text(name)))?;
                out.bulks(
                    self.catalogue
                        .in_category(category)
                        .map(|id| self.catalogue.name(id))
                        .collect::<Vec<_>>(),
                );
            }
            (b"genpass", []) => out.bulk(generate_password(256)?),
            (b"genpass", [bits]) => out.bulk(generate_password(integer(bits)?)?),
            (b"log", []) => self.log.write(10, now_ms, out),
            (b"log", [word]) if word.eq_ignore_ascii_case(b"reset") => {
                self.log.clear();
                out.ok();
            }
            (b"log", [count]) => {
                self.log.write(usize::try_from(integer(count)?).unwrap_or(0), now_ms, out)
            }
            (b"save", []) => {
                self.save(&*self.file()?).map_err(|error| {
                    format!("ERR There was an error trying to save the ACLs: {error}")
                })?;
                out.ok();
            }
            (b"help", []) => out.help("ACL", &help_lines()),
            _ => {
                return Err(format!(
                    "ERR unknown subcommand or wrong number of arguments for '{:.128}'. Try ACL HELP.",
                    text(name)
                ));
            }
        }
        Ok(())
    }

    fn file(&self) -> Result<Arc<dyn AclFile>, String> {
        self.file.clone().ok_or_else(|| {
            "ERR This Redis instance is not configured to use an ACL file. Users are saved with the rest of the configuration.".into()
        })
    }

    fn delete_users(&mut self, names: &[&[u8]], out: &mut Reply) -> Result<(), String> {
        if names.contains(&DEFAULT_NAME) {
            return Err("ERR The 'default' user cannot be removed".into());
        }
        out.int(names.iter().filter(|name| self.remove(name)).count());
        Ok(())
    }

    fn dry_run<'a>(
        &self,
        name: &[u8],
        describe: impl FnOnce() -> Result<Attempt<'a>, String>,
        out: &mut Reply,
    ) -> Result<(), String> {
        let user = self
            .find(name)
            .and_then(|id| self.user(id))
            .ok_or_else(|| format!("ERR User '{}' not found", text(name)))?;
        let attempt = describe()?;
        match user.check(&attempt) {
            Ok(()) => out.ok(),
            Err(denial) => out.bulk(self.describe(name, &attempt, denial)),
        }
        Ok(())
    }

    fn write_user(&self, name: &[u8], out: &mut Reply) {
        let Some(user) = self.find(name).and_then(|id| self.user(id)) else { return out.null() };
        let write_selector = |selector: &Selector, out: &mut Reply| {
            out.field("commands").bulk(selector.command_rules().join(&b' '));
            out.field("keys").bulk(selector.key_rules().join(&b' '));
            out.field("channels").bulk(selector.channel_rules().join(&b' '));
        };
        out.map(6);
        out.field("flags").set(user.flags().len());
        user.flags().iter().for_each(|flag| out.bulk(flag));
        out.field("passwords").bulks(&user.hashes);
        write_selector(&user.root, out);
        out.field("selectors").array(user.selectors.len());
        for selector in &user.selectors {
            out.map(3);
            write_selector(selector, out);
        }
    }
}

fn help_lines() -> Vec<String> {
    let described = SUBCOMMANDS.iter().filter(|subcommand| subcommand.name != "acl|help");
    let lines = |Subcommand { name, usage, summary, .. }: &Subcommand| {
        let synopsis = format!("{} {usage}", name["acl|".len()..].to_uppercase());
        [synopsis.trim_end().to_owned(), format!("    {summary}")]
    };
    described.flat_map(lines).collect()
}

fn integer(word: &[u8]) -> Result<i64, String> {
    parse_i64(word).ok_or_else(|| "ERR value is not an integer or out of range".into())
}

fn generate_password(bits: i64) -> Result<String, String> {
    let digits = match usize::try_from(bits) {
        Ok(bits @ 1..=4096) => bits.div_ceil(4),
        _ => return Err("ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096".into()),
    };
    let mut bytes = vec![0; digits.div_ceil(2)];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| "ERR The system has no source of randomness")?;
    Ok(hex(&bytes)[..digits].to_owned())
}
