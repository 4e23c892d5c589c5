//! Stands in for the gate where it cannot be built.

use crate::error::{Error, Result};
use crate::options::Options;

pub fn check() -> Result<()> {
    Err(Error::Unsupported(
        "the gate needs glibc; build for that, or use regions and Region::pin".into(),
    ))
}

pub fn uses_dispatch(_: &Options) -> bool {
    false
}

pub fn is_on() -> bool {
    false
}

pub fn start_for_regions(_: &Options) -> Result<()> {
    check()
}

pub fn start_for_allocator(_: Options, _: fn()) -> Result<()> {
    check()
}

pub fn heap_stats() -> Option<crate::stats::Stats> {
    None
}

pub fn call_heap_pager<T>(_: impl FnOnce(&mut crate::runtime::engine::Engine) -> T) -> Option<T> {
    None
}
