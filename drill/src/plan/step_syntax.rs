//! How each step is written.

use super::chaos::{Chaos, Mischief};
use super::yaml::{Field, Parsed, choose, optional, truth, unknown};
use super::{Condition, Fault, Links, Plan, Step, Target, Targets};

const MAX_STEPS: usize = 10_000;
const MAX_CHAOS_ROUNDS: usize = 1_000;
/// Over all the steps. Every round is drawn before the drill starts.
const MAX_TOTAL_ROUNDS: usize = 100_000;

/// The events, Redis's and Picket's, that a fault can cause. Knowing them catches a misspelling at once,
/// where otherwise it would be a long wait and a failed drill.
const EVENTS: &str = "+sdown -sdown +odown -odown +new-epoch +try-failover +vote-for-leader \
    +elected-leader +failover-state-select-slave +selected-slave +failover-state-send-slaveof-noone \
    +failover-state-wait-promotion +promoted-slave +failover-state-reconf-slaves +slave-reconf-sent \
    +slave-reconf-inprog +slave-reconf-done -slave-reconf-sent-timeout +failover-end \
    +failover-end-for-timeout +switch-master +config-update-from -failover-abort-not-elected \
    -failover-abort-no-good-slave -failover-abort-slave-timeout +convert-to-slave +fix-slave-config \
    +role-change -role-change +reboot +slave +sentinel +sentinel-address-switch \
    +sentinel-invalid-addr -dup-sentinel +reset-master +monitor -monitor +set +tilt -tilt \
    +sentinel-address-update +slave-reconf-sent-be +explain +failover-state-pause-writes \
    +failover-state-fence +writes-at-risk -failover-abort +forget";

/// One entry of `steps`, taken apart.
struct Entry<'a> {
    verb: Field<'a>,
    argument: Option<Field<'a>>,
    plan: &'a Plan,
}

