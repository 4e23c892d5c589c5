//! Runs the paging on a real process: the ways in which a fault arrives, background work, fork and control.

pub mod address_space;
mod assistants;
mod charging;
mod connected_peers;
mod delivery;
pub mod driver;
pub mod engine;
pub mod fork;
pub mod holds;
pub mod inline;
mod leases;
pub mod on_demand;
mod outside;
pub mod parts;
pub mod registry;
pub mod server;
pub mod shared;
pub mod stall;
pub mod steering;
mod unpaged_child;
