//! Looks at a program before it is run: what the kernel would load, and how pagecap's library can get there.

pub mod elf;
#[cfg(any(feature = "cli", standalone))]
pub mod handover;
pub mod image;
mod script;
#[cfg(not(standalone))]
pub mod search;
pub mod symbols;
