//! `picket pause` and `picket resume`.

use clap::Args;
use serde::Serialize;
use serde_json::json;

use crate::access::{Access, Target};
use crate::output::{Output, Page, Tone};
use crate::survey::{Group, Sentinel, survey, survey_one};
use crate::{Result, Verdict};

pub(crate) const AFTER_HELP: &str = "\
A pause is stored by each sentinel, and lasts until it is resumed. Switchovers still work, and a
failover that has begun is finished. Redis's and Valkey's sentinels cannot pause, but a pause holds
as long as those that have not paused are fewer than the quorum.

Exit status: 0 if the pause holds, or every sentinel has resumed; 1 if not; 2 if no sentinel answers.";

/// The flags of `picket pause` and `picket resume`.
#[derive(Args)]
pub struct Options {
    /// The group, if the sentinel watches several
    group: Option<String>,
    /// Every group that the sentinel watches
    #[arg(long, conflicts_with = "group")]
    all: bool,
    #[command(flatten)]
    pub(crate) target: Target,
}

#[derive(Serialize)]
struct Outcome {
    name: String,
    /// Whether the group is now as the operator asked.
    done: bool,
    summary: String,
    sentinels: Vec<Answer>,
}

#[derive(Serialize)]
struct Answer {
    address: String,
    /// `None` if it could not be asked.
    paused: Option<bool>,
    error: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    Pause,
    Resume,
}

pub(crate) async fn run(options: Options, order: Order, output: Output) -> Result<Verdict> {
    let access = options.target.access(options.group)?;
    let groups =
        if options.all { survey(&access).await? } else { vec![survey_one(&access).await?] };
    let mut outcomes = Vec::new();
    for group in &groups {
        outcomes.push(match order {
            Order::Pause => hold(&access, group).await,
            Order::Resume => release(&access, group).await,
        });
    }

    output.result(json!({ "groups": outcomes }), |page| {
        outcomes.iter().for_each(|outcome| outcome.describe(page))
    });
    Ok(Verdict::good_if(outcomes.iter().all(|outcome| outcome.done)))
}

async fn hold(access: &Access, group: &Group) -> Outcome {
    let can_pause = |sentinel: &Sentinel| sentinel.view.as_ref().is_ok_and(|view| view.is_picket);
    let name = group.name.clone();
    // A pause that cannot hold would only leave some sentinels out of the next failover.
    if !group.is_held_by(can_pause) {
        let summary = format!(
            "Nothing was changed: enough sentinels of {name} cannot pause to fail it over."
        );
        let obstacles = group.sentinels.iter().filter(|sentinel| !can_pause(sentinel));
        return Outcome {
            name,
            done: false,
            summary,
            sentinels: tell(access, group, obstacles, Order::Pause).await,
        };
    }
    let sentinels = tell(access, group, group.sentinels.iter(), Order::Pause).await;
    let has_paused = |sentinel: &Sentinel| {
        group
            .sentinels
            .iter()
            .zip(&sentinels)
            .any(|(asked, answer)| asked.id == sentinel.id && answer.paused == Some(true))
    };
    let done = group.is_held_by(has_paused);
    let summary = if done {
        format!("Automatic failover of {name} is paused. End that with: picket resume {name}")
    } else {
        format!(
            "Too few sentinels paused, so {name} can still fail over. Try again, or undo it \
             with: picket resume {name}"
        )
    };
    Outcome { name, done, summary, sentinels }
}

async fn release(access: &Access, group: &Group) -> Outcome {
    let (name, sentinels) =
        (group.name.clone(), tell(access, group, group.sentinels.iter(), Order::Resume).await);
    let done = sentinels.iter().all(|answer| answer.paused == Some(false));
    let summary = if done {
        format!("Automatic failover of {name} is on.")
    } else {
        format!("Not every sentinel of {name} could be told. Run this again once they answer.")
    };
    Outcome { name, done, summary, sentinels }
}

async fn tell(
    access: &Access,
    group: &Group,
    sentinels: impl Iterator<Item = &Sentinel>,
    order: Order,
) -> Vec<Answer> {
    let (pause, mut answers) = (order == Order::Pause, Vec::new());
    for sentinel in sentinels {
        let (paused, error) = match &sentinel.view {
            Err(fault) => (None, Some(fault.to_string())),
            Ok(view) if !view.is_picket => {
                (Some(false), pause.then(|| format!("a {} sentinel cannot pause", view.software)))
            }
            Ok(_) => {
                let request =
                    ["SENTINEL", "SET", &group.name, "paused", if pause { "yes" } else { "no" }];
                match access.sentinels.ask(&sentinel.dialled, request).await {
                    Ok(_) => (Some(pause), None),
                    Err(fault) => (None, Some(fault.to_string())),
                }
            }
        };
        answers.push(Answer { address: sentinel.address.to_string(), paused, error });
    }
    answers
}

impl Outcome {
    fn describe(&self, page: &mut Page) {
        page.say(if self.done { Tone::Good } else { Tone::Bad }, &self.summary);
        let row = |answer: &Answer| {
            let state = match &answer.error {
                Some(error) => Tone::Warn.of(error),
                None => Tone::Plain.of(if answer.paused == Some(true) {
                    "paused"
                } else {
                    "not paused"
                }),
            };
            vec![Tone::Plain.of(format!("  {}", answer.address)), state]
        };
        page.table(self.sentinels.iter().map(row).collect());
    }
}
