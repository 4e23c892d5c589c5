//! Chooses how to move data that is too much to hold. A call is divided only where no program can tell.

use libc::*;

use super::request::{Request, is_memory_device};
use crate::gate::arch::{Sysno, own_call};
use crate::gate::calls::shape::Buffers;
use crate::gate::calls::substitute::REUSED_BYTES;
use crate::gate::kernel::{self, socket_option};
use crate::runtime::holds::Limit;

/// No record is longer.
pub const LARGEST_RECORD: usize = 64 << 20;
/// A longer write to a file or a device is divided, since a copy would send it to the disk twice.
const MOST_COPIED: usize = 16 << 20;
/// What a pipe holds at first. A write that fits there must not wait because of how its pieces are packed.
const PIPE_BYTES: usize = 64 << 10;
/// The files that the kernel makes up say that they are no longer than this, whatever they give.
const LARGEST_MADE_UP: usize = 64 << 10;
/// With any other, the bounds of a send can be seen.
const FLAGS_OF_ANY_PIECE: i32 = MSG_DONTWAIT | MSG_NOSIGNAL | MSG_MORE | MSG_OOB | MSG_EOR;

/// A length is the most bytes to move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// One read, into a copy that takes memory only for what arrives.
    Arrival(usize),
    /// The same, again and again for as long as the copy is filled.
    Arrivals(usize),
    /// One call that will use all of its buffers.
    Undivided(usize, Limit),
    /// The same, for a write that may be refused for its size.
    Record,
    FilePieces(usize),
    SocketPieces,
    Pieces,
}

/// The bytes that wait to be read.
fn queued(fd: usize) -> usize {
    let mut count = 0i32;
    // SAFETY: the count outlives the call.
    unsafe { own_call(Sysno::ioctl, [fd, FIONREAD as usize, &raw mut count as usize]) };
    count.max(0) as usize
}

impl Plan {
    pub fn of(request: &Request) -> Self {
        // With no descriptor before its buffer, it has all that is asked for.
        if request.data.buffers == Buffers::Flat(0) {
            return Self::Pieces;
        }
        let (fd, total) = (request.call.arguments[0], request.segments.total());
        let (status, is_read) = (kernel::file_status(fd), request.data.is_read);
        match status.st_mode & S_IFMT {
            S_IFREG | S_IFBLK => Self::for_file(request, &status),
            _ if is_memory_device(&status) => Self::Pieces,
            // A short read tells a program that the queue is empty.
            S_IFIFO if is_read => Self::Arrival(REUSED_BYTES.max(queued(fd))),
            S_IFIFO if total > PIPE_BYTES || request.call.number == Sysno::vmsplice => Self::Pieces,
            S_IFSOCK if socket_option(fd, SO_TYPE) == Some(SOCK_STREAM) => {
                Self::for_stream(request)
            }
            _ if is_read => Self::Arrival(LARGEST_RECORD),
            S_IFCHR if total > MOST_COPIED => Self::Pieces,
            S_IFSOCK => Self::Record,
            _ => Self::Undivided(total, Limit::MaySleep),
        }
    }

    fn for_file(request: &Request, status: &stat) -> Self {
        let (fd, total) = (request.call.arguments[0], request.segments.total());
        let (flags, each) = (kernel::file_flags(fd), request.data.file_flags(&request.call));
        // The kernel refuses all of such a transfer, or makes it another way.
        let is_misaligned =
            flags & O_DIRECT != 0 && request.segments.iter().any(|[at, len]| (at | len) % 512 != 0);
        if !request.data.is_read {
            let appends = flags & O_APPEND != 0 || each & RWF_APPEND != 0;
            let most = request.size_limit().filter(|limit| *limit > 0).unwrap_or(total).min(total);
            return match appends || is_misaligned || most <= MOST_COPIED {
                true => Self::Undivided(most, Limit::Brief),
                false => Self::FilePieces(total),
            };
        }
        if is_misaligned {
            return Self::Undivided(total, Limit::Brief);
        }
        if status.st_mode & S_IFMT == S_IFBLK {
            return Self::FilePieces(total);
        }
        let position = request.offset().or_else(|| kernel::seek_by(fd, 0).ok());
        match position.and_then(|position| (status.st_size as usize).checked_sub(position)) {
            // Direct I/O asks for whole blocks, even at the end.
            Some(left) if left > LARGEST_MADE_UP && flags & O_DIRECT != 0 => {
                Self::FilePieces(total)
            }
            Some(left) if left > LARGEST_MADE_UP => Self::FilePieces(total.min(left)),
            _ => Self::Arrivals(REUSED_BYTES),
        }
    }

    fn for_stream(request: &Request) -> Self {
        let (fd, total) = (request.call.arguments[0], request.segments.total());
        let flags = request.data.socket_flags(&request.call);
        let waits = flags & MSG_DONTWAIT == 0 && kernel::file_flags(fd) & O_NONBLOCK == 0;
        let number = |name: i32| socket_option::<i32>(fd, name).unwrap_or(0).max(0);
        if request.data.is_read {
            let least = queued(fd).max(number(SO_RCVLOWAT) as usize);
            return match flags & MSG_WAITALL != 0 && waits {
                true => Self::Undivided(total, Limit::MaySleep),
                false => Self::Arrival(REUSED_BYTES.max(least)),
            };
        }
        let has_control = request.header.is_some_and(|header| header.msg_controllen > 0);
        let is_only_bytes = match number(SO_DOMAIN) {
            // Descriptors go with the first bytes in any case.
            AF_UNIX => !has_control || number(SO_PASSCRED) == 0,
            AF_INET | AF_INET6 => {
                [IPPROTO_TCP, IPPROTO_MPTCP].contains(&number(SO_PROTOCOL))
                    && !has_control
                    && number(SO_TIMESTAMPING) == 0
            }
            _ => false,
        };
        let has_timeout = socket_option::<[i64; 2]>(fd, SO_SNDTIMEO) != Some([0, 0]);
        match is_only_bytes && flags & !FLAGS_OF_ANY_PIECE == 0 && !(waits && has_timeout) {
            true => Self::SocketPieces,
            false if waits => Self::Undivided(total, Limit::MaySleep),
            // It would take no more than its buffer and its peer's have room for.
            false => {
                Self::Undivided((4 * number(SO_SNDBUF) as usize).max(MOST_COPIED), Limit::Brief)
            }
        }
    }
}
