//! A few unused mappings, kept for reuse. It takes no lock, so a signal handler may use it.

use std::sync::atomic::{AtomicUsize, Ordering::AcqRel, Ordering::Relaxed};

/// Each is an address, or 0.
pub struct Spares<const N: usize>([AtomicUsize; N]);

impl<const N: usize> Spares<N> {
    pub const fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; N])
    }

    pub fn take(&self) -> Option<usize> {
        let mut present = self.0.iter().filter(|spare| spare.load(Relaxed) != 0);
        present.find_map(|spare| Some(spare.swap(0, AcqRel)).filter(|address| *address != 0))
    }

    /// Returns false if there is no room for it.
    pub fn keep(&self, address: usize) -> bool {
        self.0.iter().any(|spare| spare.compare_exchange(0, address, AcqRel, Relaxed).is_ok())
    }
}
