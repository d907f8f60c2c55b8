//! `picket drill`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, value_parser};
use console::Term;
use picket::builtin;
use picket_drill::plan::{Overrides, Plan, WorkloadKind};
use picket_drill::report::{Aborted, Report, Summary, html, json, junit};
use picket_drill::run::{App, Exec, Runner};
use picket_drill::{Error, Result, time};

use super::programs::Programs;
use super::screen::Screen;

pub(super) const AFTER_HELP: &str = "\
Exit status: 0 if every drill passed, 1 if one missed an expectation, 2 if one could not be run.

Examples:
  picket drill
  picket drill switchover --server redis-server --sentinel redis-sentinel --html report.html
  picket drill my-drill.yaml --exec ./run-tests.sh --junit drill.xml
  picket drill chaos --repeat 20";

#[derive(Debug, Args)]
pub(super) struct Options {
    /// Drill files, or names of built-in drills
    #[arg(value_name = "DRILL", default_value = builtin::DEFAULT)]
    drills: Vec<PathBuf>,
    /// Describe the built-in drills
    #[arg(long, exclusive = true)]
    list: bool,
    /// Print a built-in drill's file, to start your own from
    #[arg(long, value_name = "NAME", exclusive = true)]
    show: Option<String>,
    /// Check the drills and print their steps, but start nothing
    #[arg(long)]
    dry_run: bool,
    /// Run each drill this often, with consecutive seeds, and give percentiles
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=1000))]
    repeat: u64,
    /// The seed that `chaos` draws from [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Use this workload instead: set, counter or register
    #[arg(long, value_name = "KIND")]
    workload: Option<WorkloadKind>,
    /// Replace an expectation, as in lost_writes=0 or max_outage=5s
    #[arg(long, value_name = "NAME=VALUE")]
    expect: Vec<String>,
    #[command(flatten)]
    programs: Programs,
    #[command(flatten)]
    exec: ExecOptions,
    #[command(flatten)]
    output: OutputOptions,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Your own program")]
struct ExecOptions {
    /// A shell command that must succeed while the drill runs. It is given PICKET_SENTINELS,
    /// PICKET_GROUP and more in its environment
    #[arg(long, value_name = "CMD")]
    exec: Option<String>,
    /// Send it SIGTERM once the steps are over, for a program that would not end by itself
    #[arg(long, requires = "exec")]
    exec_terminate: bool,
    /// How long it may go on once the steps are over
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = time::parse, requires = "exec")]
    exec_timeout: Duration,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Output")]
struct OutputOptions {
    /// Write JSON to standard output, or with --json=FILE to a file
    #[arg(long, value_name = "FILE", require_equals = true)]
    json: Option<Option<PathBuf>>,
    /// Write JUnit XML to a file
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write a self-contained page to a file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Where each run makes its directory of logs [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,
    /// Keep the logs of runs that pass, too
    #[arg(long)]
    keep_logs: bool,
    /// Show every event of every sentinel
    #[arg(short, long)]
    verbose: bool,
}

pub(super) fn run(options: &Options) -> Result<ExitCode> {
    // With JSON on standard output, people get standard error.
    let term = if options.output.json == Some(None) { Term::stderr() } else { Term::stdout() };
    let mut screen = Screen::new(term, options.output.verbose);
    if options.list {
        return list(&screen).map(|()| ExitCode::SUCCESS);
    }
    if let Some(name) = &options.show {
        screen.say(builtin::text(name)?.trim_end());
        return Ok(ExitCode::SUCCESS);
    }

    let plans =
        options.drills.iter().map(|drill| options.plan(drill)).collect::<Result<Vec<_>>>()?;
    let runner = options.runner()?;
    if options.dry_run {
        for plan in &plans {
            screen.heading(&format!("# {}", plan.name));
            plan.schedule(runner.seed).iter().for_each(|step| screen.say(format_args!("- {step}")));
        }
        return Ok(ExitCode::SUCCESS);
    }

    // A path that cannot be written is better found now, and no stale report should outlast a crash.
    options.output.files().try_for_each(|path| write_file(path, ""))?;
    let mut reports = Vec::new();
    let aborted = plans.iter().find_map(|plan| {
        let error = options.rehearse(plan, &runner, &mut screen, &mut reports).err()?;
        Some((plan.name.as_str(), error))
    });
    if reports.len() > 1 {
        Summary::of(&reports).iter().for_each(|summary| screen.say(summary));
    }
    options.output.write(&reports, aborted.as_ref().map(|(name, error)| (*name, error)))?;
    match aborted {
        Some((_, error)) => Err(error),
        None if reports.iter().all(Report::passed) => Ok(ExitCode::SUCCESS),
        None => Ok(ExitCode::FAILURE),
    }
}

fn list(screen: &Screen) -> Result<()> {
    for name in builtin::names() {
        screen.heading(name);
        screen.say(format_args!("    {}", builtin::plan(name)?.description));
    }
    Ok(())
}

impl Options {
    fn plan(&self, drill: &Path) -> Result<Plan> {
        let is_bare_word = drill.extension().is_none() && drill.components().count() == 1;
        let mut plan = if is_bare_word && !drill.is_file() {
            builtin::plan(&drill.to_string_lossy())?
        } else if self.output.json == Some(None) && drill.extension() == Some("json".as_ref()) {
            return Err(Error::Invalid(format!("to write a file, use --json={}", drill.display())));
        } else {
            Plan::load(drill)?
        };
        plan.apply(&Overrides {
            workload: self.workload,
            server_config: self.programs.server_config.clone(),
            sentinel_config: self.programs.sentinel_config.clone(),
            expect: self.expect.clone(),
        })?;
        Ok(plan)
    }

