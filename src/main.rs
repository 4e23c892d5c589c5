//! The `pagecap` command.

fn main() -> std::process::ExitCode {
    pagecap::cli::main()
}
