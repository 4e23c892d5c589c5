//! Threads for calls that block.
//!
//! They wait on a plain condition variable. A channel would set up thread-local storage, which
//! takes the dynamic loader's lock, and a thread that waits for a page may hold that.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use crate::sys::thread::{self, Thread};

pub const MOST_WORKERS: usize = 8;

/// `None` stops a worker.
type Job = Option<Box<dyn FnOnce() + Send>>;

#[derive(Default)]
struct Board {
    jobs: Mutex<VecDeque<Job>>,
    posted: Condvar,
}

impl Board {
    fn jobs(&self) -> MutexGuard<'_, VecDeque<Job>> {
        self.jobs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn post(&self, job: Job) {
        self.jobs().push_back(job);
        self.posted.notify_one();
    }

    fn next(&self) -> Job {
        let jobs = self.posted.wait_while(self.jobs(), |jobs| jobs.is_empty());
        jobs.unwrap_or_else(PoisonError::into_inner).pop_front().flatten()
    }
}

#[derive(Default)]
pub struct Workers {
    board: Arc<Board>,
    threads: Vec<Thread>,
}

impl Workers {
    /// Starts threads until there are `count`, or as many as can be had.
    pub fn hire(&mut self, count: usize) {
        for _ in self.threads.len()..count.min(MOST_WORKERS) {
            let board = self.board.clone();
            let work = move || std::iter::from_fn(|| board.next()).for_each(|job| job());
            self.threads.extend(thread::spawn("pagecap-io", work));
        }
    }

    /// With no worker, runs the job here: slow rather than stuck.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        if self.threads.is_empty() { job() } else { self.board.post(Some(Box::new(job))) }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.threads.iter().for_each(|_| self.board.post(None));
        self.threads.drain(..).for_each(Thread::join);
    }
}
