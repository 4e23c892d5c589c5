//! A queue between the pager's threads.
//!
//! std's and crossbeam's channels set up thread-local storage when they first wait. That takes the
//! dynamic loader's lock, which a thread that waits for a page may hold.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

pub struct Channel<T> {
    messages: Mutex<VecDeque<T>>,
    sent: Condvar,
}

impl<T> Default for Channel<T> {
    fn default() -> Self {
        Self { messages: Mutex::default(), sent: Condvar::new() }
    }
}

impl<T> Channel<T> {
    fn messages(&self) -> MutexGuard<'_, VecDeque<T>> {
        self.messages.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn send(&self, message: T) {
        self.messages().push_back(message);
        self.sent.notify_one();
    }

    pub fn receive(&self) -> T {
        let messages = self.sent.wait_while(self.messages(), |messages| messages.is_empty());
        messages.unwrap_or_else(PoisonError::into_inner).pop_front().expect("one has come")
    }

    #[cfg(feature = "redis")]
    pub fn receive_within(&self, time: std::time::Duration) -> Option<T> {
        let waited = self.sent.wait_timeout_while(self.messages(), time, |all| all.is_empty());
        waited.unwrap_or_else(PoisonError::into_inner).0.pop_front()
    }
}
