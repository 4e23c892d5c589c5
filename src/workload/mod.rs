//! Self-checking workloads.
