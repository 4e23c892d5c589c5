//! Carries I/O on paged memory through an unpaged buffer, a chunk at a time.
//!
//! Pinning would take two trips to the engine for each call, make clean pages dirty, and let blocked
//! readers use up the cap. Nothing here has a destructor: a cancelled thread unwinds through it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use libc::iovec;
use nix::errno::Errno;

use crate::sys::paged_map::may_be_paged;
use crate::sys::{marks, vm};

/// More than a datagram holds, and a multiple of any block size.
const CHUNK: usize = 1 << 20;
/// Buffers that no thread is using, or 0.
static SPARES: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

static WRAPPING: OnceLock<Wrapping> = OnceLock::new();

/// Which calls must not be given paged memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wrapping {
    /// In the limited mode, a system call fails on a page that is not mapped.
    All,
    /// Without `UFFDIO_MOVE`, nothing keeps a page from eviction while a device writes to it.
    DirectReads,
}

impl Wrapping {
    pub fn begin(self) {
        WRAPPING.get_or_init(|| self);
    }

    #[inline]
    pub fn now() -> Option<Self> {
        WRAPPING.get().copied().filter(|_| !marks::serves_heap())
    }

    pub fn covers(self, fd: i32, way: Way) -> bool {
        let arguments = [fd as usize, libc::F_GETFL as usize, 0, 0, 0, 0];
        // SAFETY: the call takes only numbers. Going round libc leaves `errno` alone.
        let flags = || unsafe { vm::call(libc::SYS_fcntl, arguments) }.unwrap_or(0) as i32;
        self == Self::All || (matches!(way, Way::In(_)) && flags() & libc::O_DIRECT != 0)
    }
}

#[derive(Clone, Copy)]
pub enum Way {
    Out,
    /// Out, but the kernel goes on reading the pages after the call.
    Lent,
    /// With whether a full chunk means that more can be had at once.
    In(fn(i32) -> bool),
}

/// Whether reading on would never wait. A pipe or a socket gives what it has.
pub fn is_file(fd: i32) -> bool {
    // SAFETY: `stat` is plain data, and a bad descriptor only leaves it zeros.
    let mode = unsafe {
        let mut stat: libc::stat = std::mem::zeroed();
        libc::fstat(fd, &mut stat);
        stat.st_mode & libc::S_IFMT
    };
    matches!(mode, libc::S_IFREG | libc::S_IFBLK | libc::S_IFCHR)
}

pub fn is_needed(pieces: &[iovec]) -> bool {
    may_be_paged(pieces.as_ptr() as usize, size_of_val(pieces))
        || pieces
            .iter()
            .any(|piece| piece.iov_len > 0 && may_be_paged(piece.iov_base as usize, piece.iov_len))
}

/// Copies between `buffer` and the pieces' bytes from `skip` on.
unsafe fn copy(pieces: &[iovec], mut skip: usize, mut buffer: iovec, way: Way) {
    for piece in pieces {
        let len = piece.iov_len.saturating_sub(skip).min(buffer.iov_len);
        let theirs = piece.iov_base.wrapping_byte_add(skip);
        let (from, to) = match way {
            Way::Out | Way::Lent => (theirs, buffer.iov_base),
            Way::In(_) => (buffer.iov_base, theirs),
        };
        if len > 0 {
            // SAFETY: the caller of the I/O call vouches for its pieces.
            unsafe { to.copy_from_nonoverlapping(from, len) };
        }
        buffer = iovec {
            iov_base: buffer.iov_base.wrapping_byte_add(len),
            iov_len: buffer.iov_len - len,
        };
        skip = skip.saturating_sub(piece.iov_len);
    }
}

/// Does an I/O call on `fd` in chunks. `call` gets each, and the number of bytes before it.
///
/// # Safety
///
/// The pieces must be valid for the call.
pub unsafe fn transfer(
    fd: i32,
    pieces: &[iovec],
    way: Way,
    mut call: impl FnMut(iovec, usize) -> isize,
) -> isize {
    let total = pieces.iter().fold(0usize, |sum, piece| sum.saturating_add(piece.iov_len));
    let spare = SPARES.iter().map(|spare| spare.swap(0, SeqCst)).find(|start| *start != 0);
    // SAFETY: the mapping is new.
    let fresh = || unsafe { vm::map((0, CHUNK), vm::READ_WRITE, vm::ANONYMOUS, (-1, 0)) };
    let Ok(start) = spare.map_or_else(fresh, Ok) else {
        Errno::ENOMEM.set();
        return -1;
    };
    let mut done = 0;
    let result = loop {
        let chunk = iovec { iov_base: start as _, iov_len: (total - done).min(CHUNK) };
        if !matches!(way, Way::In(_)) {
            // SAFETY: as required.
            unsafe { copy(pieces, done, chunk, way) };
        }
        let Ok(moved) = usize::try_from(call(chunk, done)) else {
            break if done > 0 { done as isize } else { -1 };
        };
        if matches!(way, Way::In(_)) {
            // SAFETY: as required. A truncated datagram reports more than was stored.
            unsafe {
                copy(pieces, done, iovec { iov_len: moved.min(chunk.iov_len), ..chunk }, way)
            };
        }
        done += moved;
        let more = || match way {
            Way::Out => true,
            Way::Lent => false,
            Way::In(more) => more(fd),
        };
        if moved != chunk.iov_len || done == total || !more() {
            break done as isize;
        }
    };
    let keeps = |spare: &AtomicUsize| spare.compare_exchange(0, start, SeqCst, SeqCst).is_ok();
    if matches!(way, Way::Lent) || !SPARES.iter().any(keeps) {
        // SAFETY: the buffer is this call's.
        let _ = unsafe { vm::unmap(start, CHUNK) };
    }
    result
}
