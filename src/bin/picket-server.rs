//! The data server.

fn main() -> std::process::ExitCode {
    picket_server::main(std::env::args_os().skip(1))
}
