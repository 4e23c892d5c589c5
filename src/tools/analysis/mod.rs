//! Answers about a trace: how faults fall as frames are added, and what the program is using.

pub mod curve;
pub mod predict;
pub mod summary;
pub mod working_set;
