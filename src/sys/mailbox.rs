//! Runs closures on another thread, with no allocation, lock, descriptor or thread-local storage on
//! the caller's side. So it works inside `malloc` and signal handlers, and after the program has
//! closed every descriptor. Closures and results travel by value: the caller's stack may be paged.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering::SeqCst};

use bytemuck::Zeroable;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::memory::Plot;
use super::thread::{sleep_on, wake_all};

/// Wakes the server, which blocks it and reads it from a signalfd. Linux itself never sends it.
const BELL: Signal = Signal::SIGSTKFLT;
const SPINS: usize = 1000;
const WAITING: u32 = 0;
const SLEEPING: u32 = 1;
const DONE: u32 = 2;

type Cargo = [u64; 24];
type Opener = unsafe fn(*mut Cargo, *mut ());

struct Letter {
    state: AtomicU32,
    open: UnsafeCell<Option<Opener>>,
    cargo: UnsafeCell<Cargo>,
}

/// All zeros in a forked child, until a new server opens it.
struct Rack {
    process: AtomicI32,
    server: AtomicI32,
    asleep: AtomicBool,
    /// A bit for each letter.
    taken: AtomicU64,
    posted: AtomicU64,
    letters: [Letter; u64::BITS as usize],
}

// SAFETY: every field is valid as zeros.
unsafe impl Zeroable for Rack {}
// SAFETY: a letter's cells belong to its taker, except from its posting until it is done.
unsafe impl Sync for Rack {}

/// Closures for the one thread that owns a `C`.
pub struct Mailbox<C>(Plot<Rack>, PhantomData<fn(&mut C)>);

/// A posted closure, whose result is a `T`.
pub struct Ticket<T>(usize, PhantomData<T>);

/// # Safety
///
/// `cargo` must hold an `F`, and `context` point to a `C` that nothing else uses.
unsafe fn open<C, T, F: FnOnce(&mut C) -> T>(cargo: *mut Cargo, context: *mut ()) {
    // SAFETY: as required; `post` checks that a `T` fits.
    unsafe { cargo.cast::<T>().write(cargo.cast::<F>().read()(&mut *context.cast())) }
}

