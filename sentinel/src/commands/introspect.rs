//! `COMMAND`.

use picket_daemon::acl::Categories;
use picket_daemon::glob;
use picket_resp::Reply;

use super::{CONNECTION, Call, Outcome, SYNTAX, Spec, TABLE, help, lower, spec};

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    spec("command", -1, CONNECTION, info).doc("", "Describe the commands."),
    spec("command|help", 2, CONNECTION, help).doc("", "Describe the subcommands."),
    spec("command|count", 2, CONNECTION, count).doc("", "Count the commands."),
    spec("command|list", -2, CONNECTION, list).doc("[FILTERBY <MODULE | ACLCAT | PATTERN> <value>]", "Name the commands."),
    spec("command|info", -2, CONNECTION, info).doc("[<command> ...]", "Give commands' arity, flags and categories."),
    spec("command|docs", -2, CONNECTION, docs).doc("[<command> ...]", "Say what commands do."),
    spec("command|getkeys", -3, CONNECTION, keys).doc("<command> [<arg> ...]", "Fail: no command of a sentinel has keys."),
    spec("command|getkeysandflags", -3, CONNECTION, keys).doc("<command> [<arg> ...]", "The same as GETKEYS."),
];

fn top_level() -> impl Iterator<Item = &'static Spec> {
    TABLE.iter().filter(|spec| !spec.name.contains('|'))
}

/// The commands that the request names, or all of them.
fn named(call: &Call<'_>) -> Vec<Option<&'static Spec>> {
    match call.args.get(2..).unwrap_or_default() {
        [] => top_level().map(Some).collect(),
        names => names
            .iter()
            .map(|name| TABLE.iter().find(|spec| name.eq_ignore_ascii_case(spec.name.as_bytes())))
            .collect(),
    }
}

fn count(call: &mut Call<'_>) -> Outcome {
    call.out.int(top_level().count());
    Ok(())
}

fn list(call: &mut Call<'_>) -> Outcome {
    let filter = match call.args[2..] {
        [] => None,
        [word, kind, value]
            if lower(word) == "filterby"
                && matches!(&*lower(kind), "module" | "aclcat" | "pattern") =>
        {
            Some((lower(kind), value))
        }
        _ => return Err(SYNTAX.into()),
    };
    let is_wanted = |spec: &&Spec| match filter
        .as_ref()
        .map(|(kind, value)| (kind.as_str(), *value))
    {
        None => true,
        Some(("aclcat", name)) => {
            Categories::named(name).is_some_and(|category| spec.categories.contains(category))
        }
        Some(("pattern", pattern)) => glob::matches_ignoring_case(pattern, spec.name.as_bytes()),
        Some(_) => false,
    };
    call.out.bulks(TABLE.iter().filter(is_wanted).map(|spec| spec.name).collect::<Vec<_>>());
    Ok(())
}

fn info(call: &mut Call<'_>) -> Outcome {
    let specs = named(call);
    call.out.array(specs.len());
    for spec in specs {
        match spec {
            Some(spec) => write_info(spec, &mut call.out),
            None => call.out.null(),
        }
    }
    Ok(())
}

fn write_info(spec: &Spec, out: &mut Reply) {
    let has = |category| spec.categories.contains(category);
    let flags = [
        ("admin", has(Categories::ADMIN)),
        ("pubsub", has(Categories::PUBSUB)),
        ("fast", has(Categories::FAST)),
        ("no_auth", !spec.needs_login()),
    ];
    let flags: Vec<&str> =
        flags.into_iter().filter_map(|(flag, set)| set.then_some(flag)).collect();
    out.array(10);
    out.bulk(spec.name);
    out.int(spec.arity);
    out.set(flags.len());
    flags.iter().for_each(|flag| out.status(flag));
    // The first key, the last, and the step between them.
    (0..3).for_each(|_| out.int(0));
    out.set(spec.categories.names().count());
    spec.categories.names().for_each(|name| out.status(format!("@{name}")));
    // Tips, and key specifications.
    (0..2).for_each(|_| out.set(0));
    out.array(spec.subcommands().count());
    spec.subcommands().for_each(|subcommand| write_info(subcommand, out));
}

fn docs(call: &mut Call<'_>) -> Outcome {
    write_docs(&named(call).into_iter().flatten().collect::<Vec<_>>(), &mut call.out);
    Ok(())
}

fn write_docs(specs: &[&Spec], out: &mut Reply) {
    out.map(specs.len());
    for spec in specs {
        let subcommands: Vec<&Spec> = spec.subcommands().collect();
        let group = match spec.categories {
            _ if spec.name.starts_with("sentinel") => "sentinel",
            categories if categories.contains(Categories::PUBSUB) => "pubsub",
            categories if categories.contains(Categories::CONNECTION) => "connection",
            _ => "server",
        };
        out.field(spec.name).map(2 + usize::from(!subcommands.is_empty()));
        out.field("summary").bulk(spec.summary);
        out.field("group").bulk(group);
        if !subcommands.is_empty() {
            write_docs(&subcommands, out.field("subcommands"));
        }
    }
}

fn keys(call: &mut Call<'_>) -> Outcome {
    Err(if call.app.commands.knows(call.args[2]) {
        "ERR The command has no key arguments"
    } else {
        "ERR Invalid command specified"
    }
    .into())
}
