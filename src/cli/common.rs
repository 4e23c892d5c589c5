//! What the commands share.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::error::Error;
use crate::options::Options;
use crate::record;

/// An error in how the command was called: it exits with 2, where other failures exit with 1.
pub fn usage(message: impl Into<String>) -> anyhow::Error {
    Error::Invalid(message.into()).into()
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
