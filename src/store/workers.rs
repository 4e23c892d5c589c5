//! Threads for calls that block.

use std::sync::Arc;

use crate::sys::channel::Channel;
use crate::sys::host::Host;
use crate::sys::thread::Thread;

pub const MOST_WORKERS: usize = 8;

/// `None` stops a worker.
type Job = Option<Box<dyn FnOnce() + Send>>;

#[derive(Default)]
pub struct Workers {
    jobs: Arc<Channel<Job>>,
    threads: Vec<Thread>,
}

impl Workers {
    /// Starts threads until there are `count`, or as many as can be had.
    pub fn grow_to(&mut self, count: usize, host: Host) {
        for _ in self.threads.len()..count.min(MOST_WORKERS) {
            let jobs = self.jobs.clone();
            let work = move || std::iter::from_fn(|| jobs.receive()).for_each(|job| job());
            self.threads.extend(host.spawn("pagecap-io", work));
        }
    }

    /// With no worker, runs the job here: slow rather than stuck.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        if self.threads.is_empty() { job() } else { self.jobs.send(Some(Box::new(job))) }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.threads.iter().for_each(|_| self.jobs.send(None));
        self.threads.drain(..).for_each(Thread::join);
    }
}
