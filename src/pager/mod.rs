//! The library's pager, its builder and its regions.

pub mod api;
pub mod handle;
pub mod region;
#[cfg(feature = "cli")]
pub mod replay;
