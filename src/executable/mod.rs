//! Looks at a program's file: what the kernel would load, how pagecap's library can get there, and what is code.

pub mod code;
#[cfg_attr(
    not(any(feature = "cli", standalone)),
    expect(dead_code, reason = "without a run, only code is looked for")
)]
pub mod elf;
#[cfg(any(feature = "cli", standalone))]
pub mod handover;
#[cfg(any(feature = "cli", standalone))]
pub mod image;
#[cfg(any(feature = "cli", standalone))]
mod script;
#[cfg(feature = "cli")]
pub mod search;
#[cfg(any(feature = "cli", standalone, test))]
pub mod symbols;
