//! x86-64.

pub mod entry;
pub mod frame;
pub mod patch;
mod segments;
pub mod sites;
pub mod storage;
pub mod thread;
pub mod valgrind;

pub use segments::probe_processor;

const PAGE_SIZE: usize = 4096;
/// The end of the addresses that a program is given without asking for more.
pub const USER_SPACE_END: usize = 1 << 47;
/// How seccomp and SIGSYS name this calling convention.
pub const AUDIT_ARCH: u32 = 0xc000_003e;

/// The `syscall` instruction.
pub const CALL: [u8; 2] = [0x0f, 0x05];
const SYSCALL_BYTES: usize = CALL.len();
/// `clts`, which takes its place where there is no dispatch. It differs in one byte, and raises SIGSEGV.
const TRAP: [u8; 2] = [0x0f, 0x06];

#[inline]
pub fn page_size() -> usize {
    PAGE_SIZE
}

/// Which argument of `clone` is which. Processors differ in the order.
pub struct CloneArguments;

impl CloneArguments {
    pub const FLAGS: usize = 0;
    pub const STACK: usize = 1;
    pub const PARENT_TID: usize = 2;
    pub const CHILD_TID: usize = 3;
    pub const TLS: usize = 4;
}
