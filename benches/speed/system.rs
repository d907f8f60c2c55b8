//! Cores, CPU time and memory.

use std::fs;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;
use picket_drill::{Info, Node};

use crate::Result;

/// The first two cores that the benchmark may use.
#[derive(Clone, Copy)]
pub(crate) enum Core {
    Server,
    Clients,
}

/// Runs `work` on one core. The threads and processes that it starts stay there.
pub(crate) fn on_core<T>(core: Core, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let this_thread = Pid::from_raw(0);
    let (allowed, mut only) = (sched_getaffinity(this_thread)?, CpuSet::new());
    let mut cores = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    only.set(cores.nth(core as usize).ok_or("this benchmark needs two cores")?)?;
    sched_setaffinity(this_thread, &only)?;
    let result = work();
    sched_setaffinity(this_thread, &allowed)?;
    result
}

pub(crate) fn raise_file_limit() -> Result {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}

/// The sum of these fields of `INFO cpu`.
pub(crate) fn cpu_info(server: &Node, fields: &[&str]) -> Result<f64> {
    let info = Info::parse(server.call("INFO cpu")?.as_str().unwrap_or_default());
    let number = |name: &&str| {
        let value = info.get(name).and_then(|text| text.parse::<f64>().ok());
        value.ok_or_else(|| format!("INFO cpu has no {name}").into())
    };
    fields.iter().map(number).sum()
}

/// The seconds of CPU that a server's threads and finished children have used.
pub(crate) fn cpu_seconds(server: &Node) -> Result<f64> {
    cpu_info(
        server,
        &["used_cpu_sys", "used_cpu_user", "used_cpu_sys_children", "used_cpu_user_children"],
    )
}

/// Resident bytes.
pub(crate) fn resident(server: &Node) -> Result<f64> {
    bytes_in(&pid(server)?, "status", "VmRSS:").ok_or_else(|| "the server is gone".into())
}

/// The bytes of a server and its children, with each page that they share counted once.
pub(crate) fn footprint(server: &Node) -> Result<f64> {
    let mut pids = pid(server)?;
    for thread in fs::read_dir(format!("/proc/{pids}/task"))? {
        let children = fs::read_to_string(thread?.path().join("children"));
        pids = format!("{pids} {}", children.unwrap_or_default());
    }
    // The parent comes first, so that a child that exits between the readings is not counted twice.
    let each = |pid| bytes_in(pid, "smaps_rollup", "Pss:");
    Ok(pids.split_whitespace().filter_map(each).sum())
}

fn pid(server: &Node) -> Result<String> {
    Ok(server.pid().ok_or("the server is not running")?.to_string())
}

fn bytes_in(pid: &str, file: &str, field: &str) -> Option<f64> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).ok()?;
    let kilobytes =
        text.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?;
    Some(kilobytes.parse::<f64>().ok()? * 1024.0)
}
