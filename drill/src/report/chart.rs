//! The geometry of a run's picture: a lane for each host over the write rate, on one axis of time.
//! Colours are the style sheet's business; here each shape only gets a class.

use std::mem::discriminant;
use std::ops::Range;
use std::time::Duration;

use super::Report;
use super::text::{counted, seconds, thousands};
use crate::judge::failovers::PHASES;
use crate::plan::{Host, WorkloadKind};
use crate::run::ImpairmentKind;
use crate::time::show;
use crate::watch::{Happening, Resync, State};

const WIDTH: f64 = 1100.0;
const PLOT: Range<f64> = 88.0..WIDTH - 14.0;
const LANE: f64 = 20.0;
const LANE_GAP: f64 = 5.0;
const SECTION_GAP: f64 = 10.0;
const RATE_HEIGHT: f64 = 110.0;
const STEP_ROW: f64 = 16.0;
const MAX_STEP_ROWS: usize = 5;
/// About the width of one character of a label.
const CHARACTER: f64 = 6.4;

/// Shapes in the order in which they are drawn.
#[derive(Debug, Default)]
pub(super) struct Chart {
    pub(super) width: f64,
    pub(super) height: f64,
    pub(super) grid: Vec<Block>,
    pub(super) blocks: Vec<Block>,
    pub(super) dots: Vec<Label>,
    pub(super) labels: Vec<Label>,
}

/// A rectangle, with a tooltip unless `tip` is empty.
#[derive(Debug)]
pub(super) struct Block {
    pub(super) class: String,
    pub(super) x: f64,
    pub(super) y: f64,
    pub(super) width: f64,
    pub(super) height: f64,
    pub(super) tip: String,
}

/// Text at a point or, among the dots, a dot with that tooltip.
#[derive(Debug)]
pub(super) struct Label {
    pub(super) class: &'static str,
    pub(super) x: f64,
    pub(super) y: f64,
    pub(super) text: String,
}

impl Chart {
    pub(super) fn of(report: &Report) -> Self {
        let end = report.duration().max(Duration::from_millis(1));
        let mut pen = Pen { report, end, y: 0.0, chart: Self::default() };
        let pins = pen.step_labels();
        let top = pen.y;
        pen.failover_lane();
        let hosts = report.setting.plan.hosts();
        for section in hosts.chunk_by(|a, b| discriminant(a) == discriminant(b)) {
            if section != [Host::App] {
                pen.y += SECTION_GAP;
                section.iter().for_each(|&host| pen.host_lane(host));
            }
        }
        pen.write_rate();
        for (x, y, tip) in pins {
            pen.block("pin", x - 0.5..x + 0.5, y..pen.y, tip);
        }
        pen.time_axis(top);
        Self { width: WIDTH, height: pen.y, ..pen.chart }
    }
}

/// Draws from the top down.
struct Pen<'a> {
    report: &'a Report,
    end: Duration,
    y: f64,
    chart: Chart,
}

