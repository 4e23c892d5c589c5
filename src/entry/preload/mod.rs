//! The library that `pagecap run` puts into a program. It imports nothing, so it can be in any process: glibc's loader
//! preloads it ([`preloaded`]), or it is run in the place of any other program, and loads that ([`loader`]).
//!
//! Both start on the program's thread, and so can use `errno` only in `gate::with_own_storage`.
#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod aarch64;
mod environment;
mod exec;
mod inherit;
mod libc;
mod loader;
mod objects;
mod preloaded;
mod segments;
mod settings;
mod stack;
#[cfg(target_arch = "x86_64")]
mod x86_64;

#[global_allocator]
static OWN: crate::sys::alloc::Unpaged = crate::sys::alloc::Unpaged;

/// Tells `PagedAlloc` that `pagecap run` already pages the heap.
#[unsafe(export_name = "pagecap_preloaded")]
static PRELOADED: u8 = 1;
