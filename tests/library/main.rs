//! The library, as a program that links it meets it.

#[path = "../common/mod.rs"]
mod common;
mod memory_store;

mod capi;
mod collections;
mod compress;
mod fork;
mod hardship;
mod inline;
mod model;
mod mprotect;
mod region;
mod signals;
mod sources;
mod store_faults;
mod stores;
mod strict_store;
mod tenants;
mod watchdog;
