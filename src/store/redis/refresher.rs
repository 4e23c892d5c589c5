//! The thread that keeps a store's keys from expiring, and removes its released pages.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::keys::{Keys, Remove};
use super::nodes::Nodes;
use crate::sys::{self, channel::Channel, thread::Thread};

/// Several refreshes in a row can fail before a key expires.
pub const REFRESHES_PER_EXPIRY: u32 = 8;

/// One store's keys. A forked child reads this without a lock.
pub struct Lease {
    pub nodes: Nodes,
    pub keys: Keys,
    /// Every key's number is below this. The pager fills a store from its start.
    pub extent: AtomicU64,
    born: Instant,
    /// When the next refresh is due, in ms after `born`.
    due: AtomicU64,
}

impl Lease {
    pub fn new(nodes: Nodes, keys: Keys) -> Self {
        Self { nodes, keys, extent: 0.into(), born: Instant::now(), due: 0.into() }
    }

    /// The same keys through other connections. The refresh stays due at the same time, or a chain
    /// of short-lived children would never reach one.
    pub fn through(&self, nodes: Nodes) -> Self {
        let (extent, due) = (self.extent.load(Relaxed).into(), self.due.load(Relaxed).into());
        Self { nodes, keys: self.keys, extent, born: self.born, due }
    }

    fn due(&self) -> Instant {
        self.born + Duration::from_millis(self.due.load(Relaxed))
    }

    /// As [`Keys::expire`], for every key.
    pub fn expire(&self, expiry: Option<Duration>) {
        self.keys.expire(&self.nodes, self.extent.load(Relaxed), expiry);
    }

    fn refresh(&self) {
        let expiry = self.nodes.settings.expiry;
        let next = self.born.elapsed() + expiry / REFRESHES_PER_EXPIRY;
        self.expire(Some(expiry));
        self.due.store(next.as_millis() as u64, Relaxed);
    }
}

pub struct Refresher {
    /// `None` stops the thread.
    removals: Arc<Channel<Option<Remove>>>,
    thread: Thread,
}

impl Refresher {
    pub fn start(lease: Arc<Lease>) -> io::Result<Self> {
        let removals = Arc::new(Channel::<Option<Remove>>::default());
        let inbox = removals.clone();
        let thread = sys::thread::spawn("pagecap-redis", move || {
            loop {
                match inbox.receive_within(lease.due().saturating_duration_since(Instant::now())) {
                    // Pages that cannot be removed now go when they are overwritten, or at the end.
                    Some(Some(mut removal)) => _ = lease.nodes.run(&mut removal),
                    Some(None) => break,
                    None => {}
                }
                if Instant::now() >= lease.due() {
                    lease.refresh();
                }
            }
        })?;
        Ok(Self { removals, thread })
    }

    pub fn remove(&self, removal: Remove) {
        self.removals.send(Some(removal));
    }

    pub fn stop(self) {
        self.removals.send(None);
        self.thread.join();
    }
}
