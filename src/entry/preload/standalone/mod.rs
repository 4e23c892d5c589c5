//! The library that has the gate. It imports nothing, so it can be in any process: glibc's loader preloads it
//! ([`preloaded`]), or it is run in the place of any other program, and loads that ([`loader`]).
//!
//! Both start on the program's thread, and so can use `errno` only in `gate::with_own_storage`.

mod exec;
mod libc;
mod loader;
mod objects;
mod preloaded;
mod segments;
mod settings;
mod stack;
mod x86_64;

#[global_allocator]
static OWN: crate::sys::alloc::Unpaged = crate::sys::alloc::Unpaged;
