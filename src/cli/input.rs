//! The arguments that name a trace.

use std::fs::File;
use std::io::{self, Read};
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result};

use super::common::usage;
use crate::tools::trace::{self, About, Event, Format, Hints, Reference, Trace};
use crate::units::parse_size;

const BATCHES_AHEAD: usize = 2;

#[derive(Clone, Debug, clap::Args)]
pub struct Input {
    /// A trace file: text, oracleGeneral or from --record, plain, gzip, zstd, xz or bzip2; - is standard input
    #[arg(value_name = "TRACE", required_unless_present = "refs", conflicts_with = "refs")]
    trace: Option<PathBuf>,
    /// The references themselves, like 7,0,1w
    #[arg(long, value_name = "LIST")]
    refs: Option<String>,
    /// The trace's form [default: told from its first lines]
    #[arg(long)]
    format: Option<Format>,
    /// The CSV column that holds the pages [default: told from the header]
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
    /// The size of the pages that addresses and disk requests fall in
    #[arg(long, value_name = "SIZE", default_value = "4096", value_parser = parse_size)]
    pub page_size: usize,
}

impl Input {
    /// What to call the trace in a title.
    pub fn name(&self) -> String {
        let file = self.trace.as_deref().and_then(Path::file_name).filter(|name| *name != "-");
        file.map_or("a trace".into(), |name| name.to_string_lossy().into_owned())
    }

    /// Reads the trace, a batch at a time. `event` hears all that a recording holds.
    fn read(&self, each: impl FnMut(&[Reference]), event: impl FnMut(Event)) -> Result<About> {
        let page_size = self.page_size as u64;
        if !page_size.is_power_of_two() {
            return Err(usage(format!("--page-size {page_size} is not a power of two; try 4K")));
        }
        let hints = Hints { format: self.format, column: self.column.as_deref(), page_size };
        let (name, bytes): (String, Box<dyn Read>) = match &self.trace {
            None => ("--refs".into(), Box::new(self.refs.as_deref().unwrap_or("").as_bytes())),
            Some(path) if path == Path::new("-") => {
                ("standard input".into(), Box::new(io::stdin()))
            }
            Some(path) => {
                let file = File::open(path);
                let file = file.with_context(|| format!("cannot open the trace {path:?}"))?;
                (format!("{path:?}"), Box::new(file))
            }
        };
        let about = trace::read(bytes, &hints, each, event).context(name.clone())?;
        if self.trace.is_some() {
            eprintln!("pagecap: read {name} as {}", about.form);
        }
        Ok(about)
    }

    /// Reads the trace on another thread, a few batches ahead of `each`.
    pub fn stream(&self, mut each: impl FnMut(&[Reference])) -> Result<About> {
        let (sender, batches) = mpsc::sync_channel(BATCHES_AHEAD);
        thread::scope(|scope| {
            let reader =
                scope.spawn(move || self.read(|batch| drop(sender.send(batch.to_vec())), drop));
            batches.into_iter().for_each(|batch| each(&batch));
            reader.join().unwrap_or_else(|panic| resume_unwind(panic))
        })
    }

    /// Reads the whole trace into memory.
    pub fn load(&self, event: impl FnMut(Event)) -> Result<Trace> {
        let mut references = Vec::new();
        let about = self.read(|batch| references.extend_from_slice(batch), event)?;
        Ok(Trace { references, about })
    }
}
