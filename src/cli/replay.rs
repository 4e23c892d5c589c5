//! `pagecap replay`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<()> {
    Err(super::usage("replay is not built yet"))
}