impl Pen<'_> {
    /// Names the faults in as few rows as will keep them apart, and returns where each one's line starts.
    fn step_labels(&mut self) -> Vec<(f64, f64, String)> {
        let mut taken_until: Vec<f64> = Vec::new();
        let mut pins = Vec::new();
        let faults = self.report.evidence.entries.iter().filter_map(|entry| match &entry.what {
            Happening::Fault { verb, text, .. } => Some((entry.at, *verb, text.as_str())),
            _ => None,
        });
        let room = WIDTH / faults.clone().count() as f64 * 2.0;
        for (at, verb, text) in faults {
            let x = self.x(at);
            let label = if text_width(text) < room { text } else { verb };
            let width = text_width(label);
            let (class, anchor, left) = if x + width < WIDTH {
                ("step", x + 4.0, x)
            } else {
                ("step end", x - 4.0, x - width)
            };
            let row =
                taken_until.iter().position(|&until| until < left).unwrap_or(taken_until.len());
            let y = row.min(MAX_STEP_ROWS) as f64 * STEP_ROW;
            if row < MAX_STEP_ROWS {
                taken_until.resize(taken_until.len().max(row + 1), 0.0);
                taken_until[row] = left + width;
                self.label(class, anchor, y + STEP_ROW / 2.0, label);
            }
            pins.push((x, y + 2.0, format!("{}: {text}", seconds(at))));
        }
        self.y = taken_until.len() as f64 * STEP_ROW + LANE_GAP;
        pins
    }

    fn failover_lane(&mut self) {
        self.begin_lane("failover");
        for failover in &self.report.failovers {
            let mut start = failover.start;
            for (index, length) in failover.phases.iter().enumerate() {
                let Some(length) = *length else { continue };
                self.span(&format!("phase{index}"), start..start + length, PHASES[index]);
                start += length;
            }
        }
        self.y += LANE + LANE_GAP;
    }

    fn host_lane(&mut self, host: Host) {
        self.begin_lane(&host.to_string());
        match host {
            Host::Client(index) => self.sessions(index),
            _ => self.states(host),
        }
        for impairment in self.report.evidence.impairments.iter().filter(|i| i.host == host) {
            let (class, what) = match impairment.kind {
                ImpairmentKind::CutOff => ("cut", "cut off"),
                ImpairmentKind::PartlyCut => ("cut", "some links cut"),
                ImpairmentKind::Delayed => ("slow", "delayed"),
            };
            let (xs, tip) = (self.xs(&impairment.during), self.tip(what, &impairment.during));
            self.block(class, xs, self.y + LANE - 4.0..self.y + LANE + 2.0, tip);
        }
        self.events(host);
        self.y += LANE + LANE_GAP;
    }

    fn states(&mut self, host: Host) {
        let changes = self.report.evidence.entries.iter().filter_map(|entry| match entry.what {
            Happening::State { node, state } if node == host => Some((entry.at, state)),
            _ => None,
        });
        let changes: Vec<(Duration, State)> = changes.collect();
        for (index, &(start, state)) in changes.iter().enumerate() {
            let start = if index == 0 { Duration::ZERO } else { start };
            let end = changes.get(index + 1).map_or(self.end, |next| next.0);
            let caption = match state {
                State::Unlinked => "link down",
                State::Stopped => "frozen",
                State::Running => "",
                state => state.name(),
            };
            self.span(state.name(), start..end, caption);
        }
    }

    fn sessions(&mut self, client: usize) {
        // Runs of damage, merged where they would touch on the page.
        let touching = self.end / 200;
        let mut runs: Vec<(Range<Duration>, u64)> = Vec::new();
        for operation in self.report.damaged().into_iter().filter(|op| op.client == client) {
            match runs.last_mut() {
                Some((run, count)) if operation.start < run.end + touching => {
                    (run.end, *count) = (operation.end, *count + 1);
                }
                _ => runs.push((operation.start..operation.end, 1)),
            }
        }
        for session in self.report.sessions.iter().filter(|session| session.client == client) {
            // Its caption goes before the damage or after it, wherever there is more room.
            let Range { start, end } = session.during;
            let inside =
                || runs.iter().map(|(run, _)| run).filter(|r| r.end > start && r.start < end);
            let before = inside().next().map_or(end, |run| run.start.max(start));
            let after = inside().next_back().map_or(end, |run| run.end.min(end));
            let clear = if before - start >= end - after { start..before } else { after..end };
            self.span("session", start..end, "");
            self.span("session", clear, &format!("writes to {}", Host::Server(session.server)));
        }
        for (run, count) in runs {
            self.span("lost", run, &counted(count, self.damage_noun()));
        }
    }

    fn events(&mut self, host: Host) {
        for entry in self.report.evidence.entries.iter().filter(|e| e.what.source() == Some(host)) {
            // Events that come within a millisecond stay apart by standing at different heights.
            let (class, level) = match &entry.what {
                Happening::Event(event) => match event.name.as_str() {
                    "+sdown" => ("phase0", 0.1),
                    "+odown" => ("phase1", 0.37),
                    "+elected-leader" => ("phase2", 0.63),
                    "+switch-master" => ("phase3", 0.9),
                    _ => continue,
                },
                Happening::Resync { kind: Resync::Full, .. } => ("full", 0.0),
                Happening::Resync { kind: Resync::Partial, .. } => ("partial", 0.0),
                _ => continue,
            };
            let text = format!("{}: {}", seconds(entry.at), entry.what);
            self.chart.dots.push(Label {
                class,
                x: self.x(entry.at),
                y: self.y + LANE * level,
                text,
            });
        }
    }

    fn write_rate(&mut self) {
        let report = self.report;
        let bucket = Duration::from_millis(round_up(self.end.as_millis() as u64 / 220).max(20));
        let index = |at: Duration| (at.as_nanos() / bucket.as_nanos()) as usize;
        let mut counts = vec![(0_u64, 0_u64); index(self.end).max(1)];
        // The last, partial bucket would show as a dip. Its writes are left out, but never its losses.
        let last = counts.len() - 1;
        for operation in report.history.iter().filter(|op| op.is_confirmed_write()) {
            counts.get_mut(index(operation.end)).into_iter().for_each(|count| count.0 += 1);
        }
        for operation in report.damaged() {
            counts[index(operation.end).min(last)].1 += 1;
        }
        let per_second = |count: u64| count * 1000 / bucket.as_millis() as u64;
        let busiest = counts.iter().map(|&(confirmed, lost)| confirmed.max(lost)).max();
        let ceiling = per_second(busiest.unwrap_or(0)).max(1);
        let ceiling = ceiling.next_multiple_of(round_up(ceiling / 10));

        self.y += SECTION_GAP;
        self.band("outage", "longest outage", &report.outage, 0.0);
        let longest = report.two_masters.iter().max_by_key(|stretch| stretch.end - stretch.start);
        for stretch in &report.two_masters {
            let caption = if Some(stretch) == longest { "two masters" } else { "" };
            self.band("split", caption, stretch, STEP_ROW);
        }
        let top = self.y + STEP_ROW * if longest.is_some() { 2.0 } else { 1.0 } + LANE_GAP;
        let floor = top + RATE_HEIGHT;
        let y = |count| floor - RATE_HEIGHT * per_second(count) as f64 / ceiling as f64;
        for (&(confirmed, lost), start) in counts.iter().zip((0..).map(|n| bucket * n)) {
            let xs = self.xs(&(start..start + bucket));
            for (class, count, noun) in
                [("rate", confirmed, "write"), ("lost", lost, self.damage_noun())]
            {
                if count > 0 {
                    let tip = self.tip(&counted(count, noun), &(start..start + bucket));
                    self.block(class, xs.clone(), y(count).min(floor - 2.0)..floor, tip);
                }
            }
        }
        for (y, text) in [(top, thousands(ceiling)), (floor, "0".into())] {
            self.label("axis end", PLOT.start - 8.0, y, &text);
            self.rule(PLOT, y - 0.5..y + 0.5);
        }
        self.label("lane end", PLOT.start - 8.0, (top + floor) / 2.0, "writes/s");
        self.y = floor;
    }

    /// A bracket above the write rate, captioned on whichever side has room.
    fn band(&mut self, class: &'static str, caption: &str, during: &Range<Duration>, offset: f64) {
        let (xs, y) = (self.xs(during), self.y + offset + STEP_ROW / 2.0);
        self.block(class, xs.clone(), y - 2.0..y + 2.0, self.tip(class, during));
        if !caption.is_empty() {
            let text = format!("{caption} {}", show(during.end - during.start));
            if xs.end + text_width(&text) < WIDTH {
                self.label("note", xs.end + 6.0, y, &text);
            } else if xs.start - text_width(&text) > 0.0 {
                self.label("note end", xs.start - 6.0, y, &text);
            }
        }
    }

    fn time_axis(&mut self, top: f64) {
        let step = Duration::from_millis(round_up(self.end.as_millis() as u64 / 12));
        let end = self.end;
        for at in (0..).map(|n| step * n).take_while(|&at| at <= end) {
            let x = self.x(at);
            self.rule(x - 0.5..x + 0.5, top..self.y + 4.0);
            self.label("axis middle", x, self.y + 14.0, &format!("{}s", at.as_secs_f64()));
        }
        self.y += 26.0;
    }

    fn damage_noun(&self) -> &'static str {
        match self.report.setting.plan.workload.kind {
            WorkloadKind::Register => "impossible read",
            WorkloadKind::Set | WorkloadKind::Counter => "lost write",
        }
    }

    fn begin_lane(&mut self, name: &str) {
        self.label("lane end", PLOT.start - 8.0, self.y + LANE / 2.0, name);
        self.block("track", PLOT, self.y..self.y + LANE, String::new());
    }

    /// Fills part of the current lane, with its caption inside if there is room.
    fn span(&mut self, class: &str, during: Range<Duration>, caption: &str) {
        let xs = self.xs(&during);
        if !caption.is_empty() && text_width(caption) < xs.end - xs.start {
            let is_dark = matches!(class, "master" | "lost" | "down") || class.starts_with("phase");
            let class = if is_dark { "inside light" } else { "inside" };
            self.label(class, xs.start + 7.0, self.y + LANE / 2.0, caption);
        }
        let tip = if caption.is_empty() { String::new() } else { self.tip(caption, &during) };
        self.block(class, xs, self.y..self.y + LANE, tip);
    }

    fn tip(&self, what: &str, during: &Range<Duration>) -> String {
        let (start, end) = (during.start, during.end.min(self.end).max(during.start));
        format!("{what}: {} from {}", show(end - start), seconds(start))
    }

    fn block(&mut self, class: &str, xs: Range<f64>, ys: Range<f64>, tip: String) {
        self.chart.blocks.push(Block::new(class, xs, ys, tip));
    }

    fn rule(&mut self, xs: Range<f64>, ys: Range<f64>) {
        self.chart.grid.push(Block::new("rule", xs, ys, String::new()));
    }

    fn label(&mut self, class: &'static str, x: f64, y: f64, text: &str) {
        self.chart.labels.push(Label { class, x: tidy(x), y: tidy(y), text: text.to_owned() });
    }

    fn x(&self, at: Duration) -> f64 {
        tidy(PLOT.start + (PLOT.end - PLOT.start) * at.min(self.end).div_duration_f64(self.end))
    }

    /// Wide enough to see, however short the time.
    fn xs(&self, during: &Range<Duration>) -> Range<f64> {
        let start = self.x(during.start);
        start..self.x(during.end).max(start + 1.5)
    }
}

impl Block {
    fn new(class: &str, xs: Range<f64>, ys: Range<f64>, tip: String) -> Self {
        let (width, height) = (tidy(xs.end - xs.start), tidy(ys.end - ys.start));
        Self { class: class.to_owned(), x: tidy(xs.start), y: tidy(ys.start), width, height, tip }
    }
}

fn text_width(text: &str) -> f64 {
    text.chars().count() as f64 * CHARACTER + 12.0
}

/// Keeps the page small.
fn tidy(coordinate: f64) -> f64 {
    (coordinate * 10.0).round() / 10.0
}

/// The first of 1, 2, 5, 10, 20, 50 and so on that is no less than `least`.
fn round_up(least: u64) -> u64 {
    let magnitude = 10_u64.pow(least.max(1).ilog10());
    [1, 2, 5]
        .map(|digit| digit * magnitude)
        .into_iter()
        .find(|&n| n >= least)
        .unwrap_or(10 * magnitude)
}
