//! The gate: every system call of the process comes here first. `docs/architecture.md` follows one.
//!
//! Calls come by syscall user dispatch, or else by [`rewriting`] their instructions. The gate serves `mmap` and
//! its kin from the heap's pager. For any other call it brings in and holds what the kernel will touch, as the
//! call's row in `calls/table.rs` says. [`process`] has all of its state, and the order of its locks.
//! Four rules keep it small:
//!
//! 1. No handler of the program's runs inside the gate. A signal that arrives there is delivered on the
//!    way out, so nothing here is ever re-entered, unwound or jumped out of.
//! 2. The gate runs on stacks of its own, and with the program's thread pointer. So it must not use
//!    thread-local storage, `errno` or the global allocator, except in a [`context`].
//! 3. It touches the program's memory only through [`uaccess`], and never in a context.
//! 4. Only [`arch`] knows a register, a call's number or the page size.
#![allow(unsafe_code)]

mod alarm;
mod arch;
mod attach;
mod calls;
mod capabilities;
mod context;
mod deferred;
mod direct_reads;
mod dormant;
mod first_touch;
mod generated;
mod heap;
mod heap_lock;
mod kernel;
mod kicks;
#[cfg(not(standalone))]
mod linked;
mod listener;
mod main_stack;
mod process;
mod rendezvous;
mod rewriting;
mod robust;
mod routes;
mod safepoint;
mod seccomp;
mod settings;
mod sharing;
mod signals;
mod spawning;
mod start;
mod task;
mod threads;
mod uaccess;

#[cfg(standalone)]
pub use arch::is_under_valgrind;
#[cfg(standalone)]
pub use generated::has_given_up_privileges;
#[cfg(not(standalone))]
pub use linked::{call_heap_pager, heap_stats, start_for_allocator, start_for_regions};
#[cfg(standalone)]
pub use settings::{Amendment, Invocation, Mapped, Settings};
pub use start::is_on;
#[cfg(standalone)]
pub use start::{rewrites_code, start_for_heap, with_own_storage};
#[cfg(feature = "cli")]
pub use {linked::check, start::uses_dispatch};
