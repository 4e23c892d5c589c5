//! Thread-local storage for the pager's code, which may not use that of the thread that it runs in.

#[cfg(not(standalone))]
mod glibc;
#[cfg(standalone)]
mod own;

use std::arch::asm;
use std::ffi::c_void;
use std::sync::atomic::AtomicU32;

use nix::errno::Errno;

#[cfg(not(standalone))]
pub use self::glibc::TlsLayout;
#[cfg(standalone)]
pub use self::own::TlsLayout;
use super::numbers::Sysno;
use super::segments::{set_gs, set_thread_pointer};
use crate::sys::stack;
use crate::sys::thread::Begin;

/// Every floating-point exception is masked, whatever the program has chosen.
const USUAL_MXCSR: u32 = 0x1f80;

impl TlsLayout {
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
        /// A patched call site finds no record here, and so makes its own call.
        const NO_RECORD: &[usize; 4] = &[0; 4];
        // SAFETY: the thread is new.
        unsafe { set_gs(NO_RECORD.as_ptr() as usize) };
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
