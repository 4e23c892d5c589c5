//! What every 64-bit processor has alike, and libc does not declare as the kernel does.

/// The option of `prctl` that switches syscall user dispatch on and off.
pub const PR_SET_SYSCALL_USER_DISPATCH: usize = 59;

/// No kernel has smaller pages.
pub const SMALLEST_PAGE: usize = 4096;

/// A `siginfo_t`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct SigInfo(pub [u64; 16]);

impl SigInfo {
    pub fn new(signal: i32, code: i32) -> Self {
        let mut words = [0; 16];
        (words[0], words[1]) = (signal as u64, u64::from(code as u32));
        Self(words)
    }

    pub fn signal(&self) -> i32 {
        self.0[0] as i32
    }

    /// Of a signal that a process has sent.
    pub fn sender(&self) -> i32 {
        self.0[2] as i32
    }

    pub fn code(&self) -> i32 {
        self.0[1] as i32
    }

    /// Of a fault: what was touched. Of a SIGSYS: the instruction after the call.
    pub fn address(&self) -> usize {
        self.0[2] as usize
    }

    pub fn set_address(&mut self, address: usize) {
        self.0[2] = address as u64;
    }

    /// Of a SIGSYS from a seccomp filter: the data of its verdict.
    pub fn filters_data(&self) -> u32 {
        (self.0[0] >> 32) as u32
    }

    /// Of a SIGSYS: the calling convention, as an `AUDIT_ARCH_*`.
    pub fn audit_arch(&self) -> u32 {
        (self.0[3] >> 32) as u32
    }
}

/// A `stack_t`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct AltStack {
    pub start: usize,
    pub flags: i32,
    pub len: usize,
}

/// The kernel's `struct sigaction`, which is not libc's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct SigAction {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: u64,
}

impl SigAction {
    /// The flag that says that it has a `restorer`.
    pub const HAS_RESTORER: i32 = 0x0400_0000;
    pub const DEFAULT: Self = Self { handler: libc::SIG_DFL, flags: 0, restorer: 0, mask: 0 };

    pub fn has(&self, flag: i32) -> bool {
        self.flags & u64::from(flag as u32) != 0
    }

    pub fn is_handler(&self) -> bool {
        self.handler > libc::SIG_IGN
    }
}
