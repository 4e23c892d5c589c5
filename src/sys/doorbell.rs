//! Wakes one thread from any other, with no lock or allocation on the caller's side.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

use bytemuck::Zeroable;
use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::guarded::Fd;
use super::host::Host;
use super::memory::MmapBox;
use super::vm;

/// The listener blocks it, and reads it from a signalfd. Linux itself never sends it.
const BELL: Signal = Signal::SIGSTKFLT;

#[derive(Zeroable)]
struct Listener {
    process: AtomicI32,
    thread: AtomicI32,
    /// One more than the number of its timerfd, or 0.
    timer: AtomicI32,
    asleep: AtomicBool,
    rung: AtomicBool,
}

/// What the listener polls.
pub struct Bell(Fd);

impl Bell {
    /// Call it once it is readable.
    pub fn clear(&self) {
        let _ = nix::unistd::read(&self.0, &mut [0; size_of::<libc::signalfd_siginfo>()]);
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// In a forked child it is closed, until a new listener opens it.
pub struct Doorbell(MmapBox<Listener>);

impl Doorbell {
    pub fn new() -> std::io::Result<Self> {
        MmapBox::wiped_on_fork().map(Self)
    }

    /// Makes this thread the listener. It must block every signal, and wait on what this returns.
    ///
    /// A signalfd needs no descriptor on the callers' side, but every signal to the process wakes whoever
    /// polls one. So where there are `many_signals` it is a timerfd, and callers must share the
    /// listener's descriptors. Unlike a write to an eventfd, setting it cannot harm a file that has taken
    /// its number.
    pub fn open(&self, many_signals: bool, host: Host) -> nix::Result<Bell> {
        let bell: OwnedFd = if many_signals {
            let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
            // SAFETY: the descriptor is new.
            unsafe {
                OwnedFd::from_raw_fd(Errno::result(libc::timerfd_create(
                    libc::CLOCK_MONOTONIC,
                    flags,
                ))?)
            }
        } else {
            let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
            SignalFd::with_flags(&SigSet::from(BELL), flags)?.into()
        };
        let bell = host.keep(bell);
        self.0.timer.store(if many_signals { bell.as_raw_fd() + 1 } else { 0 }, SeqCst);
        self.0.process.store(nix::unistd::getpid().as_raw(), SeqCst);
        self.0.thread.store(nix::unistd::gettid().as_raw(), SeqCst);
        Ok(Bell(bell))
    }

    pub fn close(&self) {
        self.0.thread.store(0, SeqCst);
        self.0.timer.store(0, SeqCst);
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

    /// Signals again if the listener has not woken: setting the signal to `SIG_IGN` drops a pending one.
    pub fn ring_again(&self) {
        if self.0.rung.load(SeqCst) {
            self.signal();
        }
    }

    fn signal(&self) {
        if let Some(timer) = (self.0.timer.load(SeqCst) as usize).checked_sub(1) {
            let [never, long_ago] = [0, 1].map(|tv_nsec| libc::timespec { tv_sec: 0, tv_nsec });
            let time = libc::itimerspec { it_interval: never, it_value: long_ago };
            let arguments =
                [timer, libc::TFD_TIMER_ABSTIME as usize, &raw const time as usize, 0, 0, 0];
            // SAFETY: the time outlives the call.
            let _ = unsafe { vm::call(libc::SYS_timerfd_settime, arguments) };
            return;
        }
        let [process, thread] =
            [&self.0.process, &self.0.thread].map(|id| id.load(SeqCst) as usize);
        // SAFETY: the call takes only numbers. It fails if no one listens.
        let _ = unsafe { vm::call(libc::SYS_tgkill, [process, thread, BELL as usize, 0, 0, 0]) };
    }
}
