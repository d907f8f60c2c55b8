//! The Sentinel, as a program of its own.

picket_server::install_allocator!();

fn main() -> std::process::ExitCode {
    picket_sentinel::main(std::env::args_os().skip(1))
}
