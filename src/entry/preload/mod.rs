//! The two libraries that `pagecap run` can put into a program.
#![allow(unsafe_code)]

mod environment;
mod inherit;
#[cfg(not(standalone))]
mod interpose;
#[cfg(standalone)]
mod standalone;

/// Tells `PagedAlloc` that `pagecap run` already pages the heap.
#[unsafe(export_name = "pagecap_preloaded")]
static PRELOADED: u8 = 1;
