//! The ways in which a whole heap comes under a pager.

#[cfg(not(standalone))]
pub mod alloc;
#[cfg(standalone)]
mod preload;
