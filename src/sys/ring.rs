//! Vectored reads and writes through io_uring, many in flight at once.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use io_uring::{IoUring, opcode, types};
use rustc_hash::FxHashMap;

const DEPTH: u32 = 256;

pub struct Ring {
    ring: IoUring,
    /// The segment lists of the requests in flight, by id.
    lists: FxHashMap<u64, Vec<libc::iovec>>,
}

impl Ring {
    /// `None` where io_uring is missing or forbidden.
    pub fn new() -> Option<Self> {
        let ring = IoUring::builder().dontfork().build(DEPTH).ok()?;
        Some(Self { ring, lists: FxHashMap::default() })
    }

    /// Queues a transfer for [`submit`](Self::submit), or returns false if too many are in flight.
    ///
    /// # Safety
    ///
    /// The segments must stay mapped and otherwise unused until `id` is reaped.
    pub unsafe fn push(
        &mut self,
        id: u64,
        (file, offset): (BorrowedFd<'_>, u64),
        segments: &[Range<usize>],
        write: bool,
    ) -> bool {
        if self.lists.len() >= DEPTH as usize {
            return false;
        }
        let list =
            self.lists.entry(id).or_insert(segments.iter().map(super::memory::iovec).collect());
        let (fd, count) = (types::Fd(file.as_raw_fd()), list.len() as u32);
        let entry = if write {
            opcode::Writev::new(fd, list.as_ptr(), count).offset(offset).build()
        } else {
            opcode::Readv::new(fd, list.as_ptr(), count).offset(offset).build()
        };
        // SAFETY: the list is kept until the request is reaped; the caller keeps the segments.
        unsafe { self.ring.submission().push(&entry.user_data(id)) }
            .expect("DEPTH bounds the queue");
        true
    }

    /// Starts what is queued. Returns false if the kernel put some off: call again soon.
    pub fn submit(&mut self) -> bool {
        if !self.ring.submission().is_empty()
            && let Err(cause) = self.ring.submit()
            && !matches!(cause.raw_os_error(), Some(libc::EAGAIN | libc::EBUSY | libc::EINTR))
        {
            super::fatal(&format!("cannot start swap I/O ({cause}); try --disable io-uring"));
        }
        self.ring.submission().is_empty()
    }

    /// A finished request's id, and the bytes it moved, if it did not fail.
    pub fn reap(&mut self) -> Option<(u64, Option<usize>)> {
        let entry = self.ring.completion().next()?;
        self.lists.remove(&entry.user_data());
        Some((entry.user_data(), usize::try_from(entry.result()).ok()))
    }
}

impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring owns the descriptor for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }
}
