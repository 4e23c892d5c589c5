//! The `mprotect` tracker: a budget of protected pages, and the SIGSEGV handler.
//!
//! The handler only passes the address down a pipe and waits. It takes no lock and needs little
//! stack, so it is safe on an alternate stack, and inside another handler.

use std::ffi::c_void;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

const SEGV_ACCERR: i32 = 2;
const SPINS: usize = 2000;
const WAITING: u32 = 0;
const SLEEPING: u32 = 1;
const SERVED: u32 = 2;

static PREVIOUS: OnceLock<SigAction> = OnceLock::new();
/// Protected pages, in every pager of the process.
static PROTECTED: AtomicUsize = AtomicUsize::new(0);

/// A thread that waits in the handler.
pub struct Trap {
    pub address: usize,
    /// `None` where the processor's report is not decoded.
    pub write: Option<bool>,
    flag: usize,
}

impl Trap {
    /// Lets the thread try its access again.
    pub fn resume(self) {
        // SAFETY: the thread keeps its flag alive until it sees this store. The wake-up after it
        // uses only the address, and a stray one is harmless to any futex.
        unsafe {
            if (*(self.flag as *const AtomicU32)).swap(SERVED, SeqCst) == SLEEPING {
                libc::syscall(
                    libc::SYS_futex,
                    self.flag,
                    libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG,
                    1,
                );
            }
        }
    }
}

/// One pager's end of the tracker.
pub struct Guards {
    read: OwnedFd,
    write: OwnedFd,
    /// A protected page can split one mapping into three. This leaves half of
    /// `vm.max_map_count` to the program.
    budget: usize,
}

impl Guards {
    pub fn new() -> nix::Result<Self> {
        let (read, write) = nix::unistd::pipe2(OFlag::O_CLOEXEC)?;
        fcntl(&read, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        PREVIOUS.get_or_init(|| {
            let flags = SaFlags::SA_SIGINFO | SaFlags::SA_ONSTACK;
            // With every signal blocked, no other handler can touch a protected page inside ours.
            let ours = SigAction::new(SigHandler::SigAction(on_segv), flags, SigSet::all());
            // SAFETY: the handler makes only async-signal-safe calls.
            unsafe { sigaction(Signal::SIGSEGV, &ours) }.expect("SIGSEGV can be caught")
        });
        let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
        let limit: usize = limit.and_then(|text| text.trim().parse().ok()).unwrap_or(65_530);
        Ok(Self { read, write, budget: limit / 4 })
    }

    /// Where the handler sends this pager's traps.
    pub fn inlet(&self) -> RawFd {
        self.write.as_raw_fd()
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

    /// The traps that are waiting to be read.
    pub fn traps(&self) -> Vec<Trap> {
        let mut records = [[0usize; 3]; 32];
        let bytes =
            nix::unistd::read(&self.read, bytemuck::cast_slice_mut(&mut records)).unwrap_or(0);
        let records = records[..bytes / size_of::<[usize; 3]>()].iter();
        let decoded = cfg!(target_arch = "x86_64");
        records
            .map(|&[address, write, flag]| Trap {
                address,
                write: decoded.then_some(write != 0),
                flag,
            })
            .collect()
    }
}

impl AsFd for Guards {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.read.as_fd()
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

/// Has the pager open the page. Returns false if the pager cannot be reached.
fn ask(inlet: RawFd, address: usize, write: bool) -> bool {
    let flag = AtomicU32::new(WAITING);
    let record = [address, usize::from(write), flag.as_ptr() as usize];
    // SAFETY: the record is readable. A pipe takes so few bytes whole.
    if unsafe { libc::write(inlet, record.as_ptr().cast(), size_of_val(&record)) } < 0 {
        return false;
    }
    for _ in 0..SPINS {
        if flag.load(SeqCst) == SERVED {
            return true;
        }
        std::hint::spin_loop();
    }
    while flag.compare_exchange(WAITING, SLEEPING, SeqCst, SeqCst) != Err(SERVED) {
        let wait = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the flag outlives the call, and there is no time-out to read.
        unsafe { libc::syscall(libc::SYS_futex, flag.as_ptr(), wait, SLEEPING, 0usize) };
    }
    true
}

extern "C" fn on_segv(signal: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
    let errno = Errno::last();
    // SAFETY: the kernel gives an SA_SIGINFO handler valid pointers of these types.
    let (code, address, (write, fetch)) =
        unsafe { ((*info).si_code, (*info).si_addr() as usize, decode(&*context.cast())) };
    let inlet = super::registry::traps_for(address).filter(|_| code == SEGV_ACCERR && !fetch);
    if !inlet.is_some_and(|inlet| ask(inlet, address, write)) {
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
