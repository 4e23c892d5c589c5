//! Reads and writes through io_uring, many in flight at once.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd};

use io_uring::{IoUring, opcode, types};

use super::guarded::{Listing, copy_high};
use super::host::Host;

const DEPTH: u32 = 256;

/// Transfers that the kernel makes in the background. It is readable when one has ended.
pub trait Ring: AsFd + Send {
    /// Queues a transfer for [`submit`](Self::submit), or returns false if too many are in flight.
    ///
    /// # Safety
    ///
    /// The buffer must stay mapped and otherwise unused until `id` is reaped.
    unsafe fn push(
        &mut self,
        id: u64,
        place: (BorrowedFd<'_>, u64),
        buffer: Range<usize>,
        write: bool,
    ) -> bool;

    /// Starts what is queued. Returns false if it must be called again soon.
    fn submit(&mut self) -> bool;

    /// A finished request's id, and the bytes it moved, if it did not fail.
    fn reap(&mut self) -> Option<(u64, Option<usize>)>;
}

pub struct Uring {
    ring: IoUring,
    flying: u32,
    _listing: Option<Listing>,
}

impl Uring {
    /// `None` where io_uring is missing or forbidden.
    pub fn new(host: Host) -> Option<Self> {
        let ring = IoUring::builder().dontfork().build(DEPTH).ok()?;
        if !host.is_gate() {
            return Some(Self { ring, flying: 0, _listing: None });
        }
        let fd = copy_high(ring_fd(&ring)).ok()?.into_raw_fd();
        // SAFETY: the descriptor is a new one for that very ring.
        let ring = unsafe { IoUring::from_fd(fd, ring.params().clone()) }.ok()?;
        Some(Self { ring, flying: 0, _listing: Listing::new(fd) })
    }
}

impl Ring for Uring {
    unsafe fn push(
        &mut self,
        id: u64,
        (file, offset): (BorrowedFd<'_>, u64),
        buffer: Range<usize>,
        write: bool,
    ) -> bool {
        if self.flying == DEPTH {
            return false;
        }
        self.flying += 1;
        let (fd, start, len) =
            (types::Fd(file.as_raw_fd()), buffer.start as *mut u8, buffer.len() as u32);
        let entry = if write {
            opcode::Write::new(fd, start, len).offset(offset).build()
        } else {
            opcode::Read::new(fd, start, len).offset(offset).build()
        };
        // SAFETY: the caller keeps the buffer.
        unsafe { self.ring.submission().push(&entry.user_data(id)) }
            .expect("DEPTH bounds the queue");
        true
    }

    fn submit(&mut self) -> bool {
        if !self.ring.submission().is_empty()
            && let Err(cause) = self.ring.submit()
            && !matches!(cause.raw_os_error(), Some(libc::EAGAIN | libc::EBUSY | libc::EINTR))
        {
            super::stderr::fatal(&format!(
                "cannot start swap I/O ({cause}); try --disable io-uring"
            ));
        }
        self.ring.submission().is_empty()
    }

    fn reap(&mut self) -> Option<(u64, Option<usize>)> {
        let entry = self.ring.completion().next()?;
        self.flying -= 1;
        Some((entry.user_data(), usize::try_from(entry.result()).ok()))
    }
}

fn ring_fd(ring: &IoUring) -> BorrowedFd<'_> {
    // SAFETY: the ring owns the descriptor for as long as it is borrowed.
    unsafe { BorrowedFd::borrow_raw(ring.as_raw_fd()) }
}

impl AsFd for Uring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        ring_fd(&self.ring)
    }
}
