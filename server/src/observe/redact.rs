//! Keeping secrets out of what other clients can read.

use picket_commands::Args;
use picket_commands::args::Arg;

use crate::config::Setting;
use crate::dispatch::Command;

const REDACTED: &[u8] = b"(redacted)";

/// A request without its passwords, and without the user names that go with them.
pub(super) fn redacted<'a>(command: &Command, args: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let is_secret = |index: usize| match command.full_name.as_str() {
        "auth" => index >= 1,
        "acl|setuser" | "acl|deluser" | "acl|getuser" => index >= 2,
        // The request that it tries may be any of the others.
        "acl|dryrun" => index >= 4,
        "hello" => follows(args, index, "auth", 2),
        "migrate" => follows(args, index, "auth", 1) || follows(args, index, "auth2", 2),
        "config|set" => {
            index >= 3 && Setting::find(args[index - 1]).is_some_and(|name| name.is_secret())
        }
        _ => false,
    };
    (0..args.len()).map(|index| if is_secret(index) { REDACTED } else { args[index] }).collect()
}

/// Whether an argument is one of the `count` values of an option.
fn follows(args: Args<'_>, index: usize, option: &str, count: usize) -> bool {
    args[index.saturating_sub(count)..index].iter().any(|arg| arg.is(option))
}
