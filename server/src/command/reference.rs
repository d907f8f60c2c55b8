//! Generates `docs/commands.md`, and checks the table that it comes from.

use std::fmt::Write as _;

use super::{Flag, Handler, all};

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
    for group in all().iter().map(|command| command.family.group) {
        if !groups.contains(&group) {
            groups.push(group);
        }
    }
    let skips = |command: &super::Command| command.has(Flag::SkipConfirm);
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
        for command in
            all().iter().filter(|command| command.family.group == group).filter(is_listed)
        {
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
            assert_ne!(command.has(Flag::Write), command.has(Flag::ReadOnly), "{name}");
            let writes_a_key = command.keys.iter().any(|spec| spec.access.flags()[0] != "RO");
            assert!(!writes_a_key || command.has(Flag::Write), "{name}");
        }
    }
}
