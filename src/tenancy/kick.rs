//! A kick: the signal that makes a process behind the gate read its status page, when it has no pager thread
//! to be notified through the socket.
//!
//! It is a SIGBUS with a special value, which the program never sees. One that arrived during an exec would
//! kill the new program, so a process first disables kicks, and waits for any that is in flight.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicI32, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytemuck::Zeroable;

const OPEN: u32 = 0;
const SENDING: u32 = 1;
const SENT: u32 = 2;
const DISABLED: u32 = 3;
/// The sender may be killed between saying that it sends one and sending it.
pub const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(1);

/// The start of a kick's `siginfo_t`: the signal, the code, the sender and the value.
pub const KICK: [u64; 4] =
    [libc::SIGBUS as u64, libc::SI_QUEUE as u32 as u64, 0, u64::from_ne_bytes(*b"pagecap!")];

/// A whole `siginfo_t`.
pub fn info() -> [u64; 16] {
    std::array::from_fn(|index| KICK.get(index).copied().unwrap_or(0))
}

#[derive(Zeroable)]
#[repr(C)]
pub struct KickState {
    state: AtomicU32,
    /// The thread that takes kicks, or 0 for the main one.
    thread: AtomicI32,
}

impl KickState {
    fn change(&self, old: u32, new: u32) -> Result<u32, u32> {
        self.state.compare_exchange(old, new, SeqCst, SeqCst)
    }

    /// Kicks the process, unless it has disabled that or has yet to take the last.
    #[cfg(feature = "cli")]
    pub fn send(&self, process: i32) {
        use crate::sys::vm::call;

        if process <= 0 || self.change(OPEN, SENDING).is_err() {
            return;
        }
        let thread = Some(self.thread.load(SeqCst)).filter(|id| *id > 0).unwrap_or(process);
        let (info, [process, thread, signal]) =
            (info(), [process, thread, libc::SIGBUS].map(|it| it as usize));
        let info = info.as_ptr() as usize;
        // SAFETY: the information outlives the calls.
        let outcome = unsafe {
            // A thread in another PID namespace has another number here.
            call(libc::SYS_rt_tgsigqueueinfo, [process, thread, signal, info, 0, 0])
                .or_else(|_| call(libc::SYS_rt_sigqueueinfo, [process, signal, info, 0, 0, 0]))
        };
        let _ = self.change(SENDING, if outcome.is_ok() { SENT } else { OPEN });
    }

    pub fn direct_to(&self, thread: i32) {
        self.thread.store(thread, SeqCst);
    }

    /// Whether a kick has yet to be acknowledged.
    #[inline]
    pub fn is_due(&self) -> bool {
        matches!(self.state.load(SeqCst), SENDING | SENT)
    }

    /// Whether the kernel may not have it yet.
    pub fn is_being_sent(&self) -> bool {
        self.state.load(SeqCst) == SENDING
    }

    /// Call it when a kick has arrived, or never will.
    pub fn acknowledge(&self) {
        let _ = self.change(SENDING, OPEN).or_else(|_| self.change(SENT, OPEN));
    }

    pub fn disable(&self) {
        let start = Instant::now();
        while matches!(self.change(OPEN, DISABLED), Err(SENDING | SENT))
            && start.elapsed() < ARRIVAL_TIMEOUT
        {
            std::thread::sleep(Duration::from_micros(50));
        }
    }

    /// For an exec that has failed.
    pub fn enable(&self) {
        self.state.store(OPEN, SeqCst);
    }
}
