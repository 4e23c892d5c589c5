//! Every paging decision, with no system call, clock or `unsafe`.
//!
//! [`machine::Paging`] is the way in. It is a state machine, kept under one lock. Whatever takes time is
//! a [`ticket::Ticket`], which is begun and finished under that lock, and carried out without it.
//!
//! What a fault calls uses only [`crate::collections`], and calls no policy: it may be in a signal
//! handler. It leaves [events](pages::Event) instead, which background work hands on.
#![forbid(unsafe_code)]

pub mod areas;
pub mod budget;
mod buffers;
mod clean;
mod coalescing;
pub mod codec;
mod compress;
mod discard;
mod extent;
mod fetch;
mod fingerprints;
#[cfg(test)]
mod fixture;
mod lending;
mod load;
mod loan;
pub mod log;
pub mod machine;
pub mod memory;
pub mod pace;
pub mod pages;
mod park;
mod prefetch;
mod progress;
mod protection;
mod read_back;
mod reclaim;
pub mod replacement;
mod reserve;
mod sampler;
#[cfg(test)]
mod simulation;
mod slots;
mod spill;
pub mod swap_space;
pub mod table;
pub mod tenants;
pub mod ticket;
mod tier;
mod tier_limit;
mod tracking;
mod unpark;
pub mod wait_list;
pub mod waiting;
mod write;
