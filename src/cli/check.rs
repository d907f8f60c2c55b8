//! `picket check`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use console::Term;
use picket_drill::report::text::printable;
use picket_server::{Finding, Settings};

use super::COULD_NOT_RUN;
use super::screen::{self, Screen};

pub(super) const AFTER_HELP: &str = "\
The file itself is never changed. A repaired copy holds all that comes before the first fault,
and a mark that keeps a voter from counting in an election until it has caught up.

Exit status: 0 if a server would load it, or a copy was repaired; 1 if it is damaged; 2 if it
could not be read.";

#[derive(Debug, Args)]
pub(super) struct Options {
    /// An RDB file, an append-only file, or the manifest of several
    file: PathBuf,
    /// The server's config, for its rename-command, databases and aof-load-truncated
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write a repaired copy: a file for a file, a folder for a manifest
    #[arg(long)]
    repair: bool,
    /// Where the copy goes [default: the file's or folder's name, then .repaired]
    #[arg(long, requires = "repair", value_name = "PATH")]
    to: Option<PathBuf>,
}

pub(super) fn run(options: &Options) -> ExitCode {
    check(options).unwrap_or_else(|problem| {
        screen::complain(&printable(&problem));
        ExitCode::from(COULD_NOT_RUN)
    })
}

fn check(options: &Options) -> Result<ExitCode, String> {
    let file = std::path::absolute(&options.file).map_err(|error| error.to_string())?;
    let settings = options.config.as_deref().map_or(Ok(Settings::default()), Settings::read)?;
    let findings = picket_server::check(&file, &settings)?;
    let screen = Screen::new(Term::stdout(), false);
    findings.iter().for_each(|finding| screen.say(printable(&describe(finding))));
    let mut faults = findings.iter().filter_map(|finding| finding.fault.as_ref()).peekable();
    if options.repair && faults.peek().is_some() {
        let is_manifest = file.extension().is_some_and(|extension| extension == "manifest");
        let original = file.parent().filter(|_| is_manifest).unwrap_or(&file);
        let copy = options.to.clone().unwrap_or_else(|| original.with_added_extension("repaired"));
        picket_server::repair(&file, &findings, &copy)?;
        let copy = printable(&copy.display().to_string());
        screen.say(format_args!("Wrote {copy}, without the first fault or anything after it."));
        return Ok(ExitCode::SUCCESS);
    }
    Ok(if faults.all(|fault| fault.is_harmless) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn describe(Finding { file, contents, fault }: &Finding) -> String {
    let file = file.display();
    let Some(fault) = fault else { return format!("{file}: sound, with {contents}") };
    let after = if contents.is_empty() { String::new() } else { format!(", after {contents}") };
    let outlook = if fault.is_harmless { "sets that aside and starts" } else { "refuses to start" };
    format!("{file}: at offset {}{after}: {}. A server {outlook}.", fault.offset, fault.description)
}
