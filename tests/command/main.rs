//! The `pagecap` command, and the programs that it runs.
#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;
#[macro_use]
#[path = "../running/mod.rs"]
mod running;
mod traces;

mod analyze;
mod bench;
#[cfg(gate)]
mod calls;
#[cfg(gate)]
mod container;
#[cfg(gate)]
mod gate;
#[cfg(all(gate, feature = "redis"))]
mod helper;
#[cfg(gate)]
mod limit;
#[cfg(gate)]
mod loader;
mod other_users;
mod programs;
#[cfg(feature = "redis")]
mod redis;
mod references;
mod released;
mod replay;
mod run;
mod sim;
mod steering;
mod sweep;
mod uncapped;
