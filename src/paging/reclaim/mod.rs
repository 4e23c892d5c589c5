//! Frees frames ahead of need, between two watermarks.

pub mod reclaimer;
mod victims;