type Reader = fn(&Entry<'_>) -> Parsed<Vec<Step>>;

const READERS: [(&str, Reader); 15] = [
    ("wait", |entry| Ok(vec![Step::Wait(entry.argument("1s")?.duration()?)])),
    ("await", |entry| entry.condition().map(|step| vec![step])),
    ("kill", |entry| entry.required_nodes().map(Fault::Kill).map(only)),
    ("terminate", |entry| entry.required_nodes().map(Fault::Terminate).map(only)),
    ("stop", |entry| entry.required_nodes().map(Fault::Stop).map(only)),
    ("resume", |entry| entry.optional_nodes().map(Fault::Resume).map(only)),
    ("restart", |entry| entry.optional_nodes().map(Fault::Restart).map(only)),
    ("wipe", |entry| entry.required_nodes().map(Fault::Wipe).map(only)),
    ("switchover", |entry| entry.bare(Fault::Switchover).map(only)),
    ("command", |entry| entry.command().map(only)),
    ("partition", |entry| entry.partition().map(only)),
    ("delay", |entry| entry.delay().map(only)),
    ("heal", |entry| entry.bare(Fault::Heal).map(only)),
    ("repeat", |entry| entry.repeat()),
    ("chaos", |entry| entry.chaos().map(|chaos| vec![Step::Chaos(chaos)])),
];

fn only(fault: Fault) -> Vec<Step> {
    vec![Step::Fault(fault)]
}

/// Reads a list of steps, with every `repeat` written out.
pub(super) fn steps(list: &Field<'_>, plan: &Plan) -> Parsed<Vec<Step>> {
    let (mut steps, mut rounds) = (Vec::new(), 0);
    for item in list.items() {
        let entry = Entry::new(item, plan)?;
        let read = entry.verb.parse(|verb| match verb.split_once([':', ' ']) {
            Some((verb, rest)) if choose("step", verb, &READERS).is_ok() => {
                Err(format!("a colon and a space follow the step: `{verb}: {}`", rest.trim()))
            }
            _ => choose("step", verb, &READERS),
        })?;
        for step in read(&entry)? {
            if let Step::Chaos(chaos) = &step {
                rounds += chaos.rounds;
            }
            steps.push(step);
        }
        if rounds > MAX_TOTAL_ROUNDS {
            let message = format!("a drill has at most {MAX_TOTAL_ROUNDS} rounds of chaos");
            return Err(entry.verb.mistake(message));
        }
        if steps.len() > MAX_STEPS {
            return Err(entry.verb.mistake(format!("a drill has at most {MAX_STEPS} steps")));
        }
    }
    if steps.is_empty() {
        return Err(list.mistake("at least one step is needed, such as `- kill: master`"));
    }
    Ok(steps)
}

impl<'a> Entry<'a> {
    fn new(item: Field<'a>, plan: &'a Plan) -> Parsed<Self> {
        if !item.is_mapping() {
            return Ok(Self { verb: item, argument: None, plan });
        }
        match item.pairs()?.as_slice() {
            [(verb, argument)] => {
                let argument = Some(argument.clone()).filter(|argument| !argument.is_empty());
                Ok(Self { verb: verb.clone(), argument, plan })
            }
            [_, (extra, _), ..] => Err(extra.mistake(
                "one step at a time: start this line with `- `, or indent it under the step above",
            )),
            [] => Err(item.mistake("this step is empty")),
        }
    }

    fn argument(&self, example: &str) -> Parsed<&Field<'a>> {
        let verb = self.verb.text()?;
        let missing =
            || self.verb.mistake(format!("`{verb}` needs more, as in `{verb}: {example}`"));
        self.argument.as_ref().ok_or_else(missing)
    }

    fn bare(&self, fault: Fault) -> Parsed<Fault> {
        match &self.argument {
            Some(extra) => Err(extra.mistake(format!("nothing follows `{}`", fault.verb()))),
            None => Ok(fault),
        }
    }

    fn hosts(&self, list: &Field<'_>) -> Parsed<Targets> {
        let target = |item: &Field<'_>| item.parse(|word| Target::parse(word, self.plan));
        let targets = list.items().iter().map(target).collect::<Parsed<Vec<_>>>()?;
        if targets.is_empty() {
            return Err(list.mistake("at least one name is needed, such as `master`"));
        }
        Ok(Targets(targets))
    }

    fn nodes(&self, list: &Field<'_>) -> Parsed<Targets> {
        let targets = self.hosts(list)?;
        match targets.0.iter().zip(list.items()).find(|(target, _)| !target.is_nodes()) {
            Some((_, item)) => Err(item.mistake("this step applies to servers and sentinels only")),
            None => Ok(targets),
        }
    }

    fn required_nodes(&self) -> Parsed<Targets> {
        self.nodes(self.argument("master")?)
    }

    fn optional_nodes(&self) -> Parsed<Targets> {
        Ok(optional(self.argument.clone(), |list| self.nodes(list))?.unwrap_or_default())
    }

    fn condition(&self) -> Parsed<Step> {
        let argument = self.argument("settled")?;
        let (name, within) = if argument.is_mapping() {
            let [name, within] = argument.entries(["for", "within"])?;
            (argument.required("for", name)?, optional(within, Field::duration)?)
        } else {
            (argument.clone(), None)
        };
        let condition = name.parse(|name| {
            let known: Vec<&str> = ["settled"].into_iter().chain(EVENTS.split(' ')).collect();
            match name.to_ascii_lowercase() {
                name if name == "settled" => Ok(Condition::Settled),
                name if known.contains(&name.as_str()) => Ok(Condition::Event(name)),
                _ => Err(unknown("event", name, &known)),
            }
        })?;
        Ok(Step::Await { condition, within })
    }

    fn command(&self) -> Parsed<Fault> {
        let argument = self.argument("{on: master, run: BGSAVE}")?;
        let [on, run] = argument.entries(["on", "run"])?;
        let on = self.nodes(&argument.required("on", on)?)?;
        let run = argument.required("run", run)?;
        let words = match run.items().as_slice() {
            [line] => line.parse(split_command)?,
            words => words.iter().map(Field::text).collect::<Parsed<_>>()?,
        };
        if words.is_empty() {
            return Err(run.mistake("the command is empty"));
        }
        Ok(Fault::Command { on, words })
    }

    fn partition(&self) -> Parsed<Fault> {
        let argument = self.argument("[master, client-1]")?;
        if !argument.is_mapping() {
            return Ok(Fault::Partition(Links::around(self.hosts(argument)?)));
        }
        self.links(argument, argument.entries(["from", "to", "one_way"])?).map(Fault::Partition)
    }

    fn delay(&self) -> Parsed<Fault> {
        let argument = self.argument("{from: master, by: 50ms}")?;
        let [from, to, one_way, by] = argument.entries(["from", "to", "one_way", "by"])?;
        let links = self.links(argument, [from, to, one_way])?;
        Ok(Fault::Delay(links, argument.required("by", by)?.duration()?))
    }

    fn links(&self, whole: &Field<'a>, parts: [Option<Field<'a>>; 3]) -> Parsed<Links> {
        let [from, to, one_way] = parts;
        Ok(Links {
            from: self.hosts(&whole.required("from", from)?)?,
            to: optional(to, |list| self.hosts(list))?.unwrap_or_default(),
            one_way: optional(one_way, |field| field.parse(truth))?.unwrap_or(false),
        })
    }

    fn repeat(&self) -> Parsed<Vec<Step>> {
        let argument = self.argument("{times: 3, steps: [switchover]}")?;
        let [times, body] = argument.entries(["times", "steps"])?;
        let body = steps(&argument.required("steps", body)?, self.plan)?;
        let times = argument.required("times", times)?.count(1..=MAX_STEPS / body.len())?;
        Ok(std::iter::repeat_n(body, times).flatten().collect())
    }

    fn chaos(&self) -> Parsed<Chaos> {
        let mut chaos = Chaos::default();
        let [rounds, faults] = match &self.argument {
            Some(argument) if argument.is_mapping() => argument.entries(["rounds", "faults"])?,
            rounds => [rounds.clone(), None],
        };
        if let Some(rounds) = rounds {
            chaos.rounds = rounds.count(1..=MAX_CHAOS_ROUNDS)?;
        }
        if let Some(list) = faults {
            let fault = |item: &Field<'_>| item.parse(|word| choose("fault", word, &Mischief::ALL));
            chaos.faults = list.items().iter().map(fault).collect::<Parsed<_>>()?;
            if chaos.faults.is_empty() {
                return Err(list.mistake("at least one fault is needed, such as `kill`"));
            }
        }
        Ok(chaos)
    }
}

/// Splits a command as `redis-cli` would, quotes and all.
fn split_command(line: &str) -> Result<Vec<String>, String> {
    let words = picket_resp::words::split(line.as_bytes()).map_err(|error| error.to_string())?;
    words.into_iter().map(|word| String::from_utf8(word).map_err(|e| e.to_string())).collect()
}
