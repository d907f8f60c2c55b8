//! Generates `docs/commands.md`, and checks the table that it comes from.

use std::fmt::Write as _;

use picket_commands::{Flags, Handler};

use super::all;

const INTRODUCTION: &str = "\
# Commands

The data server's commands, generated from its command table. Replies and error texts are Redis
7.2's, in RESP2 and RESP3; [compatibility.md](compatibility.md) lists the differences. The
sentinel's commands are in [sentinel.md](sentinel.md).

## Replies that do not wait for a majority

Under [`durability quorum`](guarantees.md) every reply waits for a majority, except those of the commands
below, of `HELP` subcommands, and of `PUBLISH` on the sentinels' hello channel. `EXEC` does wait if the
client watches a key or if a queued command waits. So do the messages that subscribers, monitors and caching
clients get. `INFO` and `SLOWLOG` can reflect writes that are not confirmed.

";

#[test]
fn the_page_of_commands_is_current() {
    let (mut page, mut groups) = (INTRODUCTION.to_owned(), Vec::new());
    for group in all().iter().map(|command| command.group) {
        if !groups.contains(&group) {
            groups.push(group);
        }
    }
    let skips = |command: &super::Command| command.has(Flags::SKIP_CONFIRM);
    let listed = all().iter().filter(|it| skips(it) && !it.parent().is_some_and(skips));
    let mut names: Vec<_> = listed
        .filter(|command| command.name != "help")
        .map(|command| format!("`{}`", command.full_name.replace('|', " ").to_uppercase()))
        .collect();
    names.sort();
    _ = writeln!(page, "{}.", names.join(", "));
    for group in groups {
        let title = group[..1].to_uppercase() + &group[1..].replace('-', " ");
        _ = write!(
            page,
            "\n## {title}\n\n| Command | What it does | ACL categories |\n|---|---|---|\n"
        );
        let is_listed = |command: &&super::Command| {
            // Subcommands that all say the same share their container's row.
            let echoes = |parent: &super::Command| parent.children()[0].summary == parent.summary;
            match command.handler {
                Handler::Container => echoes(command),
                Handler::Help => false,
                Handler::Data(_) | Handler::Server(_) => !command.parent().is_some_and(echoes),
            }
        };
        for command in all().iter().filter(|command| command.group == group).filter(is_listed) {
            let usage = format!(
                "{} {}",
                command.full_name.replace('|', " ").to_uppercase(),
                command.syntax
            );
            let categories = command.categories().names().collect::<Vec<_>>().join(", ");
            _ = writeln!(
                page,
                "| `{}` | {} | {categories} |",
                usage.trim_end().replace('|', "\\|"),
                command.summary
            );
        }
    }
    crate::testing::assert_page("commands.md", &page);
}

#[test]
fn every_command_is_described_once_and_says_whether_it_writes() {
    let mut names = std::collections::BTreeSet::new();
    for command in all() {
        let name = &command.full_name;
        assert!(names.insert(name) && command.summary.ends_with('.'), "{name}");
        if matches!(command.handler, Handler::Data(_)) {
            assert_ne!(command.has(Flags::WRITE), command.has(Flags::READ_ONLY), "{name}");
            let writes_a_key = command.keys.iter().any(|spec| spec.access.flags()[0] != "RO");
            assert!(!writes_a_key || command.has(Flags::WRITE), "{name}");
        }
    }
}

mod syntax_lines {
    use picket_commands::grammar::*;

    fn printed(argument: &Argument) -> String {
        let all = |parts: &[Argument], gap| parts.iter().map(printed).collect::<Vec<_>>().join(gap);
        let body = match &argument.shape {
            Shape::Token => String::new(),
            Shape::Value(name) => (*name).into(),
            Shape::Sequence(parts) => all(parts, " "),
            Shape::Choice(parts) => all(parts, " | "),
        };
        let once = format!("{} {body}", argument.token.unwrap_or_default()).trim().to_owned();
        let text = match argument.repeats {
            Repeats::No => once,
            Repeats::AfterToken => format!("{once} [{body} ...]"),
            Repeats::WithToken => format!("{once} [{once} ...]"),
        };
        if argument.is_optional { format!("[{text}]") } else { text }
    }

    #[test]
    fn every_syntax_line_is_printed_back_from_its_tree() {
        // The tree has one form for `[a ...]` and `[a [a ...]]`.
        let is_short = |name| matches!(name, "bitfield" | "bitfield_ro" | "setuser" | "dryrun");
        for command in super::all().iter().filter(|command| !is_short(command.name)) {
            let parts: Vec<_> = arguments(command.syntax).iter().map(printed).collect();
            assert_eq!(parts.join(" "), command.syntax.replace(['<', '>'], ""));
        }
    }
}
