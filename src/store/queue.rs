//! Keeps many transfers in flight: through io_uring for the swap file, else on worker threads.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{Receiver, Sender, unbounded};
use nix::sys::eventfd::EventFd;
use rustc_hash::FxHashMap;

use super::Store;
use super::swap::Swap;
use crate::sys::{self, ring::Ring};

const WORKERS: usize = 8;

/// One run of bytes in the store, inside one stripe, and the pieces of memory that it maps to.
#[derive(Clone)]
pub struct Transfer {
    pub write: bool,
    pub offset: u64,
    pub segments: Vec<Range<usize>>,
}

impl Transfer {
    fn run(&self, store: &dyn Store) -> io::Result<()> {
        let mut next = self.offset;
        let pieces = self.segments.iter().map(|segment| {
            next += segment.len() as u64;
            // SAFETY: `Queue::start` requires the segments to be this transfer's alone.
            let bytes =
                unsafe { std::slice::from_raw_parts_mut(segment.start as *mut u8, segment.len()) };
            (next - segment.len() as u64, bytes)
        });
        if self.write {
            store.write(&pieces.map(|(offset, bytes)| (offset, &*bytes)).collect::<Vec<_>>())
        } else {
            store.read(&mut pieces.collect::<Vec<_>>())
        }
    }
}

/// A transfer for a worker, or `None` to stop it.
type Order = Option<(u64, Transfer)>;
type Outcome = (u64, io::Result<()>);

/// Transfers in flight, each with a tag that comes back when it ends.
pub struct Queue<T> {
    pub store: Arc<dyn Store>,
    ring: Option<(Ring, Arc<Swap>)>,
    flying: FxHashMap<u64, (Transfer, T)>,
    next_id: u64,
    jobs: (Sender<Order>, Receiver<Order>),
    outcomes: (Sender<Outcome>, Receiver<Outcome>),
    workers: Vec<JoinHandle<()>>,
    /// Rung by a worker when it has an outcome.
    bell: Arc<EventFd>,
}

impl<T> Queue<T> {
    /// `swap` is the same store again, if io_uring may be used on it.
    pub fn new(store: Arc<dyn Store>, swap: Option<Arc<Swap>>, bell: Arc<EventFd>) -> Self {
        Self {
            store,
            ring: swap.and_then(|swap| Some((Ring::new()?, swap))),
            flying: FxHashMap::default(),
            next_id: 0,
            jobs: unbounded(),
            outcomes: unbounded(),
            workers: Vec::new(),
            bell,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.flying.is_empty()
    }

    /// Readable when io_uring has finished something.
    pub fn ring_fd(&self) -> Option<BorrowedFd<'_>> {
        self.ring.as_ref().map(|(ring, _)| ring.as_fd())
    }

    /// # Safety
    ///
    /// The segments must stay mapped and otherwise unused until [`reap`](Self::reap) returns `tag`.
    pub unsafe fn start(&mut self, transfer: Transfer, tag: T) {
        self.next_id += 1;
        let id = self.next_id;
        let queued = self.ring.as_mut().is_some_and(|(ring, swap)| {
            let (file, at) = swap.locate(transfer.offset);
            // SAFETY: the caller keeps the segments.
            unsafe { ring.push(id, (file.as_fd(), at), &transfer.segments, transfer.write) }
        });
        self.flying.insert(id, (transfer, tag));
        if !queued {
            self.delegate(id);
        }
    }

    /// Hands what was started to the kernel. Returns false if it must be called again soon.
    pub fn submit(&mut self) -> bool {
        self.ring.as_mut().is_none_or(|(ring, _)| ring.submit())
    }

    fn delegate(&mut self, id: u64) {
        if self.workers.len() < self.flying.len().min(WORKERS) {
            let (jobs, outcomes) = (self.jobs.1.clone(), self.outcomes.0.clone());
            let (store, bell) = (self.store.clone(), self.bell.clone());
            let worker = sys::spawn("pagecap-io", move || {
                while let Ok(Some((id, transfer))) = jobs.recv() {
                    let _ = outcomes.send((id, transfer.run(&*store)));
                    let _ = bell.write(1);
                }
            });
            self.workers.extend(worker);
        }
        let transfer = &self.flying[&id].0;
        if self.workers.is_empty() {
            // No thread can be had: be slow rather than stuck.
            let _ = self.outcomes.0.send((id, transfer.run(&*self.store)));
            let _ = self.bell.write(1);
        } else {
            let _ = self.jobs.0.send(Some((id, transfer.clone())));
        }
    }

    /// A transfer that has ended, if any has.
    pub fn reap(&mut self) -> Option<(T, io::Result<()>)> {
        while let Some((id, moved)) = self.ring.as_mut().and_then(|(ring, _)| ring.reap()) {
            if moved == Some(self.flying[&id].0.segments.iter().map(Range::len).sum()) {
                return self.flying.remove(&id).map(|(_, tag)| (tag, Ok(())));
            }
            // Plain calls finish a short transfer, or name the error.
            self.delegate(id);
        }
        let (id, outcome) = self.outcomes.1.try_recv().ok()?;
        self.flying.remove(&id).map(|(_, tag)| (tag, outcome))
    }
}

impl<T> Drop for Queue<T> {
    fn drop(&mut self) {
        for _ in &self.workers {
            let _ = self.jobs.0.send(None);
        }
        for worker in self.workers.drain(..) {
            let _ = worker.join();
        }
    }
}
