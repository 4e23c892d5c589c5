//! `pagecap bench`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<()> {
    Err(super::usage("bench is not built yet"))
}
