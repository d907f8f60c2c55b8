//! The `SENTINEL` subcommands that vote, fail over, or drop what was discovered.

use picket_daemon::glob;
use picket_sentinel_core::{
    Answer, CrashPoints, Endpoint, Epoch, FailoverOrder, Input, Member, Opinion, Question, Refusal,
    SentinelId,
};

use super::{ADMIN, Call, Outcome, SYNTAX, Spec, integer, lower, spec, text, write_answer};

const QUESTION: &str = "<ip> <port> <epoch> <runid>";

#[rustfmt::skip]
pub(super) const COMMANDS: &[Spec] = &[
    spec("sentinel|is-master-down-by-addr", 6, ADMIN, is_master_down)
        .doc(QUESTION, "Say whether a master looks down and, unless <runid> is *, vote."),
    spec("sentinel|is-primary-down-by-addr", 6, ADMIN, is_master_down)
        .doc(QUESTION, "The same as IS-MASTER-DOWN-BY-ADDR."),
    spec("sentinel|failover", -3, ADMIN, failover)
        .doc("<master-name> [TO <host> <port>] [FORCE]", "Replace a master: without loss if it is alive, unless forced."),
    spec("sentinel|forget", 4, ADMIN, forget)
        .doc("<master-name> <host:port | sentinel-id>", "Drop one dead replica or sentinel."),
    spec("sentinel|reset", 3, ADMIN, reset)
        .doc("<pattern>", "Drop all replicas and sentinels of the matching masters, and discover them again."),
    spec("sentinel|simulate-failure", -3, ADMIN, simulate_failure)
        .doc("[CRASH-AFTER-ELECTION] [CRASH-AFTER-PROMOTION] [HELP]", "Exit at that point of the next failover."),
];

fn is_master_down(call: &mut Call<'_>) -> Outcome {
    let [_, _, host, port, epoch, candidate] = *call.args else { return Err(SYNTAX.into()) };
    let (_, epoch) = (integer(port)?, integer(epoch)?);
    let epoch = u64::try_from(epoch).ok().and_then(Epoch::new).ok_or("ERR Invalid epoch")?;
    let candidate = match candidate {
        b"*" => None,
        id => Some(SentinelId::parse(&text(id)).ok_or("ERR Invalid sentinel id")?),
    };
    let Some(master) = Endpoint::parse(&text(host), &text(port)) else {
        write_answer(&Answer::Opinion(Opinion::default()), &mut call.out);
        return Ok(());
    };
    call.ask(move |ticket| Input::Question(ticket, Question { master, epoch, candidate }))
}

fn failover(call: &mut Call<'_>) -> Outcome {
    let mut order =
        FailoverOrder { group: call.group()?.0.name().to_owned(), target: None, force: false };
    let mut words = &call.args[3..];
    while let Some((option, rest)) = words.split_first() {
        words = match (&*lower(option), rest) {
            ("to", [host, port, rest @ ..]) if order.target.is_none() => {
                let target =
                    Endpoint::parse(&text(host), &text(port)).ok_or(Refusal::NoSuchTarget)?;
                call.resolve(&target)?;
                order.target = Some(target);
                rest
            }
            ("force", _) => {
                order.force = true;
                rest
            }
            // Valkey's word for what we do by default.
            ("coordinated", _) => rest,
            _ => return Err(SYNTAX.into()),
        };
    }
    call.ask(move |ticket| Input::Failover(ticket, order))
}

fn forget(call: &mut Call<'_>) -> Outcome {
    let (group, named) = (call.group()?.0.name().to_owned(), text(call.args[3]));
    let member = match Endpoint::parse_joined(&named) {
        Some(endpoint) => call.resolve(&endpoint).map(|_| Member::At(endpoint))?,
        None => Member::Sentinel(SentinelId::parse(&named).ok_or(Refusal::NoSuchMember)?),
    };
    call.app.core.forget(&group, &member)?;
    call.ok_when_stored()
}

fn reset(call: &mut Call<'_>) -> Outcome {
    let pattern = call.args[2];
    call.out.int(call.app.core.reset(|name| glob::matches(pattern, name.as_bytes())));
    Ok(())
}

fn simulate_failure(call: &mut Call<'_>) -> Outcome {
    let mut points = CrashPoints::default();
    for word in &call.args[2..] {
        match &*lower(word) {
            "crash-after-election" => points.after_election = true,
            "crash-after-promotion" => points.after_promotion = true,
            "help" => {
                *call.app.core.crash_points() = CrashPoints::default();
                call.out.bulks(["crash-after-election", "crash-after-promotion"]);
                return Ok(());
            }
            _ => return Err("ERR Unknown failure simulation specified".into()),
        }
    }
    tracing::warn!(
        "Failure simulation: this sentinel will exit during the next failover that it leads"
    );
    *call.app.core.crash_points() = points;
    call.ok()
}
