//! Catches SIGSEGV and SIGBUS, and passes those that are not the pager's to the handler that was there.

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use super::guards;

pub const SEGV_MAPERR: i32 = 1;
/// `mprotect` causes it. `BUS_ADRERR`, which userfaultfd causes, has the same number.
pub const SEGV_ACCERR: i32 = 2;

/// Whether a pager can cause a signal with this `si_code`.
pub fn is_paging_code(signal: i32, code: i32) -> bool {
    code == SEGV_ACCERR || ((signal, code) == (libc::SIGSEGV, SEGV_MAPERR) && guards::are_in_use())
}

/// Is given the signal, the address of a fault, and whether it was a write. Returns whether that was the pager's.
pub type Claim = fn(i32, usize, bool) -> bool;

struct Chain {
    previous: OnceLock<SigAction>,
    /// Whether a handler that was to run only once has run.
    spent: AtomicBool,
}

static CLAIM: OnceLock<Claim> = OnceLock::new();
static CHAINS: [Chain; 2] =
    [const { Chain { previous: OnceLock::new(), spent: AtomicBool::new(false) } }; 2];

fn chain(signal: i32) -> &'static Chain {
    &CHAINS[usize::from(signal == libc::SIGBUS)]
}

/// `signal` is one of the two, and `claim` is always the same.
pub fn catch(signal: Signal, claim: Claim) {
    CLAIM.get_or_init(|| claim);
    chain(signal as i32).previous.get_or_init(|| {
        let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
        // With every signal blocked, no other handler can touch a page inside ours.
        let ours = SigAction::new(SigHandler::SigAction(on_signal), flags, SigSet::all());
        // SAFETY: the handler makes only async-signal-safe calls.
        unsafe { sigaction(signal, &ours) }.expect("the signal can be caught")
    });
}

/// Lets one of the pager's threads, which block every signal, touch a region.
pub fn allow_faults() {
    let _ = (Signal::SIGSEGV | Signal::SIGBUS).thread_unblock();
}

#[derive(PartialEq, Eq)]
pub enum Touch {
    Read,
    Write,
    Fetch,
}

/// The page fault's error code tells.
#[cfg(target_arch = "x86_64")]
pub fn decode(context: &libc::ucontext_t) -> Touch {
    match context.uc_mcontext.gregs[libc::REG_ERR as usize] {
        code if code & 16 != 0 => Touch::Fetch,
        code if code & 2 != 0 => Touch::Write,
        _ => Touch::Read,
    }
}

/// The syndrome register tells. It is in one of the records that follow the other registers.
#[cfg(target_arch = "aarch64")]
pub fn decode(context: &libc::ucontext_t) -> Touch {
    const SYNDROME: u32 = 0x4553_5201;
    const INSTRUCTION_ABORT: u64 = 0x20;
    const WRITE: u64 = 1 << 6;
    const CACHE_MAINTENANCE: u64 = 1 << 8;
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
    // Cleaning a cache line counts as a write there, though it needs only the right to read.
    match (syndrome >> 26 & 0x3f, syndrome & (WRITE | CACHE_MAINTENANCE)) {
        (INSTRUCTION_ABORT, _) => Touch::Fetch,
        (_, WRITE) => Touch::Write,
        _ => Touch::Read,
    }
}

extern "C" fn on_signal(signal: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel gives an SA_SIGINFO handler valid pointers of these types.
    let (code, address, state) =
        unsafe { ((*info).si_code, (*info).si_addr() as usize, &*context.cast()) };
    let (touch, mask) = (decode(state), state.uc_sigmask);
    let possible = is_paging_code(signal, code) && touch != Touch::Fetch;
    let ours =
        possible && CLAIM.get().is_some_and(|claim| claim(signal, address, touch == Touch::Write));
    Errno::set_raw(errno);
    if ours {
        return;
    }
    // SAFETY: the kernel filled in the mask.
    match previous_handler(signal, unsafe { SigSet::from_sigset_t_unchecked(mask) }) {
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
fn previous_handler(signal: i32, mask: SigSet) -> SigHandler {
    let Some(action) = chain(signal).previous.get() else { return SigHandler::SigDfl };
    if action.flags().contains(SaFlags::SA_RESETHAND) && chain(signal).spent.swap(true, Relaxed) {
        return SigHandler::SigDfl;
    }
    let mut blocked = action.mask();
    if !action.flags().contains(SaFlags::SA_NODEFER) {
        blocked.extend(Signal::try_from(signal));
    }
    let _ = mask.thread_set_mask().and_then(|()| blocked.thread_block());
    action.handler()
}
