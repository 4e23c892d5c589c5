//! The two segment registers. FS is a thread pointer, and GS is the gate's for as long as the program has no
//! use for it.

use std::arch::asm;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::gate::arch::numbers::Sysno;
use crate::sys::vm;

pub(super) const ARCH_SET_GS: usize = 0x1001;
const ARCH_SET_FS: usize = 0x1002;
const ARCH_GET_FS: usize = 0x1003;
pub(super) const ARCH_GET_GS: usize = 0x1004;
const HWCAP2_FSGSBASE: u64 = 2;

static HAS_INSTRUCTIONS: AtomicBool = AtomicBool::new(false);
static SECRET: AtomicUsize = AtomicUsize::new(0);

/// Call it before anything else here. Returns whether the gate can run on this processor.
pub fn probe_processor() -> bool {
    // SAFETY: the kernel gives every process 16 random bytes.
    unsafe {
        HAS_INSTRUCTIONS.store(libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0, Relaxed);
        let [low, high] = (libc::getauxval(libc::AT_RANDOM) as *const [usize; 2]).read_unaligned();
        SECRET.store(low ^ high.rotate_left(29), Relaxed);
    }
    const OSXSAVE: u32 = 1 << 27;
    // Each `cpuid` takes a virtual machine many microseconds, and FSGSBASE is the younger feature.
    #[allow(unused_unsafe, reason = "it is safe from Rust 1.93 on")]
    // SAFETY: every x86-64 processor has this leaf.
    let features = || unsafe { std::arch::x86_64::__cpuid(1) }.ecx;
    has_instructions() || features() & OSXSAVE != 0
}

/// Whether FS and GS can be read and set without a system call, and so behind the gate's back.
pub(super) fn has_instructions() -> bool {
    HAS_INSTRUCTIONS.load(Relaxed)
}

/// A number that code in a sandbox cannot know, though it can write to what GS points to.
pub(super) fn secret() -> usize {
    SECRET.load(Relaxed)
}

/// FS and GS, if they can be read without a system call.
#[inline]
pub(super) fn read_both() -> Option<(usize, usize)> {
    if !has_instructions() {
        return None;
    }
    let (fs, gs);
    // SAFETY: the instructions are there, and only read.
    unsafe {
        asm!("rdfsbase {}", "rdgsbase {}", out(reg) fs, out(reg) gs, options(nostack, nomem));
    }
    Some((fs, gs))
}

/// # Safety
///
/// It has the contract of the call.
unsafe fn arch_prctl(option: usize, argument: usize) {
    // SAFETY: as required.
    let _ = unsafe { vm::call(Sysno::arch_prctl as _, [option, argument, 0, 0, 0, 0]) };
}

/// # Safety
///
/// Nothing else in the thread may depend on GS.
pub(super) unsafe fn set_gs(address: usize) {
    // SAFETY: as required.
    unsafe {
        if has_instructions() {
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
        if has_instructions() {
            asm!("rdfsbase {}", "wrfsbase {}", out(reg) before, in(reg) pointer, options(nostack));
        } else {
            arch_prctl(ARCH_GET_FS, &raw mut before as usize);
            arch_prctl(ARCH_SET_FS, pointer);
        }
    }
    before
}
