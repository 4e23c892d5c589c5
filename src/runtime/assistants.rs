//! Tickets that need only a processor, and the threads that share them with the pager's while processors are idle.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::shared::Shared;
use crate::paging::machine::Paging;
use crate::paging::ticket::Ticket;
use crate::sys::thread::Thread;
use crate::vm::kernel::KernelVm;

/// More than this would wait for the one thread that chooses their pages.
const MOST_THREADS: usize = 3;
/// A thread's memory is outside the cap, so a smaller cap gets none.
const LEAST_CAP: usize = 32 << 20;
/// A smaller load is done sooner than a thread wakes.
const LEAST_PAGES: usize = 12;

#[derive(Default)]
struct Backlog {
    /// These go first, as the program is likelier to wait for them. Their transfers have succeeded.
    loads: VecDeque<Ticket>,
    compressions: VecDeque<Ticket>,
    sleepers: usize,
    is_closed: bool,
}

impl Backlog {
    fn len(&self) -> usize {
        self.loads.len() + self.compressions.len()
    }

    fn pop(&mut self) -> Option<Ticket> {
        self.loads.pop_front().or_else(|| self.compressions.pop_front())
    }
}

#[derive(Default)]
struct Queue {
    backlog: Mutex<Backlog>,
    called: Condvar,
}

impl Queue {
    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` once it is closed.
    fn wait_for_ticket(&self) -> Option<Ticket> {
        let mut backlog = self.backlog();
        backlog.sleepers += 1;
        let waited = self.called.wait_while(backlog, |it| it.len() == 0 && !it.is_closed);
        let mut backlog = waited.unwrap_or_else(PoisonError::into_inner);
        backlog.sleepers -= 1;
        backlog.pop()
    }
}

fn carry_out(mut ticket: Ticket, shared: &Shared, vm: &KernelVm) {
    let start = Instant::now();
    ticket.complete(Ok(()), vm);
    if let Ticket::Compress(compress) = &mut ticket {
        compress.took = Some(start.elapsed());
    }
    let mut state = shared.lock();
    let (paging, env) = state.split();
    paging.finish(ticket, &env);
}

#[derive(Default)]
pub struct Assistants {
    queue: Arc<Queue>,
    threads: Vec<Thread>,
    /// Those that the affinity and the cgroup's quota allow, or 0 while no thread may be started.
    processors: usize,
    /// How many threads may work now.
    wanted: usize,
}

impl Assistants {
    pub fn enable(&mut self) {
        self.processors = std::thread::available_parallelism().map_or(1, usize::from);
    }

    /// Ends the threads, once they have finished the tickets.
    pub fn disable(&mut self) {
        (self.processors, self.wanted) = (0, 0);
        self.queue.backlog().is_closed = true;
        self.queue.called.notify_all();
        self.threads.drain(..).for_each(Thread::join);
        self.queue.backlog().is_closed = false;
    }

    /// One processor is the pager's, and one the program's unless that waits.
    pub fn observe(&mut self, paging: &Paging) {
        let idle = self.processors.saturating_sub(2 - usize::from(paging.has_waiters()));
        self.wanted =
            if paging.memory().budget.cap_bytes < LEAST_CAP { 0 } else { idle.min(MOST_THREADS) };
    }

    /// For a ticket that has only to be completed. Returns it if that is better done at once.
    pub fn offer(&self, ticket: Ticket) -> Option<Ticket> {
        match &ticket {
            Ticket::Compress(_) => self.queue.backlog().compressions.push_back(ticket),
            Ticket::Load(load) if self.wanted > 0 && load.len() >= LEAST_PAGES => {
                self.queue.backlog().loads.push_back(ticket)
            }
            _ => return Some(ticket),
        }
        None
    }

    /// Sets threads to work on what has been offered.
    pub fn call(&mut self, shared: &Arc<Shared>, vm: &Arc<KernelVm>) {
        let backlog = self.queue.backlog();
        let (count, awake) =
            (self.wanted.min(backlog.len()), self.threads.len() - backlog.sleepers);
        drop(backlog);
        (awake..count.min(self.threads.len())).for_each(|_| self.queue.called.notify_one());
        for _ in self.threads.len()..count {
            let (queue, theirs, vm) = (self.queue.clone(), shared.clone(), vm.clone());
            let work = move || {
                while let Some(ticket) = queue.wait_for_ticket() {
                    carry_out(ticket, &theirs, &vm);
                    theirs.doorbell.ring();
                }
            };
            match shared.host.spawn("pagecap-assist", work) {
                Ok(thread) => self.threads.push(thread),
                Err(_) => return (self.processors, self.wanted) = (0, 0),
            }
        }
    }

    pub fn are_working(&self) -> bool {
        self.wanted > 0 && !self.threads.is_empty()
    }

    /// Carries out one ticket on this thread. Returns whether there was one.
    pub fn step(&self, shared: &Shared, vm: &KernelVm) -> bool {
        let ticket = self.queue.backlog().pop();
        ticket.map(|ticket| carry_out(ticket, shared, vm)).is_some()
    }
}

impl Drop for Assistants {
    fn drop(&mut self) {
        self.disable();
    }
}
