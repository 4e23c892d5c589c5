//! Replacement policies: pure data structures, driven alike by the live pager and the simulator.

mod aging;
mod arc;
mod backoff;
pub(crate) mod bits;
pub(crate) mod catalogue;
mod clock;
mod enhanced_clock;
mod fifo;
pub(crate) mod frame;
mod frame_set;
mod ghosts;
pub(crate) mod interface;
mod lfu;
mod lirs;
mod lru;
mod mfu;
#[cfg(feature = "cli")]
pub(crate) mod opt;
mod queue;
mod random;
mod ranking;
mod s3_fifo;
#[cfg(test)]
mod tests;
pub(crate) mod third_chance;
mod two_q;
mod wsclock;

pub use bits::Bits;
pub use frame::{Frame, Page};
pub use interface::{Policy, Watch};
pub use lfu::Lfu;
pub use random::Random;
