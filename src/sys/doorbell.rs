//! Wakes one thread from any other, with no descriptor, lock or allocation on the caller's side.

use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

use bytemuck::Zeroable;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::memory::MmapBox;
use super::vm;

/// The listener blocks it, and reads it from a signalfd. Linux itself never sends it.
const BELL: Signal = Signal::SIGSTKFLT;

#[derive(Zeroable)]
struct Listener {
    process: AtomicI32,
    thread: AtomicI32,
    asleep: AtomicBool,
    rung: AtomicBool,
}

/// In a forked child it is closed, until a new listener opens it.
pub struct Doorbell(MmapBox<Listener>);

impl Doorbell {
    pub fn new() -> std::io::Result<Self> {
        MmapBox::wiped_on_fork().map(Self)
    }

    /// Makes this thread the listener. It must block every signal, and wait on what this returns.
    pub fn open(&self) -> nix::Result<SignalFd> {
        let bell = SignalFd::with_flags(
            &SigSet::from(BELL),
            SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK,
        )?;
        self.0.process.store(nix::unistd::getpid().as_raw(), SeqCst);
        self.0.thread.store(nix::unistd::gettid().as_raw(), SeqCst);
        Ok(bell)
    }

    pub fn close(&self) {
        self.0.thread.store(0, SeqCst);
    }

    /// Whether a thread of this process listens.
    pub fn is_open(&self) -> bool {
        self.0.thread.load(SeqCst) != 0
    }

    /// Between setting this and sleeping, the listener must ask [`take_rung`](Self::take_rung).
    pub fn set_asleep(&self, asleep: bool) {
        self.0.asleep.store(asleep, SeqCst);
    }

    /// Whether it has been rung since the last call.
    pub fn take_rung(&self) -> bool {
        self.0.rung.swap(false, SeqCst)
    }

    /// Wakes the listener, or keeps it from falling asleep.
    pub fn ring(&self) {
        self.0.rung.store(true, SeqCst);
        if self.0.asleep.swap(false, SeqCst) {
            self.signal();
        }
    }

    /// Signals again if a ring has gone unheard. A program that ignores the signal drops any pending.
    pub fn insist(&self) {
        if self.0.rung.load(SeqCst) {
            self.signal();
        }
    }

    fn signal(&self) {
        let [process, thread] =
            [&self.0.process, &self.0.thread].map(|id| id.load(SeqCst) as usize);
        // SAFETY: the call takes only numbers.
        let _ = unsafe { vm::call(libc::SYS_tgkill, [process, thread, BELL as usize, 0, 0, 0]) };
    }
}
