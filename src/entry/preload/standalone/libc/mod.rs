//! This library's own libc: the few functions that it, std and its crates call.
//!
//! The program's would not do. It may be another libc, or none. Its state may be on the heap, and behind a lock
//! whose holder waits for a page. And a program may replace or patch any function, as UCX does `mmap`. The
//! linker binds every use in this library to these hidden symbols. `build.rs` checks that none is left over.
//!
//! # Safety
//!
//! Each has the contract of libc's function of that name, for the arguments that it is called with here.

/// Defines each name as a function.
macro_rules! define {
    ($($name:ident => $function:expr),+ $(,)?) => {$(
        std::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\""),
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            concat!(stringify!($name), ": jmp {}"),
            ".popsection",
            sym $function,
        );
    )+};
}

mod calls;
mod heap;
mod process;
mod threads;
mod x86_64;

pub use process::start;
