//! A stack and thread-local storage of the pager's own, for all that it does behind the gate.
//!
//! The gate is entered from inside `malloc`, `fork` and the loader, with their locks held. So it cannot
//! call `pthread_create`, which takes them. Nor can it use the calling thread's storage: libc would set
//! the program's `errno` there, act on its cancellation, and read a locale that may be paged out. So a
//! context is laid out as glibc lays out a thread, with the variables of libc and of this code alone:
//!
//! ```text
//! | guard | stack | variables | thread control block | module table |
//!                             ^ FS
//! ```

use std::arch::asm;
use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{
    AtomicU32, AtomicUsize, Ordering::AcqRel, Ordering::Relaxed, Ordering::SeqCst,
};

use nix::errno::Errno;

use super::link_map::{Object, Variables};
use super::stderr::must;
use super::{marks, stack, vm};

const PAGE: usize = 4096;
const STACK_BYTES: usize = 256 << 10;
/// More than glibc's `struct pthread`.
const CONTROL_BYTES: usize = 3584;
/// Variables further than this below the thread pointer are not at a fixed distance from it.
const FARTHEST: usize = 1 << 30;
pub const ARCH_SET_GS: usize = 0x1001;
const ARCH_SET_FS: usize = 0x1002;
const ARCH_GET_FS: usize = 0x1003;
const HWCAP2_FSGSBASE: u64 = 2;
/// Every floating-point exception is masked, whatever the program has chosen.
const USUAL_MXCSR: u32 = 0x1f80;

struct Plan {
    /// Each module's variables, and how far below the thread pointer they start.
    modules: [Option<(Variables, usize)>; 2],
    below: usize,
    above: usize,
    /// The stack protector's canary and the pointer guard, which all threads share.
    secrets: [usize; 2],
    has_fsgsbase: bool,
}

static PLAN: OnceLock<Plan> = OnceLock::new();
/// The thread pointers of contexts that no thread is using, or 0.
static SPARES: [AtomicUsize; 16] = [const { AtomicUsize::new(0) }; 16];
/// What GS points to in the pager's threads. Its first byte tells a patched call site to stand aside.
static NOT_GATED: [usize; 2] = [0; 2];

/// Call it once before the rest, on a thread of glibc's.
pub fn prepare() {
    marks::prepare();
    let (pointer, canary, guard): (usize, usize, usize);
    // SAFETY: these are fields of every thread control block.
    unsafe {
        asm!(
            "mov {}, fs:[0]", "mov {}, fs:[0x28]", "mov {}, fs:[0x30]",
            out(reg) pointer, out(reg) canary, out(reg) guard, options(nostack, readonly),
        );
    }
    let found = [Object::libc(), Object::this()].map(|object| object?.variables);
    let distance = |variables: &Variables| {
        pointer.checked_sub(variables.here).filter(|distance| *distance < FARTHEST)
    };
    let mut below = found.iter().flatten().filter_map(distance).max().unwrap_or(0);
    let modules = found.map(|variables| {
        let variables = variables?;
        // One that was loaded late is reached only through the module table, so it can go anywhere.
        let place = distance(&variables).unwrap_or_else(|| {
            below = (below + variables.len).next_multiple_of(PAGE);
            below
        });
        Some((variables, place))
    });
    let last = modules.iter().flatten().map(|(variables, _)| variables.module).max().unwrap_or(0);
    PLAN.get_or_init(|| Plan {
        modules,
        below: below.next_multiple_of(16),
        above: (CONTROL_BYTES + 16 * (last + 2)).next_multiple_of(PAGE),
        secrets: [canary, guard],
        // SAFETY: the call has no requirements.
        has_fsgsbase: unsafe { libc::getauxval(libc::AT_HWCAP2) } & HWCAP2_FSGSBASE != 0,
    });
}

fn plan() -> &'static Plan {
    PLAN.get().expect("the gate has started")
}

/// Points this thread's GS at something.
///
/// # Safety
///
/// Nothing else in the thread may depend on GS.
pub unsafe fn set_gs(address: usize) {
    // SAFETY: as required.
    unsafe {
        if plan().has_fsgsbase {
            asm!("wrgsbase {}", in(reg) address, options(nostack));
        } else {
            let _ = vm::call(libc::SYS_arch_prctl, [ARCH_SET_GS, address, 0, 0, 0, 0]);
        }
    }
}

/// Sets the thread pointer, and returns the one before.
///
/// # Safety
///
/// Code that has read the old one must not go on until it is put back.
#[inline]
pub unsafe fn swap_fs(pointer: usize) -> usize {
    let mut before = 0usize;
    // SAFETY: as required.
    unsafe {
        if plan().has_fsgsbase {
            asm!("rdfsbase {}", "wrfsbase {}", out(reg) before, in(reg) pointer, options(nostack));
        } else {
            let _ =
                vm::call(libc::SYS_arch_prctl, [ARCH_GET_FS, &raw mut before as usize, 0, 0, 0, 0]);
            let _ = vm::call(libc::SYS_arch_prctl, [ARCH_SET_FS, pointer, 0, 0, 0, 0]);
        }
    }
    before
}

/// A context, by its thread pointer.
struct Context(usize);

