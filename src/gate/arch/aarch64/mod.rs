//! arm64. Linux has no syscall user dispatch here, so every `svc` is rewritten.

pub mod entry;
pub mod frame;
pub mod patch;
pub mod sites;
pub mod storage;
pub mod thread;
pub mod valgrind;

pub use crate::sys::info::page_size;

/// The end of the addresses that a program is given without asking for more. Some kernels give it fewer.
pub const USER_SPACE_END: usize = 1 << 48;
/// How seccomp and SIGSYS name this calling convention.
pub const AUDIT_ARCH: u32 = 0xc000_00b7;

const INSTRUCTION_BYTES: usize = 4;
/// `svc 0`.
pub const CALL: [u8; INSTRUCTION_BYTES] = 0xd400_0001_u32.to_le_bytes();
/// `dc zva, xzr`, which writes to address 0. So it raises SIGSEGV, whatever is in the registers.
const TRAP: [u8; INSTRUCTION_BYTES] = 0xd50b_743f_u32.to_le_bytes();

/// Returns whether the gate can run on this processor.
pub fn probe_processor() -> bool {
    true
}

/// Which argument of `clone` is which. Processors differ in the order.
pub struct CloneArguments;

impl CloneArguments {
    pub const FLAGS: usize = 0;
    pub const STACK: usize = 1;
    pub const PARENT_TID: usize = 2;
    pub const TLS: usize = 3;
    pub const CHILD_TID: usize = 4;
}
