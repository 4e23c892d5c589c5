//! The direct AIO reads in flight, whose buffers are held until their events are collected.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::collections::List;

/// An AIO context, and the address of a request. A program may use one request for many reads at once.
type Read = (usize, usize);

pub struct DirectReads {
    /// Whether the program has an AIO context, and a pager that cannot see pins.
    tracked: AtomicBool,
    reads: Mutex<Vec<Read>>,
}

impl DirectReads {
    pub const fn new() -> Self {
        Self { tracked: AtomicBool::new(false), reads: Mutex::new(Vec::new()) }
    }

    pub fn start_tracking(&self) {
        self.tracked.store(true, SeqCst);
    }

    pub fn is_tracking(&self) -> bool {
        self.tracked.load(SeqCst)
    }

    fn reads(&self) -> MutexGuard<'_, Vec<Read>> {
        self.reads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn begin(&self, context: usize, request: usize) {
        self.reads().push((context, request));
    }

    /// Ends one read. Returns whether it was the last that used this request.
    pub fn end(&self, context: usize, request: usize) -> bool {
        let mut reads = self.reads();
        let Some(index) = reads.iter().position(|read| *read == (context, request)) else {
            return false;
        };
        reads.swap_remove(index);
        reads.iter().all(|(_, other)| *other != request)
    }

    pub fn requests_of(&self, context: usize) -> List<usize> {
        self.reads().iter().filter(|(other, _)| *other == context).map(|(_, at)| *at).collect()
    }

    /// In a forked child, which has none of its parent's contexts.
    pub fn clear(&self) {
        self.reads().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_released_when_the_last_read_that_uses_it_ends() {
        let reads = DirectReads::new();
        [(1, 80), (1, 80), (2, 80), (2, 90)].into_iter().for_each(|(it, at)| reads.begin(it, at));
        assert_eq!(reads.requests_of(2)[..], [80, 90]);
        let ends = [(1, 90), (1, 80), (2, 80), (1, 80), (1, 80)].map(|(it, at)| reads.end(it, at));
        assert_eq!(ends, [false, false, false, true, false]);
    }
}
