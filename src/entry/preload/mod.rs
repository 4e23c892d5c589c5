//! The two libraries that `pagecap run` can preload.
#![allow(unsafe_code)]

#[cfg(gate)]
mod bind;
#[cfg(gate)]
mod direct_calls;
mod environment;
#[cfg(gate)]
mod gated;
mod inherit;
#[cfg(not(gate))]
mod interpose;

/// Tells `PagedAlloc` that `pagecap run` already pages the heap.
#[unsafe(export_name = "pagecap_preloaded")]
static PRELOADED: u8 = 1;
