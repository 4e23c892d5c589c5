//! The sockets through which other processes ask a pager for pages. `engine::peers` serves them.

use std::os::fd::{AsRawFd, RawFd};

use crate::sys::guarded::Fd;

/// Each takes a descriptor. Any more are told to ask again.
pub const MOST_CONNECTED: usize = 4;

#[derive(Default)]
pub struct Peers {
    pub listener: Option<Fd>,
    pub connected: [Option<Fd>; MOST_CONNECTED],
    /// Whether one has ever asked. The pager then keeps a thread.
    pub have_asked: bool,
}

impl Peers {
    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.connected.iter().flatten().chain(&self.listener).map(AsRawFd::as_raw_fd)
    }
}
