//! The kernel's virtual memory, behind one trait.

#[cfg(test)]
pub mod fake;
pub mod interface;
pub mod page;
pub mod uffd;
