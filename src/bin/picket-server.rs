//! The data server. As `redis-server` does, it also runs a sentinel when asked to.

picket_server::install_allocator!();

fn main() -> std::process::ExitCode {
    picket::alias::run_daemon(std::env::args_os().skip(1).collect())
}
