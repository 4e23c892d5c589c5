//! x86-64.

pub mod entry;
pub mod frame;
pub mod numbers;
pub mod patch;
pub mod segments;
pub mod thread;
pub mod tls;
pub mod valgrind;

pub const PAGE_SIZE: usize = 4096;
/// The end of the addresses that a program is given without asking for more.
pub const USER_SPACE_END: usize = 1 << 47;
/// How seccomp and SIGSYS name this calling convention.
pub const AUDIT_ARCH: u32 = 0xc000_003e;

/// The length of the `syscall` instruction.
const SYSCALL_BYTES: usize = 2;

/// Which argument of `clone` is which. Processors differ in the order.
pub struct CloneArguments;

impl CloneArguments {
    pub const FLAGS: usize = 0;
    pub const STACK: usize = 1;
    pub const PARENT_TID: usize = 2;
    pub const CHILD_TID: usize = 3;
    pub const TLS: usize = 4;
}
