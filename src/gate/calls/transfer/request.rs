//! A call that moves data, and the ways to make it on a part of its buffers.

use libc::*;
use nix::errno::Errno;

use super::segments::Segments;
use crate::collections::List;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::calls::call::Call;
use crate::gate::calls::hold;
use crate::gate::calls::shape::{Arg, Buffers, Direction};
use crate::gate::calls::structs::iovec;
use crate::gate::kernel::{self, failure};
use crate::gate::process::process;
use crate::gate::uaccess;
use crate::sys::vm;

const SEGMENTS_IN_A_PIECE: usize = 64;
/// The size of the bounce buffers that are kept for reuse.
pub const BOUNCE_BYTES: usize = 1 << 20;
pub const LEAST_PIECE: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    File,
    Stream,
    Device,
    Records,
}

/// What a call's shape says of its data.
#[derive(Clone, Copy)]
pub struct Data {
    pub buffers: Buffers,
    /// Whether the program gets the data.
    pub is_read: bool,
    offset: Option<u8>,
    socket_flags: Option<u8>,
    write_flags: Option<u8>,
}

impl Data {
    pub fn of(call: &Call) -> Option<Self> {
        let mut facts = call.shape.iter();
        let mut data = facts.find_map(|fact| match fact {
            Arg::Data(buffers, direction) => {
                let (offset, socket_flags, write_flags) = Default::default();
                let is_read = direction == Direction::Out;
                Some(Self { buffers, is_read, offset, socket_flags, write_flags })
            }
            _ => None,
        })?;
        for fact in facts {
            match fact {
                Arg::EitherDirection => {
                    data.is_read = kernel::file_flags(call.arguments[0]) & O_ACCMODE == O_RDONLY;
                }
                Arg::Offset(index) => data.offset = Some(index),
                Arg::SocketFlags(index) => data.socket_flags = Some(index),
                Arg::WriteFlags(index) => data.write_flags = Some(index),
                _ => {}
            }
        }
        Some(data)
    }

    pub fn socket_flags(&self, call: &Call) -> i32 {
        self.socket_flags.map_or(0, |index| call.argument(index) as i32)
    }

    /// Whether the kernel would go on until all is moved, if nothing interrupted it.
    pub fn is_exhaustive(&self, call: &Call) -> bool {
        !self.is_read || self.socket_flags(call) & (MSG_WAITALL | MSG_PEEK) == MSG_WAITALL
    }

    /// Whether the call takes a descriptor, one buffer and no socket's flags.
    pub fn is_plain(&self) -> bool {
        self.buffers == Buffers::Flat(1) && self.socket_flags.is_none()
    }
}

/// What came of one call.
pub struct Moved {
    pub asked: usize,
    pub result: isize,
    /// Whether control data came, which ends a message.
    pub ends_message: bool,
}

pub struct Request {
    pub call: Call,
    pub data: Data,
    pub header: Option<msghdr>,
    pub segments: Segments,
}

impl Request {
    /// `None` if the kernel is going to refuse it.
    pub fn new(call: Call, data: Data) -> Option<Self> {
        let vector = |at: usize, count: usize| {
            (count <= UIO_MAXIOV as usize).then(|| uaccess::read_array(at, count).ok())?
        };
        let pair = |index: u8| [call.argument(index), call.argument(index + 1)];
        let (header, list) = match data.buffers {
            Buffers::Flat(index) => (None, [pair(index)].into_iter().collect()),
            Buffers::Vectored(index) => (None, vector(pair(index)[0], pair(index)[1])?),
            Buffers::Message(index) => {
                let header = uaccess::read::<msghdr>(call.argument(index)).ok()?;
                (Some(header), vector(header.msg_iov as usize, header.msg_iovlen)?)
            }
        };
        Some(Self { call, data, header, segments: Segments::new(list)? })
    }

    pub fn kind(&self) -> FileKind {
        // With no descriptor before its buffer, it has all that is asked for, as a file has.
        if self.data.buffers == Buffers::Flat(0) {
            return FileKind::File;
        }
        let fd = self.call.arguments[0];
        match kernel::file_status(fd).st_mode & S_IFMT {
            S_IFREG | S_IFBLK => FileKind::File,
            S_IFIFO => FileKind::Stream,
            S_IFCHR => FileKind::Device,
            _ if socket_type(fd) == SOCK_STREAM => FileKind::Stream,
            _ => FileKind::Records,
        }
    }

    pub fn appends(&self) -> bool {
        let flags = self.data.write_flags.map_or(0, |index| self.call.argument(index) as i32);
        flags & RWF_APPEND != 0 || kernel::file_flags(self.call.arguments[0]) & O_APPEND != 0
    }

