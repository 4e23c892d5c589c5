//! Traces of page references.
