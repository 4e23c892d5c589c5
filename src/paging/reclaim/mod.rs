//! Frees frames ahead of need, between two watermarks.

mod copies;
pub mod reclaimer;
pub mod spiller;
mod victims;
