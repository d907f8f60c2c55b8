//! The Sentinel, as a program of its own.

fn main() -> std::process::ExitCode {
    picket_sentinel::main(std::env::args_os().skip(1))
}