    /// Makes the call on other buffers, which stand for the bytes from `from` on.
    pub fn make_on(&self, segments: &[iovec], from: usize, interruptible: bool) -> Moved {
        let asked: usize = segments.iter().map(|[_, len]| len).sum();
        let (data, mut call, mut header) = (self.data, self.call, self.header);
        match (data.buffers, &mut header) {
            (Buffers::Flat(index), _) => {
                call = call.with(index, segments[0][0]).with(index + 1, segments[0][1]);
            }
            (Buffers::Message(index), Some(header)) => {
                (header.msg_iov, header.msg_iovlen) =
                    (segments.as_ptr().cast_mut().cast(), segments.len());
                if from > 0 && !data.is_read {
                    header.msg_controllen = 0;
                }
                call = call.pointing(index, std::ptr::from_mut(header));
            }
            (Buffers::Vectored(index) | Buffers::Message(index), _) => {
                call = call.pointing(index, segments.as_ptr()).with(index + 1, segments.len());
            }
        }
        if let Some(index) = data.offset.filter(|index| call.argument(*index) as isize >= 0) {
            call = call.with(index, call.argument(index) + from);
        }
        let has_more = !data.is_read && from + asked < self.segments.total();
        if let Some(index) = data.socket_flags.filter(|_| has_more) {
            call = call.with(index, call.argument(index) & !((MSG_OOB | MSG_EOR) as usize));
        }
        let held = hold::arguments(call, 0);
        let result = if interruptible { held.make() } else { held.force() };
        hold::release(call.task);
        let (Buffers::Message(index), Some((got, given)), true) =
            (data.buffers, header.zip(self.header), data.is_read && result >= 0)
        else {
            return Moved { asked, result, ends_message: false };
        };
        let header = msghdr { msg_iov: given.msg_iov, msg_iovlen: given.msg_iovlen, ..got };
        let written = uaccess::write(self.call.argument(index), &header);
        let result = written.map_or_else(failure, |()| result);
        Moved { asked, result, ends_message: got.msg_controllen > 0 }
    }

    /// Moves up to `most` bytes, with their pages held.
    pub fn in_place(&self, from: usize, most: usize, interruptible: bool) -> Moved {
        let part = self.segments.part(from, most.min(self.segments.total() - from));
        self.make_on(&part.take(SEGMENTS_IN_A_PIECE).collect::<List<_>>(), from, interruptible)
    }

    /// Copies between a buffer and the program's. Returns how much it could.
    fn copy(&self, buffer: usize, (from, len): (usize, usize), direction: Direction) -> usize {
        let mut done = 0;
        for [at, len] in self.segments.part(from, len) {
            let (to, source) = match direction {
                Direction::Out => (at, buffer + done),
                Direction::In => (buffer + done, at),
            };
            // SAFETY: the buffer is the gate's, and the call would have written to the program's.
            let copied = unsafe { uaccess::copy_some(to, source, len) };
            done += copied;
            if copied < len {
                break;
            }
        }
        done
    }

    /// Reads up to `most` bytes through a bounce buffer.
    pub fn bounced(&self, from: usize, most: usize) -> Moved {
        let len = most.min(self.segments.total() - from);
        let (size, spares) = (len.max(BOUNCE_BYTES), &process().bounce_buffers);
        let spare = || (size == BOUNCE_BYTES).then(|| spares.take())?;
        // SAFETY: the mapping is new.
        let fresh = || unsafe { vm::map((0, size), vm::READ_WRITE, vm::OWN, (-1, 0)) }.ok();
        // Data must not be taken that has nowhere to go.
        let first = self.segments.part(from, len).next();
        let is_valid = first.is_some_and(|[at, _]| uaccess::is_writable(at));
        let Some(buffer) = is_valid.then(|| spare().or_else(fresh)).flatten() else {
            return self.in_place(from, LEAST_PIECE, true);
        };
        // With this flag a stream counts bytes that it does not store.
        if self.data.socket_flags(&self.call) & MSG_TRUNC != 0 && self.kind() == FileKind::Stream {
            self.copy(buffer, (from, len), Direction::In);
        }
        let mut moved = self.make_on(&[[buffer, len]], from, true);
        let arrived = (moved.result.max(0) as usize).min(len);
        if self.copy(buffer, (from, arrived), Direction::Out) < arrived {
            moved.result = failure(Errno::EFAULT);
        }
        if size != BOUNCE_BYTES || !spares.keep(buffer) {
            // SAFETY: the buffer is this call's.
            let _ = unsafe { vm::unmap(buffer, size) };
        }
        moved
    }
}

/// 0 for what is no socket.
fn socket_type(fd: usize) -> i32 {
    let (mut kind, mut len) = (0, size_of::<i32>() as socklen_t);
    let (level, name) = (SOL_SOCKET as usize, SO_TYPE as usize);
    let words = [fd, level, name, &raw mut kind as usize, &raw mut len as usize];
    // SAFETY: both outlive the call.
    unsafe { own_call(Sysno::getsockopt, words) };
    kind
}
