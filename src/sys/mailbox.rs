//! Runs closures on another thread, with no allocation, lock, descriptor or thread-local storage on
//! the caller's side. So it works inside `malloc` and signal handlers, and after the program has
//! closed every descriptor. Closures and results travel by value: the caller's stack may be paged.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use bytemuck::Zeroable;

use super::doorbell::Doorbell;
use super::futex::{sleep_on, wake_all};
use super::memory::MmapBox;

const SPINS: usize = 1000;
const WAITING: u32 = 0;
const SLEEPING: u32 = 1;
const DONE: u32 = 2;

type Payload = [u64; 24];
type Runner = unsafe fn(*mut Payload, *mut ());

struct Message {
    state: AtomicU32,
    run: UnsafeCell<Option<Runner>>,
    payload: UnsafeCell<Payload>,
}

/// All zeros in a forked child.
struct Slots {
    /// A bit for each message.
    taken: AtomicU64,
    posted: AtomicU64,
    messages: [Message; u64::BITS as usize],
}

// SAFETY: every field is valid as zeros.
unsafe impl Zeroable for Slots {}
// SAFETY: a message's cells belong to its taker, except from its posting until it is done.
unsafe impl Sync for Slots {}

/// Closures for the one thread that owns a `C`.
pub struct Mailbox<C>(MmapBox<Slots>, Arc<Doorbell>, PhantomData<fn(&mut C)>);

/// A posted closure, whose result is a `T`.
pub struct Receipt<T>(usize, PhantomData<T>);

/// # Safety
///
/// `payload` must hold an `F`, and `context` point to a `C` that nothing else uses.
unsafe fn run<C, T, F: FnOnce(&mut C) -> T>(payload: *mut Payload, context: *mut ()) {
    // SAFETY: as required; `post` checks that a `T` fits.
    unsafe { payload.cast::<T>().write(payload.cast::<F>().read()(&mut *context.cast())) }
}

impl<C> Mailbox<C> {
    /// The server is whoever listens to the doorbell.
    pub fn new(doorbell: Arc<Doorbell>) -> std::io::Result<Self> {
        Ok(Self(MmapBox::wiped_on_fork()?, doorbell, PhantomData))
    }

    pub fn doorbell(&self) -> &Arc<Doorbell> {
        &self.1
    }

    /// Wakes the server again if messages are still waiting.
    pub fn ring_again(&self) {
        if self.has_mail() {
            self.1.ring_again();
        }
    }

    pub fn has_mail(&self) -> bool {
        self.0.posted.load(SeqCst) != 0
    }

    /// Runs what has been posted.
    pub fn serve(&self, context: &mut C) {
        let mut posted = self.0.posted.swap(0, SeqCst);
        while posted != 0 {
            let message = &self.0.messages[posted.trailing_zeros() as usize];
            posted &= posted - 1;
            // SAFETY: `post` filled the message with a closure and the function that matches it.
            unsafe {
                let run = (*message.run.get()).expect("a posted message is filled");
                run(message.payload.get(), std::ptr::from_mut(context).cast());
            }
            if message.state.swap(DONE, SeqCst) == SLEEPING {
                wake_all(&message.state);
            }
        }
    }

    /// Sends `work` to the server. The receipt must be collected.
    pub fn post<T: Send, F: FnOnce(&mut C) -> T + Send + 'static>(&self, work: F) -> Receipt<T> {
        const {
            assert!(
                size_of::<F>() <= size_of::<Payload>() && align_of::<F>() <= align_of::<Payload>()
            );
            assert!(
                size_of::<T>() <= size_of::<Payload>() && align_of::<T>() <= align_of::<Payload>()
            );
        }
        let take = |taken: u64| taken.checked_add(1).map(|next| taken | next);
        let index = loop {
            match self.0.taken.fetch_update(SeqCst, SeqCst, take) {
                Ok(before) => break before.trailing_ones() as usize,
                Err(_) => std::thread::yield_now(),
            }
        };
        let message = &self.0.messages[index];
        message.state.store(WAITING, SeqCst);
        // SAFETY: the message is this thread's, and the closure fits.
        unsafe {
            message.payload.get().cast::<F>().write(work);
            *message.run.get() = Some(run::<C, T, F>);
        }
        self.0.posted.fetch_or(1 << index, SeqCst);
        self.1.ring();
        Receipt(index, PhantomData)
    }

    /// Waits for the result of something posted here.
    pub fn collect<T>(&self, Receipt(index, _): Receipt<T>) -> T {
        let message = &self.0.messages[index];
        for _ in (0..SPINS).take_while(|_| message.state.load(SeqCst) != DONE) {
            std::hint::spin_loop();
        }
        while message.state.compare_exchange(WAITING, SLEEPING, SeqCst, SeqCst) != Err(DONE) {
            sleep_on(&message.state, SLEEPING);
            self.ring_again();
        }
        // SAFETY: the server has left a `T` there, and is done with the message.
        let result = unsafe { message.payload.get().cast::<T>().read() };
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

    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;

    #[test]
    fn more_callers_than_messages_each_get_their_own_answer_from_a_sleeping_server() {
        let mailbox = Arc::new(Mailbox::<u64>::new(Doorbell::new().unwrap().into()).unwrap());
        let theirs = mailbox.clone();
        let server = crate::sys::thread::spawn("server", move || {
            let (bell, mut served) =
                (theirs.doorbell().open(false, crate::sys::host::Host::Library).unwrap(), 0);
            while served < 100 * 200 {
                theirs.doorbell().set_asleep(true);
                if !theirs.has_mail() {
                    let ready =
                        poll(&mut [PollFd::new(bell.as_fd(), PollFlags::POLLIN)], 60_000u16);
                    assert_eq!(ready, Ok(1), "a wake-up was lost");
                    bell.clear();
                }
                theirs.doorbell().set_asleep(false);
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
