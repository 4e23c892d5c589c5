//! What the commands share.

use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus};

use anyhow::{Context, Result};

use crate::error::Error;
use crate::options::Options;
use crate::record;
use crate::supervisor::{child, program::Refusal};
use crate::tools::measure::launch::Interrupted;

pub const REFERENCES_VALUE: &str = "auto|counters|valgrind|off|N";

/// An error in how the command was called: it exits with 2, where other failures exit with 1.
pub fn usage(message: impl Into<String>) -> anyhow::Error {
    Error::Invalid(message.into()).into()
}

/// Reports an error, and returns the status to exit with. `otherwise` is for one of no known kind.
pub fn fail(error: &anyhow::Error, otherwise: u8) -> ExitCode {
    if let Some(Interrupted(signal)) = error.downcast_ref() {
        child::end_like(ExitStatus::from_raw(*signal));
    }
    eprintln!("pagecap: {error:#}");
    ExitCode::from(match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Refusal::Missing(_)), _) => 127,
        (Some(Refusal::Unfit(_)), _) => 126,
        (_, Some(Error::Invalid(_))) => 2,
        _ => otherwise,
    })
}

/// Opens an output before the long run, so that a bad name costs nothing.
pub fn create(path: Option<&PathBuf>) -> Result<Option<File>> {
    path.map(|path| File::create(path).with_context(|| format!("cannot write {path:?}")))
        .transpose()
}

pub fn start_recording(path: &Path, page_bytes: usize, options: &Options) -> Result<()> {
    record::create(path, page_bytes, options.cap_bytes()?)
        .with_context(|| format!("cannot write {path:?}"))
}
