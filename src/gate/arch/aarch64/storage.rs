//! The thread pointer, and what lies round it.

use std::arch::asm;

#[inline]
pub(super) fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: it only reads.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, preserves_flags)) };
    pointer
}

/// Returns the one before.
///
/// # Safety
///
/// Code that has read the old one must not go on until it is put back.
#[inline]
pub unsafe fn set_thread_pointer(pointer: usize) -> usize {
    let before = thread_pointer();
    // SAFETY: as required.
    unsafe { asm!("msr tpidr_el0, {}", in(reg) pointer, options(nostack, preserves_flags)) };
    before
}

/// Runs `work` with the usual rounding and no floating-point traps, whatever the program has chosen.
#[inline]
pub fn with_usual_arithmetic<T>(work: impl FnOnce() -> T) -> T {
    let controls: usize;
    // SAFETY: the thread's own state is put back. Writing the register is slow, and seldom needed.
    unsafe {
        asm!("mrs {0}, fpcr", "cbz {0}, 2f", "msr fpcr, xzr", "2:", out(reg) controls, options(nostack));
        let result = work();
        asm!("cbz {0}, 2f", "msr fpcr, {0}", "2:", in(reg) controls, options(nostack));
        result
    }
}

/// A new thread has no signal stack, and so no record.
///
/// # Safety
///
/// It must be no thread of the program's.
pub unsafe fn forget_record() {}

/// glibc's thread control block. `struct pthread` lies below the thread pointer, and the variables above.
#[cfg(not(standalone))]
pub struct ControlBlock {
    /// The thread pointer of the thread that it was found on.
    pub pointer: usize,
}

#[cfg(not(standalone))]
impl ControlBlock {
    /// From the thread pointer: more than `struct pthread`, and the variables that are at a fixed distance.
    pub const EXTENT: std::ops::Range<isize> = -4096..16;
    pub const FIXED_VARIABLES: std::ops::Range<isize> = 16..1 << 30;

    pub fn find() -> Self {
        Self { pointer: thread_pointer() }
    }

    /// Where a module's variables are in this thread. Even one that was loaded late may have them at a fixed
    /// distance here, and `dl_iterate_phdr` may not say so.
    pub fn locate(variables: &crate::sys::object::Variables) -> usize {
        unsafe extern "C" {
            fn __tls_get_addr(module_and_offset: &[usize; 2]) -> usize;
        }
        match variables.here {
            // SAFETY: the module is loaded.
            0 => unsafe { __tls_get_addr(&[variables.module, 0]) },
            here => here,
        }
    }

    /// # Safety
    ///
    /// The memory round `pointer` must be zeros, and the caller's.
    pub unsafe fn write(&self, pointer: usize, table: usize) {
        // SAFETY: as required.
        unsafe { (pointer as *mut usize).write(table) };
    }
}

/// Compiled code finds a variable by calling the function in its *descriptor*. This puts `find` in each of a
/// library's own, with the variable's offset from the thread pointer.
#[cfg(standalone)]
pub fn bind_descriptors(this: &crate::sys::object::Object, find: usize, first_variable: usize) {
    use object::elf::{DT_JMPREL, DT_PLTRELSZ, DT_RELA, DT_RELASZ, R_AARCH64_TLSDESC};

    use crate::sys::vm;

    unsafe extern "C" {
        static _DYNAMIC: [usize; 2];
    }
    let page = super::page_size();
    let tables = this.tables.start / page * page..this.tables.end / page * page;
    // SAFETY: these are the library's own dynamic section, its relocations, and what those name.
    unsafe {
        let entries = (0..).map(|index| (&raw const _DYNAMIC).add(index).read());
        let value = |wanted: u32| {
            let mut entries = entries.clone().take_while(|[tag, _]| *tag != 0);
            entries.find(|[tag, _]| *tag == wanted as usize).map_or(0, |[_, value]| value)
        };
        let _ = vm::protect(tables.clone(), vm::READ_WRITE);
        for [start, len] in [[DT_RELA, DT_RELASZ], [DT_JMPREL, DT_PLTRELSZ]].map(|it| it.map(value))
        {
            // glibc has made it absolute, if it has loaded the library.
            let start = if start < this.base { this.base + start } else { start };
            let relocations = std::slice::from_raw_parts(start as *const [usize; 3], len / 24);
            for [place, _, offset] in
                relocations.iter().filter(|it| it[1] == R_AARCH64_TLSDESC as usize)
            {
                ((this.base + place) as *mut [usize; 2]).write([find, first_variable + offset]);
            }
        }
        let _ = vm::protect(tables, libc::PROT_READ);
    }
}

/// Has the library of `pagecap run` find its variables at an offset from the thread pointer, if a mark lies
/// there. Outside a context, that pointer is the program's, and it is better to stop than to write through it.
#[cfg(standalone)]
macro_rules! find_variables {
    ($offset:expr, $mark:expr) => {
        /// It may change only X0 and X1.
        #[unsafe(naked)]
        unsafe extern "C" fn find_variable(descriptor: &[usize; 2]) -> usize {
            std::arch::naked_asm!(
                "mrs x1, tpidr_el0",
                "ldr x1, [x1, #8]",
                "sub x1, x1, #{high}",
                "sub x1, x1, #{low}",
                "cbnz x1, 2f",
                "ldr x0, [x0, #8]",
                "ret",
                "2: udf #0",
                high = const $mark & !0xfff,
                low = const $mark & 0xfff,
            )
        }

        fn bind_variables(this: &crate::sys::object::Object) {
            let find = find_variable as *const () as usize;
            crate::gate::arch::aarch64::storage::bind_descriptors(this, find, $offset);
        }
    };
}
#[cfg(standalone)]
pub(crate) use find_variables;
