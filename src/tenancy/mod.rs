//! One cap for many tenants: the regions of a pager, or the processes of a run.

pub mod account;
mod allocation;
mod auto_cap;
pub mod claim;
#[cfg(feature = "cli")]
pub mod client;
pub mod control;
pub mod governor;
#[cfg(not(standalone))]
#[cfg_attr(not(feature = "redis"), path = "no_helper.rs")]
pub mod helper;
pub mod kick;
pub mod ledger;
pub mod link;
mod load_control;
pub mod membership;
pub mod peer;
#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "the keeper uses the rest"))]
pub mod sharing;
