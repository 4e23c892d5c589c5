//! A *context* is a stack and thread-local storage of the pager's own, for all that it does behind the gate.
//!
//! The gate is entered from inside `malloc`, `fork` and the loader, with their locks held. So it cannot
//! call `pthread_create`, which takes them. Nor can it use the calling thread's storage. That may be
//! Go's or musl's, and glibc would set the program's `errno` there, and act on its cancellation.
//!
//! ```text
//! | guard | stack | thread-local storage |
//! ```

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use super::arch::{self, AltStack, SMALLEST_PAGE, SigAction, Sysno, TlsLayout, page_size};
use super::kernel::{change_mask, set_signal_stack, signal_stack, swap_action};
use super::signals::set::bit;
use crate::sys::spares::Spares;
use crate::sys::thread::{Begin, Join, Spawner};
use crate::sys::{marks, vm};

const STACK_BYTES: usize = 256 << 10;

pub struct Contexts {
    layout: OnceLock<TlsLayout>,
    /// By their thread pointers.
    spares: Spares<16>,
    /// Whether the calls of the libc that they share with the program may raise SIGSEGV.
    expects_traps: AtomicBool,
}

/// While it lives, the thread can take SIGSEGV, even if it has come from the handler of a signal.
struct TrapsAllowed {
    was_blocked: bool,
    whole_stack: Option<AltStack>,
}

impl TrapsAllowed {
    /// `outer` is on the stack that the thread has left for a context.
    fn new(outer: usize) -> Self {
        // The kernel would take the signal stack for unused, and start a new frame at its top.
        let whole_stack = Some(signal_stack()).filter(|stack| stack.contains(outer));
        if let Some(stack) = whole_stack {
            let len = (outer - stack.start).saturating_sub(SMALLEST_PAGE);
            // SAFETY: it is part of the gate's.
            let _ = unsafe { set_signal_stack(&AltStack { len, ..stack }) };
        }
        let before = change_mask(libc::SIG_UNBLOCK, bit(libc::SIGSEGV));
        Self { was_blocked: before & bit(libc::SIGSEGV) != 0, whole_stack }
    }
}

impl Drop for TrapsAllowed {
    fn drop(&mut self) {
        if self.was_blocked {
            change_mask(libc::SIG_BLOCK, bit(libc::SIGSEGV));
        }
        // SAFETY: it is the one that the thread had.
        self.whole_stack.inspect(|stack| _ = unsafe { set_signal_stack(stack) });
    }
}

struct Context<'a> {
    thread_pointer: usize,
    pool: &'a Contexts,
}

impl Contexts {
    pub const fn new() -> Self {
        Self {
            layout: OnceLock::new(),
            spares: Spares::new(),
            expects_traps: AtomicBool::new(false),
        }
    }

    /// Call it before the rest, on a thread of the program's.
    pub fn prepare(&self) {
        arch::probe_processor();
        self.layout.get_or_init(TlsLayout::find);
    }

    /// The library of a run has a libc of its own, which is never rewritten.
    pub fn expect_traps(&self, expects: bool) {
        self.expects_traps.store(expects && !cfg!(standalone), SeqCst);
    }

    #[inline]
    fn expects_traps(&self) -> bool {
        !cfg!(standalone) && self.expects_traps.load(SeqCst)
    }

    fn layout(&self) -> &TlsLayout {
        self.layout.get().expect("the gate has started")
    }

    /// How far a context's mapping starts below its thread pointer, and its length.
    fn extent(&self) -> (usize, usize) {
        let below = STACK_BYTES + self.layout().below.next_multiple_of(page_size());
        (below, below + self.layout().above)
    }

    fn map(&self) -> nix::Result<usize> {
        let (below, len) = self.extent();
        // SAFETY: the mapping is new, and all that is written lies inside it.
        unsafe {
            let start = vm::map((0, len), vm::READ_WRITE, vm::OWN, (-1, 0))?;
            let _ = vm::protect(start..start + page_size(), libc::PROT_NONE);
            self.layout().initialise(start + below);
            Ok(start + below)
        }
    }

    fn take(&self) -> nix::Result<Context<'_>> {
        let thread_pointer = self.spares.take().map_or_else(|| self.map(), Ok)?;
        Ok(Context { thread_pointer, pool: self })
    }

    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        /// The compiler must not work out where a thread-local variable is before the switch.
        #[inline(never)]
        fn inside<T>(work: impl FnOnce() -> T) -> T {
            marks::mark_context();
            work()
        }

        let context = self.take().unwrap_or_else(|_| die_for_lack_of_a_stack());
        let outer = &raw const context as usize;
        let work = || {
            let _allowed = self.expects_traps().then(|| TrapsAllowed::new(outer));
            inside(work)
        };
        // SAFETY: the context is this thread's alone.
        unsafe { self.layout().run_with(context.thread_pointer, work) }
    }
}

/// The usual way to say so needs a context.
fn die_for_lack_of_a_stack() -> ! {
    let text = "pagecap: cannot map a stack for the pager; raise ulimit -v, or vm.max_map_count\n";
    // SAFETY: the text has that length.
    unsafe { arch::own_call(Sysno::write, [2, text.as_ptr() as usize, text.len()]) };
    let _ = swap_action(libc::SIGABRT, Some(&SigAction::DEFAULT));
    change_mask(libc::SIG_UNBLOCK, bit(libc::SIGSEGV));
    std::process::abort()
}

impl Drop for Context<'_> {
    fn drop(&mut self) {
        if !self.pool.spares.keep(self.thread_pointer) {
            let (below, len) = self.pool.extent();
            // SAFETY: no thread is in it.
            let _ = unsafe { vm::unmap(self.thread_pointer - below, len) };
        }
    }
}

/// Each thread gets a context, and no libc knows of it.
impl Spawner for Contexts {
    unsafe fn spawn(&'static self, begin: Begin, argument: *mut c_void) -> nix::Result<Join> {
        let (context, running, argument) =
            (self.take()?, Box::new(AtomicU32::new(1)), argument as usize);
        let work = Box::new(move || {
            if self.expects_traps() {
                change_mask(libc::SIG_UNBLOCK, bit(libc::SIGSEGV));
            }
            begin(argument as *mut c_void);
        });
        // SAFETY: as required. All three are kept until the thread has ended.
        unsafe { arch::start_thread((self.layout(), context.thread_pointer), &running, &*work) }?;
        Ok(Box::new(move || {
            while running.load(SeqCst) != 0 {
                let wait = [running.as_ptr() as usize, libc::FUTEX_WAIT as usize, 1];
                // SAFETY: the word outlives the call. The kernel's wake-up is not a private one.
                unsafe { arch::own_call(Sysno::futex, wait) };
            }
            drop((context, work));
        }))
    }
}
