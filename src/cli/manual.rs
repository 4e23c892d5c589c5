//! `pagecap completions` and `pagecap man`, both made from the definitions behind `--help`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;

/// Print a script that completes pagecap's commands in a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(pagecap completions bash)")]
pub struct Completions {
    shell: clap_complete::Shell,
}

/// Print the manual page, or write it and one for each command
#[derive(clap::Args)]
#[command(after_help = "Examples:
  pagecap man | man -l -
  pagecap man ~/.local/share/man/man1")]
pub struct Man {
    /// The folder to write them to
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: Option<PathBuf>,
}

pub fn completions(args: Completions, mut command: Command) -> Result<()> {
    // The generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "pagecap", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub fn man(args: Man, command: Command) -> Result<()> {
    let Some(dir) = args.dir else {
        return Ok(clap_mangen::Man::new(command).render(&mut io::stdout())?);
    };
    let written =
        std::fs::create_dir_all(&dir).and_then(|()| clap_mangen::generate_to(command, &dir));
    written.with_context(|| format!("cannot write the manual pages to {dir:?}"))
}
