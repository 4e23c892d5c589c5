//! Stands in for the gate where it cannot be built.

use crate::error::{Error, Result};
use crate::options::Options;

pub fn check(_: &Options) -> Result<()> {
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

pub fn start_for_regions(options: &Options) -> Result<()> {
    check(options)
}

pub fn start_for_allocator(options: Options, _: fn()) -> Result<()> {
    check(&options)
}

pub fn heap_stats() -> Option<crate::stats::Stats> {
    None
}

pub fn call_heap_pager<T>(_: impl FnOnce(&mut crate::runtime::engine::Engine) -> T) -> Option<T> {
    None
}
