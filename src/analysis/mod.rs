//! Answers about a trace.
