//! The structures of system calls that libc does not declare, or not as the kernel does. Most are here
//! only for their sizes.
#![expect(non_camel_case_types, reason = "these are the kernel's names")]

use libc::{c_long, timespec, timeval};

pub type sigset = u64;
/// The address of a [`sigset`], and its size.
pub type sigset_argpack = [usize; 2];
/// A buffer's address, and its length.
pub type iovec = [usize; 2];
pub type io_event = crate::sys::aio::Event;
pub type timezone = [i32; 2];
pub type fd_pair = [i32; 2];
/// The times of last access and of last change.
pub type timeval_pair = [timeval; 2];
pub type timespec_pair = [timespec; 2];
pub type cap_user_header = [u32; 2];
pub type cap_user_data = [[u32; 3]; 2];
pub type ustat = [c_long; 4];
pub type user_desc = [u32; 4];
pub type host_name = [u8; 64];
pub type file_system_name = [u8; 256];
/// With the longest handle.
pub type file_handle = [u8; 8 + 128];
pub type kcmp_epoll_slot = [u32; 3];
pub type io_uring_params = [u32; 30];
/// The largest of the rules.
pub type landlock_net_port_attr = [u64; 2];
pub type cachestat_range = [u64; 2];
pub type cachestat = [u64; 5];
pub type ptrace_peeksiginfo_args = [u64; 2];
/// A structure that says its own size, or a block of options. None is larger.
pub type extensible = [u8; crate::gate::arch::SMALLEST_PAGE];

#[derive(Clone, Copy)]
#[repr(C)]
pub struct futex_waitv {
    value: u64,
    pub address: usize,
    flags: [u32; 2],
}

/// `IOCB_CMD_*`.
pub const AIO_READ: u16 = 0;
pub const AIO_WRITE: u16 = 1;
pub const AIO_READ_VECTOR: u16 = 7;
pub const AIO_WRITE_VECTOR: u16 = 8;
