//! `pagecap set`: changes the cap of a running pager.

use anyhow::Result;

use crate::tenancy::client::Target;
use crate::tenancy::control::Request;
use crate::units::{Bytes, parse_size};

/// Change the cap of a run, or of a program that has a pager
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pagecap set 4242 --cap 1G")]
pub struct Args {
    /// The `pagecap run` process or any under it, or a program with a pager
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pid: i32,
    /// The new cap
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cap: usize,
}

pub fn run(args: Args) -> Result<()> {
    for target in Target::find(Some(args.pid))? {
        let whole = &target.ask(Request::SetCap(args.cap))?[0];
        println!("the cap of process {} is now {}", target.process, Bytes(whole.stats.cap_bytes));
    }
    Ok(())
}
