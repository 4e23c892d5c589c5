//! The `pagecap` command: arguments, then checked options, then work, then export.

mod analyze;
mod bench;
mod common;
mod doctor;
mod input;
mod manual;
mod replay;
mod run;
mod set;
mod settings;
mod sim;
mod sweep;
mod timing;
mod top;
mod trial;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Run programs under a memory cap, with paging done in user space, and measure what it costs.
#[derive(Parser)]
#[command(name = "pagecap", version, max_term_width = 100)]
#[command(after_help = "Examples:
  pagecap run --cap 256M -- sort -S 2G big.txt
  pagecap sweep --cap 25%,50%,75% -- python3 job.py
  pagecap bench random --size 512M --cap 128M
  pagecap sim --refs 7,0,1,2,0,3,0,4 --frames 3 --policy clock --steps
  pagecap doctor")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Sweep(sweep::Args),
    Bench(bench::Args),
    Replay(replay::Args),
    Sim(sim::Args),
    Analyze(analyze::Args),
    Top(top::Args),
    Set(set::Args),
    Doctor(doctor::Args),
    Completions(manual::Completions),
    Man(manual::Man),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    #[cfg(all(linked_statically, feature = "redis"))]
    crate::sys::process::look_hosts_up_without_modules();
    let outcome = match Cli::parse().command {
        Command::Run(args) => return run::run(args),
        Command::Sweep(args) => sweep::run(args),
        Command::Top(args) => top::run(args),
        Command::Set(args) => set::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Sim(args) => sim::run(args),
        Command::Analyze(args) => analyze::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Completions(args) => manual::completions(args, Cli::command()),
        Command::Man(args) => manual::man(args, Cli::command()),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    common::fail(&error, 1)
}
