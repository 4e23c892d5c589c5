//! The arguments that name a trace.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cli::usage;
use crate::trace::{self, Format, Reference};
use crate::units::parse_size;

#[derive(Clone, Debug, clap::Args)]
pub struct Input {
    /// A trace file, plain, gzip or zstd; - is standard input
    #[arg(value_name = "TRACE", required_unless_present = "refs", conflicts_with = "refs")]
    trace: Option<PathBuf>,
    /// The references themselves, like 7,0,1w
    #[arg(long, value_name = "LIST")]
    refs: Option<String>,
    /// The trace's form [default: told from its first lines]
    #[arg(long)]
    format: Option<Format>,
    /// The size of the pages that addresses fall in
    #[arg(long, value_name = "SIZE", default_value = "4096", value_parser = parse_size)]
    pub page_size: usize,
}

impl Input {
    /// Reads the trace, a batch at a time.
    pub fn for_each(&self, each: impl FnMut(&[Reference])) -> Result<()> {
        let page_size = self.page_size as u64;
        if !page_size.is_power_of_two() {
            return Err(usage(format!("--page-size {page_size} is not a power of two; try 4K")));
        }
        let Some(path) = &self.trace else {
            let refs = self.refs.as_deref().unwrap_or_default().as_bytes();
            return trace::read(refs, self.format, page_size, each).map(drop).context("--refs");
        };
        let text = trace::open(path).with_context(|| format!("cannot open the trace {path:?}"))?;
        let format =
            trace::read(text, self.format, page_size, each).with_context(|| format!("{path:?}"))?;
        eprintln!("pagecap: read {path:?} as {}", format.describe());
        Ok(())
    }

    /// Reads the whole trace into memory.
    pub fn load(&self) -> Result<Vec<Reference>> {
        let mut references = Vec::new();
        self.for_each(|batch| references.extend_from_slice(batch))?;
        Ok(references)
    }
}
