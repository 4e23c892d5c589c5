//! The gate: every system call of the process comes here first. `docs/architecture.md` follows one.
//!
//! It serves `mmap` and its kin from the heap's pager. For any other call it brings in and holds what the
//! kernel will touch, by [`table`]. Three rules keep it small:
//!
//! 1. No handler of the program's runs inside the gate. A signal that arrives there is delivered on the
//!    way out, so nothing here is ever re-entered, unwound or jumped out of.
//! 2. The gate runs on stacks of its own, and with the program's thread pointer. So it must not use
//!    thread-local storage, `errno` or the global allocator, except inside `sys::context::run`.
//! 3. It touches the program's memory only through [`access`], and never inside a context.
#![allow(unsafe_code)]

mod access;
mod actions;
mod call;
mod clone;
mod confine;
mod delivery;
mod descriptors;
mod dispatch;
mod dormant;
mod enrol;
mod entry;
pub mod exec;
mod filter;
mod futex;
mod heap;
mod hold;
mod memory;
mod patch;
mod pins;
mod ptrace;
mod routes;
mod settings;
mod signals;
mod start;
mod support;
mod table;
mod task;
mod transfer;
mod world;

#[cfg(feature = "preload")]
pub use entry::is_under_valgrind;
pub use heap::pager as heap_pager;
pub use start::{is_available, is_on, start_for_heap, start_for_regions, with_heap_pager};
