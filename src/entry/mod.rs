//! The ways in which a whole heap comes under a pager: `PagedAlloc`, and the libraries that `run` preloads.

// The library that has the gate leaves the program its own allocator.
#[cfg(not(standalone))]
pub mod heap;
#[cfg(feature = "preload")]
mod preload;
