//! Keeps a file open for as long as the address space lives.
//!
//! When a process dies or execs, its threads end in any order. If the one that holds the userfaultfd
//! goes first, the kernel unregisters the paged memory, and a thread that is still in a system call
//! reads zeros from every absent page. Two things belong to the address space and can hold a file: a
//! mapped io_uring, and an AIO context.

use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::IoUring;

use super::vm;

const IOCB_CMD_POLL: u16 = 5;

/// The ring's mappings hold the ring, and the ring holds the files registered with it.
fn hold_in_ring(file: BorrowedFd<'_>) -> std::io::Result<()> {
    let ring: IoUring = IoUring::builder().dontfork().build(1)?;
    ring.submitter().register_files(&[file.as_raw_fd()])?;
    // SAFETY: the descriptor's owner is forgotten.
    unsafe { libc::close(ring.as_raw_fd()) };
    std::mem::forget(ring);
    Ok(())
}

/// A poll for no event never ends. This is the second choice, as it adds some milliseconds to exit.
fn hold_in_aio(file: BorrowedFd<'_>) -> nix::Result<()> {
    let mut context = 0usize;
    // SAFETY: the request is plain data, which the kernel copies, and both pointers outlive the calls.
    unsafe {
        let mut request: libc::iocb = std::mem::zeroed();
        (request.aio_lio_opcode, request.aio_fildes) = (IOCB_CMD_POLL, file.as_raw_fd() as u32);
        let list = [&raw mut request];
        vm::call(libc::SYS_io_setup, [1, &raw mut context as usize, 0, 0, 0, 0])?;
        vm::call(libc::SYS_io_submit, [context, 1, list.as_ptr() as usize, 0, 0, 0]).map(drop)
    }
}

/// A forked child does not inherit the hold. `io_uring` says whether that may be used.
pub fn hold_until_exit(file: BorrowedFd<'_>, io_uring: bool) -> nix::Result<()> {
    if io_uring && hold_in_ring(file).is_ok() { Ok(()) } else { hold_in_aio(file) }
}