    fn runner(&self) -> Result<Runner> {
        let usual = Runner::new(self.programs.servers()?, self.programs.sentinels()?);
        Ok(Runner {
            seed: self.seed.unwrap_or(usual.seed),
            logs: self.output.logs.clone().unwrap_or(usual.logs),
            keep_logs: self.output.keep_logs,
            interrupted: super::interrupt_flag()?,
            ..usual
        })
    }

    /// Runs one drill as often as was asked.
    fn rehearse(
        &self,
        plan: &Plan,
        first: &Runner,
        screen: &mut Screen,
        reports: &mut Vec<Report>,
    ) -> Result<()> {
        for index in 0..self.repeat {
            let runner = Runner { seed: first.seed.wrapping_add(index), ..first.clone() };
            screen.heading(&match self.repeat {
                1 => plan.name.clone(),
                runs => format!("{}, run {} of {runs}", plan.name, index + 1),
            });
            let ExecOptions { exec, exec_terminate, exec_timeout } = &self.exec;
            let mut app = exec.clone().map(|line| Exec::new(line, *exec_terminate, *exec_timeout));

            screen.begin_status("starting the group");
            let report = runner.run(plan, app.as_mut().map(|app| app as &mut dyn App), screen);
            screen.end_status();
            let report = report?;
            screen.say("");
            screen.say(&report);
            screen.say("");
            reports.push(report);
        }
        Ok(())
    }
}

impl OutputOptions {
    fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.json.iter().flatten().chain(&self.junit).chain(&self.html)
    }

    fn write(&self, reports: &[Report], aborted: Aborted<'_>) -> Result<()> {
        if let Some(path) = &self.junit {
            write_file(path, &junit::render(reports, aborted)?)?;
        }
        if let Some(path) = &self.html {
            write_file(path, &html::render(reports, aborted)?)?;
        }
        match &self.json {
            Some(Some(path)) => write_file(path, &json::render(reports, aborted)),
            Some(None) => io::stdout()
                .write_all(json::render(reports, aborted).as_bytes())
                .map_err(|source| Error::Io { action: "write the JSON".into(), source }),
            None => Ok(()),
        }
    }
}

fn write_file(path: &Path, contents: &str) -> Result<()> {
    // `--html my-drill.yaml` is a slip that would destroy the drill.
    if path.extension().is_some_and(|extension| extension == "yaml" || extension == "yml") {
        return Err(Error::Invalid(format!("{} is no name for a report", path.display())));
    }
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(path, contents))
        .map_err(|source| Error::Io { action: format!("write {}", path.display()), source })
}
