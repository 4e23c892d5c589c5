//! `pagecap analyze`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<()> {
    Err(super::usage("analyze is not built yet"))
}
