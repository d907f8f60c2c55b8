//! Child processes that cannot outlive their owner.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

/// Waits for the end of its input, then kills its process group. Only the owner holds the other
/// end of that pipe, so the system closes it however the owner dies. `SIGHUP` is what an orphaned
/// group gets if a member is stopped.
const WATCHDOG: &str = "trap '' HUP INT TERM; read -r _; kill -s KILL 0";

/// A running program and all that it starts, in a process group of their own.
///
/// The group is killed when this is dropped, and by a watchdog if the owner dies without dropping
/// it. Unlike `PR_SET_PDEATHSIG`, that reaches grandchildren and is not tied to one thread.
#[derive(Debug)]
pub struct Process {
    child: Child,
    /// Leads the group. It is reaped last, so that the group's id is never another's.
    watchdog: Child,
}

impl Process {
    /// Starts `command` with no input.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let mut watchdog = Command::new("/bin/sh")
            .args(["-c", WATCHDOG, "picket-watchdog"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        match command.stdin(Stdio::null()).process_group(pid(&watchdog).as_raw()).spawn() {
            Ok(child) => Ok(Self { child, watchdog }),
            Err(error) => {
                // `wait` closes the watchdog's input first.
                watchdog.wait()?;
                Err(error)
            }
        }
    }

    /// The program's process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal to the program alone, unless it has exited.
    pub fn signal(&mut self, signal: Signal) -> io::Result<()> {
        if self.exit_status()?.is_none() {
            kill(pid(&self.child), signal)?;
        }
        Ok(())
    }

    /// Sends `SIGTERM` to the program and its children.
    pub(crate) fn terminate_all(&self) -> io::Result<()> {
        Ok(killpg(pid(&self.watchdog), Signal::SIGTERM)?)
    }

    /// Freezes the program and its children.
    pub fn stop(&self) -> io::Result<()> {
        killpg(pid(&self.watchdog), Signal::SIGSTOP)?;
        kill(pid(&self.watchdog), Signal::SIGCONT)?;
        // On a busy machine its other threads run on until one of them has taken the signal.
        #[cfg(target_os = "linux")]
        {
            use nix::sys::wait::{Id, WaitPidFlag, waitid};
            let events = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
            // Any other error means that it has exited already.
            while waitid(Id::Pid(pid(&self.child)), events) == Err(nix::Error::EINTR) {}
        }
        Ok(())
    }

    /// Lets them run again.
    pub fn resume(&self) -> io::Result<()> {
        Ok(killpg(pid(&self.watchdog), Signal::SIGCONT)?)
    }

    /// How the program ended, if it has.
    pub fn exit_status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child.try_wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only for processes that are already gone.
        let _ = killpg(pid(&self.watchdog), Signal::SIGKILL);
        let _ = self.child.kill();
        let _ = self.child.wait();
        let _ = self.watchdog.wait();
    }
}

fn pid(child: &Child) -> Pid {
    Pid::from_raw(child.id().cast_signed())
}
