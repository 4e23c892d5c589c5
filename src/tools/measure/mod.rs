//! Runs a whole program as often as it takes to measure it: its time, its peak and its references.

pub mod counters;
mod input;
mod interrupt;
pub mod launch;
pub mod references;
pub mod sweep;
mod valgrind;
