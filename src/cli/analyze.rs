//! Trace arguments.

pub mod input;
