//! User-space demand paging for Linux.

#[cfg(feature = "cli")]
mod analysis;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod error;
mod options;
pub mod policy;
#[cfg(feature = "cli")]
mod report;
#[cfg(feature = "cli")]
mod sim;
mod stats;
pub mod store;
mod sys;
mod trace;
mod units;
#[cfg(feature = "cli")]
mod workload;

pub use error::{Error, Result};
pub use options::{Allocation, Compress, OnSwapFull, Tracking};
pub use stats::Stats;
