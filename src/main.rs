//! The operator's command.

mod cli;

fn main() -> std::process::ExitCode {
    cli::main()
}
