//! Sets of signals, as the kernel has them.

pub const SIGNALS: i32 = 64;

pub const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The signals that the gate cannot do without. The kernel kills a thread that raises one while it is
/// blocked, so for these the program's masks and actions are only emulated.
pub const RESERVED: [i32; 3] = [libc::SIGBUS, libc::SIGSEGV, libc::SIGSYS];
pub const RESERVED_MASK: u64 = bit(RESERVED[0]) | bit(RESERVED[1]) | bit(RESERVED[2]);
