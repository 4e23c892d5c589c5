//! The library's pager, its builder, its regions, and the collections that live in them.

#[cfg(feature = "allocator-api2")]
pub mod allocator;
pub mod api;
mod blocks;
pub mod handle;
pub mod region;
pub mod vec;
