//! Generates `docs/configuration.md`.

use std::fmt::Write as _;

use super::foreign::{self, Stance};
use super::{DIRECTIVES, Mutability};

const INTRODUCTION: &str = "\
# Configuration

`picket-server [file] [--directive value ...]` reads redis.conf's syntax: one directive a line,
with quoting, units such as `100mb`, and `include` with wildcards. The command line comes after the
file. A mistake stops the start with its file, line and likely spelling. The tables below are
generated from the server's own. The sentinel's directives are in [sentinel.md](sentinel.md).

Besides these there are `include`, `rename-command`, `user` and Redis's `tls-*` directives, which
work as in the sentinel.

## Rewriting

`CONFIG REWRITE`, and a sentinel that stores its state, replace the config file atomically and keep its
comments and order. These rules hold for both:

- A setting or user from an included file is written only while it differs from that file, and then
  after the `include`. So later edits of the included file count.
- A deleted user that an included file defines is written as `user NAME off reset`. A group that a
  sentinel has removed is written as `sentinel removed NAME`. Delete that line to get either back.
- The default user gets a line only if `ACL SETUSER` or a `user` line has changed it.
  [Security](security.md#requirepass-and-the-default-user) says how that line and `requirepass` combine.
- Every file that a daemon replaces keeps its owner, group and mode, and a symbolic link is followed.
  A daemon that may not keep the owner or the group logs that, and gives the new group no more access
  than everybody has. Hard links, extended attributes and POSIX ACLs are not kept.

## Open files

Each daemon raises its limit on open files to fit `maxclients`. If it cannot, it sets aside what it needs
itself and lowers `maxclients`, with a warning. A server sets aside 56 descriptors, 2 for each listening
socket and 72 for each address of `http-port`. An unfinished TLS handshake takes a client's descriptor,
and the oldest is closed when a new connection needs one.

## Directives

| Directive | Default | `CONFIG SET` | Meaning |
|---|---|---|---|
";

#[test]
fn the_page_of_directives_is_current() {
    let mut page = INTRODUCTION.to_owned();
    let code = |text: &str| if text.is_empty() { String::new() } else { format!("`{text}`") };
    for directive in DIRECTIVES {
        let names: Vec<_> = directive.names.iter().map(|name| code(name)).collect();
        let is_live = match directive.mutability {
            Mutability::Live => "yes",
            Mutability::Protected => "protected",
            Mutability::Fixed => "no",
        };
        _ = writeln!(
            page,
            "| {} | {} | {is_live} |{} |",
            names.join(", "),
            code(directive.default),
            directive.meaning
        );
    }
    let sections = [
        (
            Stance::Inert,
            "Accepted, with no effect",
            "The log names each of these once if it is given.",
        ),
        (Stance::Refused, "Refused", "Any value but Redis's default is an error."),
    ];
    for (stance, title, note) in sections {
        _ = write!(page, "\n## {title}\n\n{note}\n\n| Directives | Why |\n|---|---|\n");
        let all: Vec<_> = foreign::all().filter(|foreign| foreign.stance == stance).collect();
        for group in all.chunk_by(|a, b| a.reason == b.reason) {
            let names: Vec<_> = group.iter().map(|foreign| code(foreign.name)).collect();
            _ = writeln!(page, "| {} | {} |", names.join(", "), group[0].reason);
        }
    }
    crate::testing::assert_page("configuration.md", &page);
}
