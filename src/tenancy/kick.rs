//! A kick: the signal that makes a process behind the gate read its status page, when it has no pager thread
//! to be notified through the socket.
//!
//! It is a SIGBUS with a special value, which the program never sees. One that arrived during an exec would
//! kill the new program, so a process first disables kicks, and waits for any that is in flight.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytemuck::Zeroable;

const OPEN: u32 = 0;
const SENT: u32 = 1;
const DISABLED: u32 = 2;
/// The sender may be killed between saying that it sends one and sending it.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(1);

/// The start of a kick's `siginfo_t`: the signal, the code, the sender and the value.
pub const KICK: [u64; 4] =
    [libc::SIGBUS as u64, libc::SI_QUEUE as u32 as u64, 0, u64::from_ne_bytes(*b"pagecap!")];

/// A whole `siginfo_t`.
pub fn info() -> [u64; 16] {
    std::array::from_fn(|index| KICK.get(index).copied().unwrap_or(0))
}

#[derive(Zeroable)]
#[repr(transparent)]
pub struct KickState(AtomicU32);

impl KickState {
    /// Kicks the process, unless it has disabled that or has yet to take the last.
    #[cfg(feature = "cli")]
    pub fn send(&self, process: i32) {
        if process > 0 && self.0.compare_exchange(OPEN, SENT, SeqCst, SeqCst).is_ok() {
            let info = info();
            let words = [process as usize, libc::SIGBUS as usize, info.as_ptr() as usize, 0, 0, 0];
            // SAFETY: the information outlives the call.
            if unsafe { crate::sys::vm::call(libc::SYS_rt_sigqueueinfo, words) }.is_err() {
                self.acknowledge();
            }
        }
    }

    /// Call it when a kick has arrived. Returns whether one was sent.
    pub fn acknowledge(&self) -> bool {
        self.0.compare_exchange(SENT, OPEN, SeqCst, SeqCst).is_ok()
    }

    pub fn disable(&self) {
        let start = Instant::now();
        while self.0.compare_exchange(OPEN, DISABLED, SeqCst, SeqCst) == Err(SENT)
            && start.elapsed() < ARRIVAL_TIMEOUT
        {
            std::thread::sleep(Duration::from_micros(50));
        }
    }

    /// For an exec that has failed.
    pub fn enable(&self) {
        self.0.store(OPEN, SeqCst);
    }
}
