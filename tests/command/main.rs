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
mod calls;
mod code;
mod container;
mod gate;
#[cfg(feature = "redis")]
mod helper;
mod limit;
mod loader;
mod memory;
mod other_users;
mod programs;
#[cfg(feature = "redis")]
mod redis;
mod references;
mod released;
mod replay;
mod run;
mod shared;
mod sim;
mod steering;
mod sweep;
mod uncapped;