impl Context {
    /// How far the mapping starts below the thread pointer, and its length.
    fn extent() -> (usize, usize) {
        let below = STACK_BYTES + plan().below.next_multiple_of(PAGE);
        (below, below + plan().above)
    }

    fn map() -> nix::Result<Self> {
        let (plan, (below, len)) = (plan(), Self::extent());
        // SAFETY: the mapping is new, and all that is written lies inside it.
        unsafe {
            let start = vm::map((0, len), vm::READ_WRITE, vm::OWN, (-1, 0))?;
            let _ = vm::protect(start..start + PAGE, libc::PROT_NONE);
            let (pointer, table) =
                (start + below, (start + below + CONTROL_BYTES + 16) as *mut [usize; 2]);
            // With the last generation there can be, the loader never tries to bring the table up to date.
            table.write([usize::MAX, 0]);
            for (variables, distance) in plan.modules.iter().flatten() {
                let place = (pointer - distance) as *mut u8;
                place.copy_from_nonoverlapping(variables.image.as_ptr(), variables.image.len());
                table.add(variables.module).write([place as usize, 0]);
            }
            let [canary, guard] = plan.secrets;
            (pointer as *mut [usize; 7]).write([
                pointer,
                table as usize,
                pointer,
                1,
                0,
                canary,
                guard,
            ]);
            Ok(Self(pointer))
        }
    }

    fn take() -> nix::Result<Self> {
        let mut present = SPARES.iter().filter(|spare| spare.load(Relaxed) != 0);
        let spare = present.find_map(|spare| Some(spare.swap(0, AcqRel)).filter(|at| *at != 0));
        spare.map_or_else(Self::map, |pointer| Ok(Self(pointer)))
    }

    fn stack_top(&self) -> usize {
        self.0 - plan().below
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        let keeps =
            |spare: &AtomicUsize| spare.compare_exchange(0, self.0, AcqRel, Relaxed).is_ok();
        if !SPARES.iter().any(keeps) {
            let (below, len) = Self::extent();
            // SAFETY: no thread is in it.
            let _ = unsafe { vm::unmap(self.0 - below, len) };
        }
    }
}

/// Runs `work` in a context. No handler of the program's may run meanwhile.
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn inside<T>(work: impl FnOnce() -> T) -> T {
        marks::mark_behind_gate();
        work()
    }

    let context = must(Context::take(), "map a stack for the pager");
    let mut controls = [USUAL_MXCSR, 0];
    // SAFETY: the context is this thread's alone, and the thread's own state is put back.
    unsafe {
        asm!("stmxcsr [{0} + 4]", "ldmxcsr [{0}]", in(reg) &raw mut controls, options(nostack));
        let before = swap_fs(context.0);
        let result = stack::run_on(context.stack_top(), || inside(work));
        swap_fs(before);
        asm!("ldmxcsr [{} + 4]", in(reg) &raw const controls, options(nostack));
        result
    }
}

/// A thread in a context, which glibc knows nothing of. It must be joined or forgotten.
pub struct Thread {
    context: Context,
    /// The kernel clears it when the thread has ended.
    running: Box<AtomicU32>,
}

impl Thread {
    /// Starts `begin(argument)`. Every signal must be blocked, so that they are in the new thread.
    pub fn spawn(
        begin: extern "C" fn(*mut c_void) -> *mut c_void,
        argument: *mut c_void,
    ) -> nix::Result<Self> {
        use libc::*;

        extern "C" fn enter(
            begin: extern "C" fn(*mut c_void) -> *mut c_void,
            argument: *mut c_void,
        ) {
            // SAFETY: the thread is new.
            unsafe { set_gs(NOT_GATED.as_ptr() as usize) };
            begin(argument);
        }

        let (context, running) = (Context::take()?, Box::new(AtomicU32::new(1)));
        let shared =
            CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;
        let result: isize;
        // SAFETY: the context is the new thread's alone until it has ended. That thread never leaves
        // this block.
        unsafe {
            asm!(
                "syscall", "test rax, rax", "jnz 2f",
                "xor ebp, ebp", "mov rdi, r12", "mov rsi, r13", "call {enter}",
                "mov eax, {exit}", "xor edi, edi", "syscall",
                "2:",
                enter = sym enter, exit = const SYS_exit,
                inlateout("rax") SYS_clone => result,
                in("rdi") (shared | CLONE_SETTLS | CLONE_CHILD_CLEARTID) as usize,
                in("rsi") context.stack_top(), in("rdx") 0usize, in("r10") running.as_ptr(),
                in("r8") context.0, in("r12") begin, in("r13") argument,
                lateout("rcx") _, lateout("r11") _, options(nostack),
            );
        }
        if result < 0 {
            Err(Errno::from_raw(-result as i32))
        } else {
            Ok(Self { context, running })
        }
    }

    pub fn join(self) {
        while self.running.load(SeqCst) != 0 {
            let wait = [self.running.as_ptr() as usize, libc::FUTEX_WAIT as usize, 1, 0, 0, 0];
            // SAFETY: the word outlives the call. The kernel's wake-up is not a private one.
            let _ = unsafe { vm::call(libc::SYS_futex, wait) };
        }
        drop(self.context);
    }
}
