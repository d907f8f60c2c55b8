//! Memory as the kernel sees it.

use std::fs;
use std::path::Path;

use super::allocator_statistics;

/// Keeps the kernel from giving the process any more huge pages.
pub(crate) fn refuse_huge_pages() -> std::io::Result<()> {
    Ok(nix::sys::prctl::set_thp_disable(true)?)
}

/// A figure of the kernel's, such as `VmRSS` in `/proc/self/status`.
fn kernel_figure(file: &str, name: &str) -> Option<usize> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<usize>().ok()? * 1024)
}

pub(crate) fn resident() -> usize {
    kernel_figure("/proc/self/status", "VmRSS").unwrap_or_else(|| allocator_statistics()[2])
}

pub(crate) fn system_total() -> usize {
    kernel_figure("/proc/meminfo", "MemTotal").unwrap_or(0)
}

/// How much more this process could take, on this machine and in its container or service.
pub(crate) fn headroom() -> usize {
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limit = group_limit(Path::new("/sys/fs/cgroup"), &memberships);
    let in_group = limit.map(|limit| limit.saturating_sub(resident()));
    let machine = kernel_figure("/proc/meminfo", "MemAvailable");
    in_group.into_iter().chain(machine).min().unwrap_or(usize::MAX)
}

/// The lowest limit of our control group and those above it, in either version of the hierarchy.
fn group_limit(mount: &Path, memberships: &str) -> Option<usize> {
    let limit_in = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            "memory" => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read =
            |group| fs::read_to_string(root.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    memberships.lines().filter_map(limit_in).min()
}

#[test]
fn the_lowest_limit_on_the_way_to_the_root_counts() {
    let mount = tempfile::tempdir().unwrap();
    for (file, limit) in [
        ("system.slice/memory.max", "2000\n"),
        ("system.slice/a.service/memory.max", "max\n"),
        ("system.slice/b.service/memory.max", "1000\n"),
        ("memory/memory.limit_in_bytes", "3000\n"),
    ] {
        let path = mount.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, limit).unwrap();
    }
    let limit = |memberships| group_limit(mount.path(), memberships);
    assert_eq!(limit("0::/system.slice/a.service\n"), Some(2000));
    assert_eq!(limit("0::/system.slice/b.service\n"), Some(1000));
    assert_eq!(limit("5:cpu:/system.slice\n4:memory:/docker/not-mounted\n"), Some(3000));
    assert_eq!(limit("0::/\n"), None);
}
