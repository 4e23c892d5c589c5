//! The `mprotect` tracker: a budget of protected pages, and the SIGSEGV handler.
//!
//! The handler only passes the address to the engine and waits. It takes no lock and needs little
//! stack, so it is safe on an alternate stack, and inside another handler.

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

const SEGV_ACCERR: i32 = 2;

/// Has the pager at `inlet` open the page at an address, and returns whether the trap was its own.
pub type Opener = fn(inlet: usize, address: usize, write: bool) -> bool;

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

#[derive(PartialEq, Eq)]
enum Touch {
    Read,
    Write,
    Fetch,
}

/// The page fault's error code tells.
#[cfg(target_arch = "x86_64")]
fn decode(context: &libc::ucontext_t) -> Touch {
    match context.uc_mcontext.gregs[libc::REG_ERR as usize] {
        code if code & 16 != 0 => Touch::Fetch,
        code if code & 2 != 0 => Touch::Write,
        _ => Touch::Read,
    }
}

/// The syndrome register tells. It is in one of the records that follow the other registers.
#[cfg(target_arch = "aarch64")]
fn decode(context: &libc::ucontext_t) -> Touch {
    const SYNDROME: u32 = 0x4553_5201;
    const INSTRUCTION_ABORT: u64 = 0x20;
    let mut record = (&raw const context.uc_mcontext.pstate as usize + 8).next_multiple_of(16);
    // SAFETY: each record begins with its kind and its size, and the last has a size of 0.
    let syndrome = unsafe {
        loop {
            match (record as *const [u32; 2]).read() {
                [SYNDROME, _] => break ((record + 8) as *const u64).read(),
                // Taking it for a write loses no bytes.
                [_, 0] => return Touch::Write,
                [_, size] => record += size as usize,
            }
        }
    };
    match (syndrome >> 26 & 0x3f, syndrome >> 6 & 1) {
        (INSTRUCTION_ABORT, _) => Touch::Fetch,
        (_, 1) => Touch::Write,
        _ => Touch::Read,
    }
}

extern "C" fn on_segv(signal: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel gives an SA_SIGINFO handler valid pointers of these types.
    let (code, address, state) =
        unsafe { ((*info).si_code, (*info).si_addr() as usize, &*context.cast()) };
    let (touch, mask) = (decode(state), state.uc_sigmask);
    let ours = code == SEGV_ACCERR && touch != Touch::Fetch;
    let inlet = super::registry::traps_for(address).filter(|_| ours).zip(OPENER.get());
    let opened = inlet.is_some_and(|(inlet, open)| open(inlet, address, touch == Touch::Write));
    Errno::set_raw(errno);
    if opened {
        return;
    }
    // SAFETY: the kernel filled in the mask.
    match previous_handler(unsafe { SigSet::from_sigset_t_unchecked(mask) }) {
        SigHandler::SigAction(handler) => handler(signal, info, context),
        SigHandler::Handler(handler) => handler(signal),
        // Only a signal that a process sent can be ignored.
        SigHandler::SigIgn if code <= 0 => {}
        // SAFETY: both calls are async-signal-safe. A page fault repeats on return, and any other
        // signal is sent again; either then ends the process.
        _ => unsafe {
            libc::signal(signal, libc::SIG_DFL);
            if code <= 0 || code == libc::SI_KERNEL {
                libc::raise(signal);
            }
        },
    }
}

/// Does what the kernel would before it called the handler that ours replaced, and returns that.
/// `mask` is the interrupted code's.
fn previous_handler(mask: SigSet) -> SigHandler {
    static SPENT: AtomicBool = AtomicBool::new(false);
    let Some(action) = PREVIOUS.get() else { return SigHandler::SigDfl };
    if action.flags().contains(SaFlags::SA_RESETHAND) && SPENT.swap(true, Relaxed) {
        return SigHandler::SigDfl;
    }
    let mut blocked = action.mask();
    if !action.flags().contains(SaFlags::SA_NODEFER) {
        blocked.add(Signal::SIGSEGV);
    }
    let _ = mask.thread_set_mask().and_then(|()| blocked.thread_block());
    action.handler()
}
