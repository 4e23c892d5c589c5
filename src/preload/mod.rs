//! The library that `pagecap run` preloads: it stands in for libc's memory calls.
//!
//! # Safety
//!
//! Each exported function has the contract of the one that it replaces.
#![allow(unsafe_code)]

mod exec;
mod inherit;
mod malloc;
mod originals;
mod paths;
mod process;
mod start;
mod vm;
