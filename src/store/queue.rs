//! Keeps many transfers in flight: through io_uring or AIO for the swap file, else on worker threads.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crossbeam_queue::SegQueue;
use rustc_hash::FxHashMap;

use super::Store;
use super::layers::Backend;
use super::workers::{MOST_WORKERS, Workers};
use crate::options::{Feature, Options};
use crate::sys::aio::Aio;
use crate::sys::host::Host;
use crate::sys::ring::{Ring, Uring};

/// One run of bytes in a store, inside one stripe, and the memory that it maps to.
#[derive(Clone)]
pub struct Request {
    pub write: bool,
    pub store: Backend,
    pub offset: u64,
    pub buffer: Range<usize>,
}

impl Request {
    fn run(&self, store: &dyn Store) -> io::Result<()> {
        // SAFETY: `Queue::start` requires the buffer to be this transfer's alone.
        let bytes = unsafe {
            std::slice::from_raw_parts_mut(self.buffer.start as *mut u8, self.buffer.len())
        };
        if self.write {
            store.write(&[(self.offset, bytes)])
        } else {
            store.read(&mut [(self.offset, bytes)])
        }
    }
}

/// Transfers in flight, each with a tag that comes back when it ends.
pub struct Queue<T> {
    ring: Option<Box<dyn Ring>>,
    flying: FxHashMap<u64, (Request, T)>,
    /// Transfers that wait for room in the ring.
    backlog: VecDeque<u64>,
    next_id: u64,
    workers: Workers,
    outcomes: Arc<SegQueue<(u64, io::Result<()>)>>,
    /// Whether a release has ended, and has yet to be reaped.
    released: Arc<AtomicBool>,
    /// Rung by a worker when it has an outcome.
    bell: Arc<dyn Fn() + Send + Sync>,
    host: Host,
}

impl<T> Queue<T> {
    /// One that has neither a ring nor workers, so that each transfer is made as it is started.
    pub fn new(bell: Arc<dyn Fn() + Send + Sync>, host: Host) -> Self {
        let (ring, flying, backlog, workers, outcomes, released) = Default::default();
        Self { ring, flying, backlog, next_id: 0, workers, outcomes, released, bell, host }
    }

    /// Lets transfers go on in the background.
    pub fn start_background(&mut self, own: &Backend, options: &Options) {
        own.prepare();
        let direct = matches!(own, Backend::Swap(swap) if swap.is_direct());
        let may_use = |feature| direct && options.allows(feature);
        let uring = may_use(Feature::IoUring).then(|| Uring::new(self.host)).flatten();
        let aio = || may_use(Feature::Aio).then(|| Aio::new(self.host)).flatten();
        self.ring = match uring {
            Some(ring) => Some(Box::new(ring)),
            None => aio().map(|ring| Box::new(ring) as _),
        };
        // Starting a thread takes a lock that `dlopen` holds while it reads the program's heap.
        if self.ring.is_none() && self.host.is_gate() {
            self.workers.grow_to(MOST_WORKERS, self.host);
        }
    }

    /// Undoes that. No transfer may be in flight.
    pub fn stop_background(&mut self) {
        (self.ring, self.workers) = Default::default();
    }

    pub fn is_idle(&self) -> bool {
        self.flying.is_empty()
    }

    /// Whether a worker has finished something.
    pub fn has_outcome(&self) -> bool {
        !self.outcomes.is_empty() || self.released.load(SeqCst)
    }

    /// Readable when the kernel has finished a transfer.
    pub fn ring_fd(&self) -> Option<BorrowedFd<'_>> {
        self.ring.as_ref().map(|ring| ring.as_fd())
    }

    /// # Safety
    ///
    /// The buffer must stay mapped and otherwise unused until [`reap`](Self::reap) returns `tag`.
    pub unsafe fn start(&mut self, transfer: Request, tag: T) {
        self.next_id += 1;
        let ringed =
            self.ring.is_some() && matches!(&transfer.store, Backend::Swap(s) if s.is_direct());
        if let (Backend::Swap(swap), true) = (&transfer.store, ringed && transfer.write) {
            swap.extend_for(transfer.offset, transfer.buffer.len());
        }
        self.flying.insert(self.next_id, (transfer, tag));
        if ringed { self.backlog.push_back(self.next_id) } else { self.delegate(self.next_id) }
    }

    /// Hands what was started to the kernel. Returns false if it must be called again soon.
    pub fn submit(&mut self) -> bool {
        let Some(ring) = &mut self.ring else { return true };
        while let Some(id) = self.backlog.front()
            && let (Request { write, store: Backend::Swap(swap), offset, buffer }, _) =
                &self.flying[id]
            && let (file, at) = swap.locate(*offset)
            // SAFETY: the caller of `start` keeps the buffer.
            && unsafe { ring.push(*id, (file.as_fd(), at), buffer.clone(), *write) }
        {
            self.backlog.pop_front();
        }
        ring.submit()
    }

    /// Runs a call that may block on a worker. It is no transfer, so nothing waits for it.
    pub fn run_aside(&mut self, call: impl FnOnce() + Send + 'static) {
        if !self.host.is_gate() {
            // One more worker than there are transfers, in case a release is occupying one.
            self.workers.grow_to(self.flying.len() + 1, self.host);
        }
        self.workers.run(call);
    }

    /// Starts giving space back. Reap one release before starting the next.
    pub fn release(&mut self, store: Arc<dyn Store>, ranges: Vec<Range<u64>>) {
        let (released, bell) = (self.released.clone(), self.bell.clone());
        self.run_aside(move || {
            ranges.into_iter().for_each(|bytes| store.release(bytes));
            released.store(true, SeqCst);
            bell();
        });
    }

    /// Whether a release has ended since the last call.
    pub fn reap_release(&self) -> bool {
        self.released.load(SeqCst) && self.released.swap(false, SeqCst)
    }

    fn delegate(&mut self, id: u64) {
        let transfer = self.flying[&id].0.clone();
        let (outcomes, bell) = (self.outcomes.clone(), self.bell.clone());
        self.run_aside(move || {
            let outcome = transfer.run(&*transfer.store.store());
            drop(transfer);
            outcomes.push((id, outcome));
            bell();
        });
    }

    /// A transfer that has ended, if any has.
    pub fn reap(&mut self) -> Option<(T, io::Result<()>)> {
        while let Some((id, moved)) = self.ring.as_mut().and_then(|ring| ring.reap()) {
            if moved == Some(self.flying[&id].0.buffer.len()) {
                return self.flying.remove(&id).map(|(_, tag)| (tag, Ok(())));
            }
            // Plain calls finish a short transfer, or name the error.
            self.delegate(id);
        }
        let (id, outcome) = self.outcomes.pop()?;
        self.flying.remove(&id).map(|(_, tag)| (tag, outcome))
    }
}
