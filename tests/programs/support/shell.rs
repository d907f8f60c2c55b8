//! Runs the `picket` command as a user would.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use picket_drill::launch::{Process, Workdir};

use super::{PATIENCE, wait};

/// A directory to run `picket` in, which is also its temporary directory.
pub struct Shell(Workdir);

impl Default for Shell {
    fn default() -> Self {
        Self(Workdir::new().unwrap())
    }
}

impl Shell {
    /// A path inside the directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Creates a file.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// The text of a file.
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The directories that `picket` has left behind.
    pub fn leftovers(&self) -> Vec<PathBuf> {
        let paths = fs::read_dir(self.0.path()).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.is_dir()).collect()
    }

    /// `picket`, to be run in the directory, with no settings from whoever runs the tests.
    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_picket"));
        command.current_dir(self.0.path()).env("TMPDIR", self.0.path());
        for (name, _) in std::env::vars_os() {
            if name == "CLICOLOR_FORCE" || name.as_encoded_bytes().starts_with(b"PICKET_") {
                command.env_remove(name);
            }
        }
        command
    }

    /// Starts `picket` with these arguments.
    pub fn start(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Running<'_> {
        let [stdout, stderr] =
            ["stdout", "stderr"].map(|name| File::create(self.path(name)).unwrap());
        let mut command = self.command();
        command.args(args).stdout(stdout).stderr(stderr);
        Running { shell: self, process: Process::spawn(&mut command).unwrap() }
    }

    /// Runs `picket` to its end, checks its exit status, and returns its output and then its errors.
    #[track_caller]
    pub fn run(&self, status: i32, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
        self.start(args).finish(status)
    }

    fn printed(&self) -> String {
        self.read("stdout") + &self.read("stderr")
    }
}

/// A `picket` command under way.
pub struct Running<'a> {
    shell: &'a Shell,
    process: Process,
}

impl Running<'_> {
    /// Waits for a whole line that contains `text`, and returns what follows it there.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        let find = || {
            let printed = self.shell.printed();
            let rest = printed.split_once(text).and_then(|(_, rest)| rest.split_once('\n'));
            rest.map(|(rest, _)| rest.trim().to_owned()).ok_or(printed)
        };
        wait::until_ok(text, PATIENCE, find).unwrap()
    }

    /// Signals `picket` alone, not its children.
    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(signal).unwrap();
    }

    /// As [`Shell::run`].
    #[track_caller]
    pub fn finish(mut self, status: i32) -> String {
        let exit = || self.process.exit_status().unwrap().ok_or_else(|| self.shell.printed());
        let actual = wait::until_ok("picket to exit", PATIENCE * 4, exit).unwrap();
        let printed = self.shell.printed();
        assert_eq!(actual.code(), Some(status), "{printed}");
        printed
    }
}

/// Whether a process exists, other than as a zombie that nobody has reaped yet.
pub fn is_alive(pid: &str) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, fields)| !fields.starts_with('Z'))
}
