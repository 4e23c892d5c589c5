//! Gathers the threads that exist before the gate does. Each is sent a signal, and waits in its handler
//! until all have come.

use std::sync::atomic::{AtomicI32, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::arch::{SigAction, Sysno, own_call};
use super::kernel::{self, swap_action};
use crate::collections::List;
use crate::sys::futex;
use crate::sys::numbered::entries_in;

/// glibc's SIGSETXID, which `pthread_sigmask` never blocks. Any other signal would miss the threads that
/// block all they can, as those of ZeroMQ (and so of Jupyter) do.
const SIGNAL: i32 = 33;
/// libc blocks every signal only for moments.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_PERIOD: Duration = Duration::from_micros(50);
const WAIT: u32 = 0;
const JOIN: u32 = 1;
const GO_BACK: u32 = 2;

pub struct Rendezvous {
    verdict: AtomicU32,
    /// The thread that was last signalled, and the last that answered.
    expected: AtomicI32,
    arrived: AtomicI32,
    /// How many are in the handler.
    waiting: AtomicUsize,
    /// glibc's own handler, for a `setuid` that is under way.
    pub libc_handler: AtomicUsize,
}

/// Without `/proc`, the kernel can still be asked: only a lone thread may leave its group.
fn is_single_threaded() -> bool {
    // SAFETY: for a lone thread the call does nothing.
    unsafe { own_call(Sysno::unshare, [libc::CLONE_THREAD as usize]) == 0 }
}

impl Rendezvous {
    pub const fn new() -> Self {
        Self {
            verdict: AtomicU32::new(WAIT),
            expected: AtomicI32::new(0),
            arrived: AtomicI32::new(0),
            waiting: AtomicUsize::new(0),
            libc_handler: AtomicUsize::new(0),
        }
    }

    /// For the signal's handler: waits until all have come, and calls `join` if they are to. Returns
    /// false at once if the signal is libc's own.
    pub fn arrive(&self, join: impl FnOnce()) -> bool {
        let id = kernel::thread_id();
        if id != self.expected.load(SeqCst) {
            return false;
        }
        self.waiting.fetch_add(1, SeqCst);
        self.arrived.store(id, SeqCst);
        while self.verdict.load(SeqCst) == WAIT {
            futex::sleep_on(&self.verdict, WAIT);
        }
        if self.verdict.load(SeqCst) == JOIN {
            join();
        }
        self.waiting.fetch_sub(1, SeqCst);
        true
    }

    /// Returns once the thread waits in its handler or has ended, or false if it does neither.
    fn stop_thread(&self, id: i32) -> bool {
        // SAFETY: the call takes only numbers.
        let send = |signal: i32| unsafe {
            own_call(Sysno::tgkill, [kernel::process_id(), id, signal].map(|it| it as usize))
        };
        let start = Instant::now();
        self.arrived.store(0, SeqCst);
        self.expected.store(id, SeqCst);
        send(SIGNAL);
        while self.arrived.load(SeqCst) != id && send(0) == 0 {
            if start.elapsed() > ARRIVAL_TIMEOUT {
                return false;
            }
            kernel::sleep(POLL_PERIOD);
        }
        true
    }

    /// Runs `start` while every other thread waits in `handler`, and then has them join if it succeeded.
    /// `None` if one of them cannot be reached.
    pub fn gather<T, E>(
        &self,
        handler: &SigAction,
        start: impl FnOnce() -> Result<T, E>,
    ) -> Option<Result<T, E>> {
        let threads = || entries_in(c"/proc/self/task").map(List::from_iter);
        let mut seen: List<i32> = [kernel::thread_id()].into_iter().collect();
        let Some(mut all) = threads().filter(|all| all.len() > 1) else {
            return (threads().is_some() || is_single_threaded()).then(start);
        };
        self.verdict.store(WAIT, SeqCst);
        self.libc_handler.store(swap_action(SIGNAL, None).ok()?.handler, SeqCst);
        let before = swap_action(SIGNAL, Some(handler)).ok()?;
        let reached = loop {
            let Some(&id) = all.iter().find(|id| !seen.contains(id)) else { break true };
            seen.push(id);
            if !self.stop_thread(id) {
                break false;
            }
            all = threads().unwrap_or_default();
        };
        if !reached {
            // Ignoring it drops the one that is still pending.
            let ignore = SigAction { handler: libc::SIG_IGN, ..SigAction::DEFAULT };
            let _ = swap_action(SIGNAL, Some(&ignore));
        }
        let _ = swap_action(SIGNAL, Some(&before));
        let outcome = reached.then(start);
        self.verdict.store(if matches!(outcome, Some(Ok(_))) { JOIN } else { GO_BACK }, SeqCst);
        futex::wake_all(&self.verdict);
        while self.waiting.load(SeqCst) > 0 {
            kernel::sleep(POLL_PERIOD);
        }
        outcome
    }
}
