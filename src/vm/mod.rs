//! The kernel's virtual memory, behind one trait.

mod backend;
mod byte_map;
#[cfg(test)]
mod contract;
#[cfg(test)]
pub mod fake;
pub mod interface;
pub mod kernel;
mod mprotect;
pub mod page;
mod protections;
pub mod range_map;
mod shadow;
pub mod space;
pub mod sparse;
mod uffd;
