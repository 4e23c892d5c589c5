//! Stands in for the gate where it cannot be built.

use crate::error::{Error, Result};
use crate::options::Options;

pub fn is_available(_: &Options) -> bool {
    false
}

pub fn is_on() -> bool {
    false
}

pub fn start_for_regions(_: &Options) -> Result<()> {
    Err(Error::Unsupported("the gate needs x86-64 and glibc; use Region::pin instead".into()))
}
