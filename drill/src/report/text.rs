//! Reports as lines of text.

use std::fmt;
use std::time::Duration;

use console::{Style, style};

use super::{Percentiles, Report, Summary};
use crate::judge::failovers::{Failover, PHASES};
use crate::plan::Host;
use crate::time::show;
use crate::watch::{Entry, Happening, State};

/// The verdict and every check. The alternate form, `{:#}`, is in colour.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let paint = Style::new().force_styling(f.alternate());
        let (good, bad) = (paint.clone().green(), paint.clone().red().bold());
        for failover in &self.failovers {
            writeln!(f, "  {failover}")?;
            let phases = PHASES.iter().zip(failover.phases);
            let phases =
                phases.filter_map(|(name, length)| Some(format!("{name} {}", show(length?))));
            writeln!(f, "    {}\n", phases.collect::<Vec<_>>().join(" + "))?;
        }
        for check in self.checks() {
            let mark = match (check.passed, &check.expected) {
                (false, _) => bad.apply_to("FAIL"),
                (true, Some(_)) => good.apply_to("  ok"),
                (true, None) => paint.apply_to("    "),
            };
            let verdict = printable(&check.verdict).replace('\n', "\n          ");
            writeln!(f, "  {mark}  {:<18} {verdict}", check.label)?;
        }
        let verdict =
            if self.passed() { good.bold().apply_to("PASSED") } else { bad.apply_to("FAILED") };
        write!(
            f,
            "\n{verdict} {}, on {}, in {}",
            self.name(),
            self.software(),
            show(self.duration())
        )?;
        self.tolerated().iter().try_for_each(|damage| write!(f, "\n  {damage}"))?;
        if self.depends_on_seed() {
            write!(f, "\n  For the same steps again: --seed {}", self.setting.seed)?;
        }
        self.logs
            .iter()
            .try_for_each(|logs| write!(f, "\n  Logs and report.html: {}", logs.display()))
    }
}

impl Report {
    /// A warning about damage to the data that the drill allows, so that a pass is not taken for safety.
    pub(crate) fn tolerated(&self) -> Option<String> {
        let damage = match (self.lost_writes(), self.linearizable()) {
            (Some(lost @ 1..), _) => format!("It lost {}", counted(lost, "confirmed write")),
            (_, Some(false)) => "The history is not linearizable".into(),
            _ => return None,
        };
        self.passed().then(|| format!("{damage}, which this drill's expectations allow."))
    }

    /// What the group ran, as in `Redis 7.0.15 servers and Picket 0.1.0 sentinels`.
    pub fn software(&self) -> String {
        let [servers, sentinels] = [true, false].map(|of_servers| {
            let mut names: Vec<&str> = Vec::new();
            for (host, name) in &self.setting.software {
                if matches!(host, Host::Server(_)) == of_servers && !names.contains(&name.as_str())
                {
                    names.push(name);
                }
            }
            names.join(" + ")
        });
        if servers == sentinels {
            servers
        } else {
            format!("{servers} servers and {sentinels} sentinels")
        }
    }
}

impl fmt::Display for Failover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Failover from {} to {} in {}", self.from, self.to, show(self.total()))?;
        self.cause.iter().try_for_each(|cause| write!(f, ", after {cause}"))
    }
}

/// One line of a timeline. The alternate form, `{:#}`, is in colour.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let paint = Style::new().force_styling(f.alternate());
        let paint = match &self.what {
            Happening::Fault { .. } => paint.yellow().bold(),
            Happening::State { state: State::Master, .. } => paint.cyan().bold(),
            Happening::State { state: State::Down | State::Stopped, .. } => paint.red(),
            _ => paint,
        };
        let source = self.what.source().map_or("picket".into(), |host| host.to_string());
        let time = style(format!("{:>9}", seconds(self.at))).dim().force_styling(f.alternate());
        write!(f, "{time}  {}", paint.apply_to(format!("{source:<11} {}", self.what)))
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.runs == 1 {
            let verdict = if self.passed() == 1 { "PASSED" } else { "FAILED" };
            return write!(f, "{verdict} {}", self.name);
        }
        write!(f, "{}: {} of {} runs passed", self.name, self.passed(), self.runs)?;
        let heading = ("", Percentiles::<u64>::NAMES.map(String::from));
        for (label, values) in [heading].into_iter().chain(self.rows()) {
            write!(f, "\n  {label:<16}")?;
            values.iter().try_for_each(|value| write!(f, "{value:>10}"))?;
        }
        if !self.failed_seeds.is_empty() {
            let seeds: Vec<String> = self.failed_seeds.iter().map(u64::to_string).collect();
            write!(f, "\n  Failed with --seed {}", seeds.join(", "))?;
        }
        Ok(())
    }
}

/// Someone else's text, with nothing in it that a terminal would act on.
pub fn printable(text: &str) -> String {
    console::strip_ansi_codes(text).replace(|c: char| c.is_control() && c != '\n' && c != '\t', " ")
}

/// A moment of a drill, as in `2.050s`.
pub fn seconds(at: Duration) -> String {
    format!("{:.3}s", at.as_secs_f64())
}

/// `12,345`.
pub fn thousands(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

/// `1 key`, `2 keys`.
pub(super) fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", thousands(number), if number == 1 { "" } else { "s" })
}
