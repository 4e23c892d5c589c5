//! What is offline or for show: traces and their simulation, synthetic workloads, sweeps and reports. No
//! capped program runs any of it.

pub mod analysis;
pub mod measure;
pub mod replay;
pub mod report;
pub mod sim;
pub mod trace;
pub mod workload;
