//! Self-checking workloads, and what they cost under a pager.
//!
//! Each thread owns an equal part of the memory and runs the pattern there, so every word has one
//! right value at all times and no lock is needed to know it.

mod hash;
pub mod job;
mod matmul;
pub mod model;
pub mod runner;
mod sort;
mod walk;
