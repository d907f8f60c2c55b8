//! The operator's command.

mod cli;

picket_server::install_allocator!();

fn main() -> std::process::ExitCode {
    cli::main()
}
