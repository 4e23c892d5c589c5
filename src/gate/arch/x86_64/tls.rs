//! Thread-local storage for a thread that glibc has not made, laid out as glibc would, with the variables
//! of libc and of this code alone:
//!
//! ```text
//! | variables | thread control block | module table |
//!             ^ FS
//! ```

use std::arch::asm;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use nix::errno::Errno;

use super::numbers::Sysno;
use super::{ARCH_GET_FS, ARCH_SET_FS, ARCH_SET_GS, PAGE_SIZE};
use crate::sys::link_map::{Object, Variables};
use crate::sys::thread::Begin;
use crate::sys::{stack, vm};

/// More than glibc's `struct pthread`.
const CONTROL_BYTES: usize = 3584;
/// Variables further than this below the thread pointer are not at a fixed distance from it.
const FARTHEST: usize = 1 << 30;
const HWCAP2_FSGSBASE: u64 = 2;
/// Every floating-point exception is masked, whatever the program has chosen.
const USUAL_MXCSR: u32 = 0x1f80;

/// Whether FS and GS can be set without a system call.
static HAS_FSGSBASE: AtomicBool = AtomicBool::new(false);

pub struct TlsLayout {
    /// Each module's variables, and how far below the thread pointer they start.
    modules: [Option<(Variables, usize)>; 2],
    /// The bytes that it takes on each side of the thread pointer.
    pub below: usize,
    pub above: usize,
    /// The stack protector's canary and the pointer guard, which all threads share.
    secrets: [usize; 2],
}

impl TlsLayout {
    /// Call it on a thread of glibc's.
    pub fn of_this_thread() -> Self {
        let (pointer, canary, guard): (usize, usize, usize);
        // SAFETY: these are fields of every thread control block, and the call has no requirements.
        unsafe {
            asm!(
                "mov {}, fs:[0]", "mov {}, fs:[0x28]", "mov {}, fs:[0x30]",
                out(reg) pointer, out(reg) canary, out(reg) guard, options(nostack, readonly),
            );
            HAS_FSGSBASE.store(libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0, Relaxed);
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
                below = (below + variables.len).next_multiple_of(PAGE_SIZE);
                below
            });
            Some((variables, place))
        });
        let last = modules.iter().flatten().map(|(variables, _)| variables.module).max();
        Self {
            modules,
            below: below.next_multiple_of(16),
            above: (CONTROL_BYTES + 16 * (last.unwrap_or(0) + 2)).next_multiple_of(PAGE_SIZE),
            secrets: [canary, guard],
        }
    }

    /// # Safety
    ///
    /// The memory round `pointer` must be zeros, and the caller's.
    pub unsafe fn initialise(&self, pointer: usize) {
        let (table, [canary, guard]) =
            ((pointer + CONTROL_BYTES + 16) as *mut [usize; 2], self.secrets);
        // SAFETY: as required.
        unsafe {
            // With the last generation there can be, the loader never tries to bring the table up to date.
            table.write([usize::MAX, 0]);
            for (variables, distance) in self.modules.iter().flatten() {
                let place = (pointer - distance) as *mut u8;
                place.copy_from_nonoverlapping(variables.image.as_ptr(), variables.image.len());
                table.add(variables.module).write([place as usize, 0]);
            }
            let header = [pointer, table as usize, pointer, 1, 0, canary, guard];
            (pointer as *mut [usize; 7]).write(header);
        }
    }

    /// Runs `work` with another thread pointer, on the stack that ends below its variables.
    ///
    /// # Safety
    ///
    /// The storage must be initialised, and it and the stack must be this thread's alone.
    #[inline]
    pub unsafe fn run_with<T>(&self, pointer: usize, work: impl FnOnce() -> T) -> T {
        let mut controls = [USUAL_MXCSR, 0];
        // SAFETY: as required, and the thread's own state is put back.
        unsafe {
            asm!("stmxcsr [{0} + 4]", "ldmxcsr [{0}]", in(reg) &raw mut controls, options(nostack));
            let before = set_thread_pointer(pointer);
            let result = stack::run_on(pointer - self.below, work);
            set_thread_pointer(before);
            asm!("ldmxcsr [{} + 4]", in(reg) &raw const controls, options(nostack));
            result
        }
    }
}

/// # Safety
///
/// It has the contract of the call.
unsafe fn arch_prctl(option: usize, argument: usize) {
    // SAFETY: as required.
    let _ = unsafe { vm::call(Sysno::arch_prctl as _, [option, argument, 0, 0, 0, 0]) };
}

/// Says where the running thread's record is.
///
/// # Safety
///
/// Nothing else in the thread may depend on GS.
pub unsafe fn set_gate_register(address: usize) {
    // SAFETY: as required.
    unsafe {
        if HAS_FSGSBASE.load(Relaxed) {
            asm!("wrgsbase {}", in(reg) address, options(nostack));
        } else {
            arch_prctl(ARCH_SET_GS, address);
        }
    }
}

/// Returns the one before.
///
/// # Safety
///
/// Code that has read the old one must not go on until it is put back.
#[inline]
pub unsafe fn set_thread_pointer(pointer: usize) -> usize {
    let mut before = 0usize;
    // SAFETY: as required.
    unsafe {
        if HAS_FSGSBASE.load(Relaxed) {
            asm!("rdfsbase {}", "wrfsbase {}", out(reg) before, in(reg) pointer, options(nostack));
        } else {
            arch_prctl(ARCH_GET_FS, &raw mut before as usize);
            arch_prctl(ARCH_SET_FS, pointer);
        }
    }
    before
}

/// Starts `begin(argument)` in a thread whose calls pass the gate by. The kernel clears `running` when it
/// has ended.
///
/// # Safety
///
/// As for [`TlsLayout::run_with`], and `running` must last as long as the thread. Every signal must be blocked.
pub unsafe fn start_thread(
    (layout, pointer): (&TlsLayout, usize),
    running: &AtomicU32,
    begin: Begin,
    argument: *mut c_void,
) -> nix::Result<()> {
    use libc::*;

    extern "C" fn enter(begin: Begin, argument: *mut c_void) {
        /// To a patched call site, its first byte says that the thread is inside the gate.
        const ALWAYS_INSIDE: &[usize; 2] = &[0; 2];
        // SAFETY: the thread is new.
        unsafe { set_gate_register(ALWAYS_INSIDE.as_ptr() as usize) };
        begin(argument);
    }

    let shared = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;
    let result: isize;
    // SAFETY: as required. The new thread never leaves this block.
    unsafe {
        asm!(
            "syscall", "test rax, rax", "jnz 2f",
            "xor ebp, ebp", "mov rdi, r12", "mov rsi, r13", "call {enter}",
            "mov eax, {exit}", "xor edi, edi", "syscall",
            "2:",
            enter = sym enter, exit = const Sysno::exit as u16,
            inlateout("rax") Sysno::clone as isize => result,
            in("rdi") (shared | CLONE_SETTLS | CLONE_CHILD_CLEARTID) as usize,
            in("rsi") pointer - layout.below, in("rdx") 0usize, in("r10") running.as_ptr(),
            in("r8") pointer, in("r12") begin, in("r13") argument,
            lateout("rcx") _, lateout("r11") _, options(nostack),
        );
    }
    if result < 0 { Err(Errno::from_raw(-result as i32)) } else { Ok(()) }
}
