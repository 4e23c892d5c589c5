//! User-space demand paging for Linux: memory far larger than the RAM it may keep.
//!
//! A [`Pager`] serves the page faults of its [`Region`]s, through userfaultfd or else `mprotect`. It keeps at
//! most its cap resident, and writes the rest to an unnamed swap file.
//!
//! ```
//! let pager = pagecap::Pager::builder().cap(4 << 20).build()?;
//! let mut region = pager.region(1 << 40)?;
//! region[..16 << 20].fill(7);
//! assert_eq!((region[12345], region[1 << 39]), (7, 0));
//! assert!(pager.stats().peak_resident_bytes <= 4 << 20);
//! # Ok::<(), pagecap::Error>(())
//! ```

#[cfg(not(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("pagecap is built for Linux with glibc, on x86-64 or arm64; choose such a target");

#[cfg(feature = "capi")]
mod capi;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod collections;
#[cfg(test)]
#[path = "../tests/common/mod.rs"]
mod common;
mod entry;
mod error;
mod executable;
mod gate;
mod mappings;
mod options;
mod pager;
mod paging;
pub mod policy;
mod record;
mod runtime;
mod stats;
pub mod store;
#[cfg(feature = "cli")]
mod supervisor;
mod sys;
mod tenancy;
#[cfg(feature = "cli")]
mod timeline;
#[cfg(feature = "cli")]
mod tools;
mod units;
mod vm;

#[cfg(not(standalone))]
pub use entry::alloc::PagedAlloc;
pub use error::{Error, Result};
pub use options::{Allocation, Compress, OnSwapFull, Serve, Tracking};
#[cfg(feature = "allocator-api2")]
pub use pager::allocator::RegionAllocator;
pub use pager::api::{Builder, Pager};
pub use pager::region::{Pinned, Region};
pub use pager::vec::PagedVec;
pub use stats::Stats;
pub use store::source::FileMode;
pub use tenancy::governor::Thrashing;
