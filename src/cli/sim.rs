//! `pagecap sim`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<()> {
    Err(super::usage("sim is not built yet"))
}
