//! The `pagecap` command: arguments, then checked options, then work, then export.

mod analyze;
mod bench;
mod doctor;
mod input;
mod manual;
mod replay;
mod run;
mod set;
mod settings;
mod sim;
mod timing;
mod top;
mod trial;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};

use crate::options::Options;
use crate::{Error, record};

/// Run programs under a memory cap, with paging done in user space, and measure what it costs.
#[derive(Parser)]
#[command(name = "pagecap", version, max_term_width = 100)]
#[command(after_help = "Examples:
  pagecap run --cap 256M -- sort -S 2G big.txt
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

/// An error in how the command was called: it exits with 2, where other failures exit with 1.
fn usage(message: impl Into<String>) -> anyhow::Error {
    Error::Invalid(message.into()).into()
}

/// Opens an output before the long run, so that a bad name costs nothing.
fn create(path: Option<&PathBuf>) -> Result<Option<File>> {
    path.map(|path| File::create(path).with_context(|| format!("cannot write {path:?}")))
        .transpose()
}

fn start_recording(path: &Path, page_bytes: usize, options: &Options) -> Result<()> {
    record::create(path, page_bytes, options.cap_bytes()?)
        .with_context(|| format!("cannot write {path:?}"))
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(args) => return run::run(args),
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
    eprintln!("pagecap: {error:#}");
    let wrong_call = matches!(error.downcast_ref::<Error>(), Some(Error::Invalid(_)));
    ExitCode::from(if wrong_call { 2 } else { 1 })
}
