//! The table of what is mapped, and the kernel's rules for changing it. It makes no system call.
//!
//! A dormant heap has a [`table::Table`] of its own, and a pager has one inside its paging. Those who make
//! the calls ask here what each means.
#![forbid(unsafe_code)]

pub mod advice;
pub mod area;
pub mod deferred;
pub mod request;
pub mod table;
