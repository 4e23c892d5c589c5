//! The library for where there is no gate: it stands in for libc's memory calls.
//!
//! # Safety
//!
//! Each exported function has the contract of the one that it replaces.

mod exec;
mod malloc;
mod originals;
mod paths;
mod process;
mod program;
mod start;
mod vm;
