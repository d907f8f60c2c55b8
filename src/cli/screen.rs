//! Output for people: plain lines, and on a terminal also colour and a line of live status.
//!
//! Failures to write are ignored throughout. A reader that has gone away is no reason to stop a
//! drill, whose result is also its exit status.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use console::{Term, style};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use picket_drill::report::text::{printable, thousands};
use picket_drill::run::{Audience, Progress};
use picket_drill::watch::{Entry, Highlights};

const REDRAWS_PER_SECOND: u8 = 10;

pub(super) struct Screen {
    term: Term,
    is_coloured: bool,
    status: ProgressBar,
    /// `None` if every entry is to be shown.
    highlights: Option<Highlights>,
}

impl Screen {
    pub(super) fn new(term: Term, verbose: bool) -> Self {
        let is_coloured = match term.target() {
            console::TermTarget::Stderr => console::colors_enabled_stderr(),
            _ => console::colors_enabled(),
        };
        let highlights = (!verbose).then(Highlights::default);
        Self { term, is_coloured, status: ProgressBar::hidden(), highlights }
    }

    /// Prints a line, in its alternate form if there is colour.
    pub(super) fn say(&self, line: impl Display) {
        let text = if self.is_coloured { format!("{line:#}\n") } else { format!("{line}\n") };
        let _ = self.status.suspend(|| (&self.term).write_all(text.as_bytes()));
    }

    pub(super) fn heading(&self, text: &str) {
        self.say(style(text).bold().force_styling(self.is_coloured));
    }

    /// Shows a status line, if this is a terminal, until [`end_status`](Self::end_status).
    pub(super) fn begin_status(&mut self, activity: &'static str) {
        let target = ProgressDrawTarget::term(self.term.clone(), REDRAWS_PER_SECOND);
        self.status = ProgressBar::with_draw_target(None, target).with_message(activity);
        if let Ok(style) = ProgressStyle::with_template("{spinner:.cyan} {wide_msg}") {
            self.status.set_style(style);
        }
        self.status.enable_steady_tick(Duration::from_secs(1) / REDRAWS_PER_SECOND.into());
    }

    pub(super) fn end_status(&mut self) {
        std::mem::replace(&mut self.status, ProgressBar::hidden()).finish_and_clear();
    }
}

impl Audience for Screen {
    fn entry(&mut self, entry: &Entry) {
        if self.highlights.as_mut().is_none_or(|highlights| highlights.admit(entry)) {
            self.say(entry);
        }
    }

    fn output(&mut self, line: &str) {
        self.say(format_args!("{:11}{:<11} {}", "", "app", printable(line)));
    }

    fn progress(&mut self, progress: &Progress<'_>) {
        let (at, writes) = (progress.at.as_secs_f64(), thousands(progress.confirmed_writes));
        self.status.set_message(format!("{at:6.1}s  {writes} writes  {}", progress.activity));
    }
}

pub(super) fn complain(message: &str) {
    let _ = writeln!(Term::stderr(), "{} {message}", style("error:").for_stderr().red().bold());
}