impl<C> Mailbox<C> {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self(Plot::wiped_on_fork()?, PhantomData))
    }

    /// Makes this thread the server. It must block every signal, and wait on what this returns.
    pub fn open(&self) -> nix::Result<SignalFd> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let bell = SignalFd::with_flags(&SigSet::from(BELL), flags)?;
        self.0.process.store(nix::unistd::getpid().as_raw(), SeqCst);
        self.0.server.store(nix::unistd::gettid().as_raw(), SeqCst);
        Ok(bell)
    }

    /// Undoes [`open`](Self::open).
    pub fn close(&self) {
        self.0.server.store(0, SeqCst);
    }

    /// Whether a thread of this process serves it.
    pub fn is_open(&self) -> bool {
        self.0.server.load(SeqCst) != 0
    }

    /// The server must look for work once more between setting this and sleeping.
    pub fn set_asleep(&self, asleep: bool) {
        self.0.asleep.store(asleep, SeqCst);
    }

    /// Wakes the server, if it sleeps.
    pub fn ring(&self) {
        if self.0.asleep.swap(false, SeqCst) {
            let [process, server] =
                [&self.0.process, &self.0.server].map(|id| id.load(SeqCst) as usize);
            // SAFETY: the call takes only numbers.
            let _ = unsafe {
                super::vm::call(libc::SYS_tgkill, [process, server, BELL as usize, 0, 0, 0])
            };
        }
    }

    /// Rings again for mail that is still there. A program that ignores the signal drops any pending.
    pub fn insist(&self) {
        if self.has_mail() {
            self.set_asleep(true);
            self.ring();
        }
    }

    pub fn has_mail(&self) -> bool {
        self.0.posted.load(SeqCst) != 0
    }

    /// Runs what has been posted.
    pub fn serve(&self, context: &mut C) {
        let mut posted = self.0.posted.swap(0, SeqCst);
        while posted != 0 {
            let letter = &self.0.letters[posted.trailing_zeros() as usize];
            posted &= posted - 1;
            // SAFETY: `post` filled the letter with a closure and the function that matches it.
            unsafe {
                let open = (*letter.open.get()).expect("a posted letter is filled");
                open(letter.cargo.get(), std::ptr::from_mut(context).cast());
            }
            if letter.state.swap(DONE, SeqCst) == SLEEPING {
                wake_all(&letter.state);
            }
        }
    }

    /// Sends `work` to the server. The ticket must be collected.
    pub fn post<T: Send, F: FnOnce(&mut C) -> T + Send + 'static>(&self, work: F) -> Ticket<T> {
        const {
            assert!(size_of::<F>() <= size_of::<Cargo>() && align_of::<F>() <= align_of::<Cargo>());
            assert!(size_of::<T>() <= size_of::<Cargo>() && align_of::<T>() <= align_of::<Cargo>());
        }
        let take = |taken: u64| taken.checked_add(1).map(|next| taken | next);
        let index = loop {
            match self.0.taken.fetch_update(SeqCst, SeqCst, take) {
                Ok(before) => break before.trailing_ones() as usize,
                Err(_) => std::thread::yield_now(),
            }
        };
        let letter = &self.0.letters[index];
        letter.state.store(WAITING, SeqCst);
        // SAFETY: the letter is this thread's, and the closure fits.
        unsafe {
            letter.cargo.get().cast::<F>().write(work);
            *letter.open.get() = Some(open::<C, T, F>);
        }
        self.0.posted.fetch_or(1 << index, SeqCst);
        self.ring();
        Ticket(index, PhantomData)
    }

    /// Waits for the result of something posted here.
    pub fn collect<T>(&self, Ticket(index, _): Ticket<T>) -> T {
        let letter = &self.0.letters[index];
        for _ in (0..SPINS).take_while(|_| letter.state.load(SeqCst) != DONE) {
            std::hint::spin_loop();
        }
        while letter.state.compare_exchange(WAITING, SLEEPING, SeqCst, SeqCst) != Err(DONE) {
            sleep_on(&letter.state, SLEEPING);
            self.insist();
        }
        // SAFETY: the server has left a `T` there, and is done with the letter.
        let result = unsafe { letter.cargo.get().cast::<T>().read() };
        self.0.taken.fetch_and(!(1 << index), SeqCst);
        result
    }

    /// Runs `work` on the server, and waits for its result.
    pub fn call<T: Send>(&self, work: impl FnOnce(&mut C) -> T + Send + 'static) -> T {
        self.collect(self.post(work))
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;
    use std::sync::Arc;

    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;

    #[test]
    fn more_callers_than_letters_each_get_their_own_answer_from_a_sleeping_server() {
        let mailbox = Arc::new(Mailbox::<u64>::new().unwrap());
        let theirs = mailbox.clone();
        let server = crate::sys::spawn("server", move || {
            let (bell, mut served) = (theirs.open().unwrap(), 0);
            while served < 100 * 200 {
                theirs.set_asleep(true);
                if !theirs.has_mail() {
                    let ready =
                        poll(&mut [PollFd::new(bell.as_fd(), PollFlags::POLLIN)], 60_000u16);
                    assert_eq!(ready, Ok(1), "a wake-up was lost");
                    let _ = bell.read_signal();
                }
                theirs.set_asleep(false);
                theirs.serve(&mut served);
            }
        });
        std::thread::scope(|scope| {
            for caller in 0..100u64 {
                let mailbox = &mailbox;
                scope.spawn(move || {
                    for round in 0..200 {
                        let answer = mailbox.call(move |served| {
                            *served += 1;
                            caller * 1000 + round
                        });
                        assert_eq!(answer, caller * 1000 + round);
                    }
                });
            }
        });
        server.unwrap().join();
    }
}
