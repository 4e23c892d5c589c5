//! This library's own libc: the few functions that it, std and its crates call.
//!
//! The program's would not do. It may be another libc, or none. Its state may be on the heap, and behind a lock
//! whose holder waits for a page. And a program may replace or patch any function, as UCX does `mmap`. The
//! linker binds every use in this library to these hidden symbols. `build.rs` checks that none is left over.
//!
//! # Safety
//!
//! Each has the contract of libc's function of that name, for the arguments that it is called with here.

#[cfg(target_arch = "x86_64")]
macro_rules! jump {
    () => {
        "jmp"
    };
}
#[cfg(target_arch = "aarch64")]
macro_rules! jump {
    () => {
        "b"
    };
}

/// Defines each name as a function.
macro_rules! define {
    ($($name:ident => $function:expr),+ $(,)?) => {$(
        std::arch::global_asm!(
            concat!(".pushsection .text.", stringify!($name), ",\"ax\""),
            ".p2align 2",
            concat!(".globl ", stringify!($name)),
            concat!(".hidden ", stringify!($name)),
            concat!(stringify!($name), ": ", jump!(), " {}"),
            ".popsection",
            sym $function,
        );
    )+};
}

mod calls;
mod heap;
mod process;
mod threads;

#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(include_str!("string_x86_64.s"));
#[cfg(target_arch = "aarch64")]
std::arch::global_asm!(include_str!("string_aarch64.s"));

pub use process::start;
