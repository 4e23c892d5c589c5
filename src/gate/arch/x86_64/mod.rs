//! x86-64. GS points to the running thread's record, and FS is libc's thread pointer.

pub mod entry;
pub mod frame;
pub mod numbers;
pub mod patch;
pub mod thread;
pub mod tls;
pub mod valgrind;

use nix::errno::Errno;

pub const PAGE_SIZE: usize = 4096;
/// The end of the addresses that a program is given without asking for more.
pub const USER_SPACE_END: usize = 1 << 47;
/// How seccomp and SIGSYS name this calling convention.
pub const AUDIT_ARCH: u32 = 0xc000_003e;

/// The length of the `syscall` instruction.
const SYSCALL_BYTES: usize = 2;
const ARCH_SET_GS: usize = 0x1001;
const ARCH_SET_FS: usize = 0x1002;
const ARCH_GET_FS: usize = 0x1003;
const ARCH_GET_GS: usize = 0x1004;

/// Which argument of `clone` is which. Processors differ in the order.
pub struct CloneArguments;

impl CloneArguments {
    pub const FLAGS: usize = 0;
    pub const STACK: usize = 1;
    pub const PARENT_TID: usize = 2;
    pub const CHILD_TID: usize = 3;
    pub const TLS: usize = 4;
}

/// Answers an option of `arch_prctl` that would show or take the gate's register, with the word to
/// give the program. `None` for an option that the kernel may see.
pub fn emulate_arch_prctl(option: usize) -> Option<nix::Result<usize>> {
    match option {
        ARCH_SET_GS => Some(Err(Errno::EPERM)),
        ARCH_GET_GS => Some(Ok(0)),
        _ => None,
    }
}
