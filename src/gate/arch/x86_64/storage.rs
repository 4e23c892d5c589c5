//! The thread pointer, and what lies round it.

use std::arch::asm;

use super::segments::set_gs;
pub use super::segments::set_thread_pointer;

/// Runs `work` with every floating-point exception masked, whatever the program has chosen.
#[inline]
pub fn with_usual_arithmetic<T>(work: impl FnOnce() -> T) -> T {
    let mut controls = [0x1f80u32, 0];
    // SAFETY: the thread's own state is put back.
    unsafe {
        asm!("stmxcsr [{0} + 4]", "ldmxcsr [{0}]", in(reg) &raw mut controls, options(nostack));
        let result = work();
        asm!("ldmxcsr [{} + 4]", in(reg) &raw const controls, options(nostack));
        result
    }
}

/// Keeps patched call sites from taking a new thread for the one that started it.
///
/// # Safety
///
/// It must be no thread of the program's.
pub unsafe fn forget_record() {
    const NO_RECORD: &[usize; 32] = &[0; 32];
    // SAFETY: as required.
    unsafe { set_gs(NO_RECORD.as_ptr() as usize) };
}

/// glibc's thread control block. It starts at the thread pointer, and the variables lie below.
#[cfg(not(standalone))]
pub struct ControlBlock {
    /// The thread pointer of the thread that it was found on.
    pub pointer: usize,
    /// The stack protector's canary and the pointer guard, which all threads share.
    secrets: [usize; 2],
}

#[cfg(not(standalone))]
impl ControlBlock {
    /// From the thread pointer: more than `struct pthread`, and the variables that are at a fixed distance.
    pub const EXTENT: std::ops::Range<isize> = 0..3584;
    pub const FIXED_VARIABLES: std::ops::Range<isize> = -(1 << 30)..0;

    pub fn find() -> Self {
        let (pointer, canary, guard): (usize, usize, usize);
        // SAFETY: these are fields of every thread control block.
        unsafe {
            asm!(
                "mov {}, fs:[0]", "mov {}, fs:[0x28]", "mov {}, fs:[0x30]",
                out(reg) pointer, out(reg) canary, out(reg) guard, options(nostack, readonly),
            );
        }
        Self { pointer, secrets: [canary, guard] }
    }

    /// Where a module's variables are in this thread, or 0.
    pub fn locate(variables: &crate::sys::object::Variables) -> usize {
        variables.here
    }

    /// # Safety
    ///
    /// The memory round `pointer` must be zeros, and the caller's.
    pub unsafe fn write(&self, pointer: usize, table: usize) {
        let [canary, guard] = self.secrets;
        // SAFETY: as required.
        unsafe {
            (pointer as *mut [usize; 7]).write([pointer, table, pointer, 1, 0, canary, guard])
        };
    }
}

/// Has the library of `pagecap run` find its variables at an offset from the thread pointer, if a mark lies
/// there. Outside a context, FS is the program's, and it is better to stop than to write through that.
#[cfg(standalone)]
macro_rules! find_variables {
    ($offset:expr, $mark:expr) => {
        std::arch::global_asm!(
            ".pushsection .text.__tls_get_addr, \"ax\"",
            ".globl __tls_get_addr",
            ".hidden __tls_get_addr",
            "__tls_get_addr:",
            "cmp qword ptr fs:[8], {mark}",
            "jne 2f",
            "mov rax, fs:[0]",
            "add rax, [rdi + 8]",
            "add rax, {offset}",
            "ret",
            "2: ud2",
            ".popsection",
            mark = const $mark,
            offset = const $offset,
        );

        /// The linker has done that.
        fn bind_variables(_: &crate::sys::object::Object) {}
    };
}
#[cfg(standalone)]
pub(crate) use find_variables;
