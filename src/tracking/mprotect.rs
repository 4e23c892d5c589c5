//! The `mprotect` tracker: a budget of protected pages, and the SIGSEGV handler.
//!
//! The handler only passes the address to the engine and waits. It takes no lock and needs little
//! stack, so it is safe on an alternate stack, and inside another handler.

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

const SEGV_ACCERR: i32 = 2;

/// Has the pager at `inlet` open the page at an address, and returns whether the trap was its own.
/// The last argument says whether it was a write, where the processor's report is decoded.
pub type Opener = fn(inlet: usize, address: usize, write: Option<bool>) -> bool;

static OPENER: OnceLock<Opener> = OnceLock::new();
static PREVIOUS: OnceLock<SigAction> = OnceLock::new();
/// Protected pages, in every pager of the process.
static PROTECTED: AtomicUsize = AtomicUsize::new(0);

/// One pager's end of the tracker.
pub struct Guards {
    /// A protected page can split one mapping into three. This leaves half of
    /// `vm.max_map_count` to the program.
    budget: usize,
}

impl Guards {
    pub fn new(opener: Opener) -> Self {
        OPENER.get_or_init(|| opener);
        PREVIOUS.get_or_init(|| {
            let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
            // With every signal blocked, no other handler can touch a protected page inside ours.
            let ours = SigAction::new(SigHandler::SigAction(on_segv), flags, SigSet::all());
            // SAFETY: the handler makes only async-signal-safe calls.
            unsafe { sigaction(Signal::SIGSEGV, &ours) }.expect("SIGSEGV can be caught")
        });
        let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
        let limit: usize = limit.and_then(|text| text.trim().parse().ok()).unwrap_or(65_530);
        Self { budget: limit / 4 }
    }

    /// Takes pages from the budget, if it has that many.
    pub fn reserve(&self, pages: usize) -> bool {
        let within = |used: usize| Some(used + pages).filter(|total| *total <= self.budget);
        PROTECTED.fetch_update(Relaxed, Relaxed, within).is_ok()
    }

    /// The program has fewer mappings to spare than was thought: ask for half as many.
    pub fn back_off(&mut self) {
        self.budget = self.budget.min(PROTECTED.load(Relaxed)) / 2;
    }

    pub fn release(&self, pages: usize) {
        PROTECTED.fetch_sub(pages, Relaxed);
    }
}

/// Whether the access was a write, and whether it was an instruction fetch.
#[cfg(target_arch = "x86_64")]
fn decode(context: &libc::ucontext_t) -> (bool, bool) {
    let code = context.uc_mcontext.gregs[libc::REG_ERR as usize];
    (code & 2 != 0, code & 16 != 0)
}

#[cfg(not(target_arch = "x86_64"))]
fn decode(_: &libc::ucontext_t) -> (bool, bool) {
    (false, false)
}

extern "C" fn on_segv(signal: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    let errno = Errno::last();
    // SAFETY: the kernel gives an SA_SIGINFO handler valid pointers of these types.
    let (code, address, (write, fetch)) =
        unsafe { ((*info).si_code, (*info).si_addr() as usize, decode(&*context.cast())) };
    let inlet = super::registry::traps_for(address).filter(|_| code == SEGV_ACCERR && !fetch);
    let write = cfg!(target_arch = "x86_64").then_some(write);
    if !inlet.zip(OPENER.get()).is_some_and(|(inlet, open)| open(inlet, address, write)) {
        // The handler we replaced runs with the mask it would have had.
        // SAFETY: as above.
        let mask = unsafe {
            SigSet::from_sigset_t_unchecked((*context.cast::<libc::ucontext_t>()).uc_sigmask)
        };
        let previous = PREVIOUS.get();
        let _ = mask.thread_set_mask();
        let _ = previous.map(|action| action.mask().thread_block());
        match previous.map(SigAction::handler) {
            Some(SigHandler::SigAction(handler)) => handler(signal, info, context),
            Some(SigHandler::Handler(handler)) => handler(signal),
            // SAFETY: both calls are async-signal-safe. A real fault repeats on return, and a
            // signal that was sent is sent again; either then ends the process.
            _ => unsafe {
                libc::signal(signal, libc::SIG_DFL);
                if code <= 0 {
                    libc::raise(signal);
                }
            },
        }
    }
    errno.set();
}
