//! `SCRIPT KILL`, which sentinels send and their ACL rules name. This server runs no scripts.

use crate::command::prelude::*;

#[rustfmt::skip]
pub(super) const FAMILY: Family = Family {
    group: "scripting",
    category: Categories::SCRIPTING,
    commands: &[container("script", "Manages scripts.", &[
        server("kill", 2, kill).is(&[NoScript, AllowBusy])
            .doc("", "Ends the running script. There never is one, since Picket has no scripting."),
        help(),
    ])],
};

fn kill(_: &mut Session<'_>, _: Args<'_>) -> Outcome {
    Err(Error::fixed("NOTBUSY No scripts in execution right now."))
}
