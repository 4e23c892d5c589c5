//! A call that moves data, and the ways to make it on a part of its buffers.

use libc::*;
use nix::errno::Errno;

use super::segments::Segments;
use crate::collections::List;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::calls::call::Call;
use crate::gate::calls::shape::{Arg, Buffers, Direction, Shape};
use crate::gate::calls::structs::iovec;
use crate::gate::calls::substitute::{Backing, Substitute};
use crate::gate::calls::{arguments, hold};
use crate::gate::kernel::{self, failure};
use crate::gate::uaccess;
use crate::runtime::holds::{Limit, NoRoom};
use crate::runtime::shared::Shared;

pub const SENDMSG: Shape =
    Shape::new(&[Arg::Data(Buffers::Message(1), Direction::In), Arg::SocketFlags(2)]);

const fn positioned(direction: Direction) -> Shape {
    Shape::new(&[Arg::Data(Buffers::Vectored(1), direction), Arg::Offset(3), Arg::FileFlags(5)])
}

/// What a call's shape says of its data.
#[derive(Clone, Copy)]
pub struct Data {
    pub buffers: Buffers,
    /// Whether the program gets the data.
    pub is_read: bool,
    offset: Option<u8>,
    socket_flags: Option<u8>,
    file_flags: Option<u8>,
}

impl Data {
    pub fn of(call: &Call) -> Option<Self> {
        let mut facts = call.shape.iter();
        let mut data = facts.find_map(|fact| match fact {
            Arg::Data(buffers, direction) => {
                let (offset, socket_flags, file_flags) = Default::default();
                let is_read = direction == Direction::Out;
                Some(Self { buffers, is_read, offset, socket_flags, file_flags })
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
                Arg::FileFlags(index) => data.file_flags = Some(index),
                _ => {}
            }
        }
        Some(data)
    }

    /// The place in its file that a call names, if it does not use the descriptor's.
    pub fn offset(&self, call: &Call) -> Option<usize> {
        self.offset.map(|index| call.argument(index)).filter(|it| *it as isize >= 0)
    }

    pub fn socket_flags(&self, call: &Call) -> i32 {
        self.socket_flags.map_or(0, |index| call.argument(index) as i32)
    }

    pub fn file_flags(&self, call: &Call) -> i32 {
        self.file_flags.map_or(0, |index| call.argument(index) as i32)
    }

    fn direction(&self) -> Direction {
        if self.is_read { Direction::Out } else { Direction::In }
    }

    /// Whether the kernel would go on until all is moved, if nothing interrupted it.
    pub fn is_exhaustive(&self, call: &Call) -> bool {
        !self.is_read
            || self.socket_flags(call) & (MSG_WAITALL | MSG_PEEK) == MSG_WAITALL
            // With no descriptor before its buffer, it has all that is asked for.
            || self.buffers == Buffers::Flat(0)
            || is_memory_device(&kernel::file_status(call.arguments[0]))
    }

    /// Whether the call takes a descriptor, one buffer and no socket's flags.
    pub fn is_plain(&self) -> bool {
        self.buffers == Buffers::Flat(1) && self.socket_flags.is_none()
    }
}

/// `/dev/null`, `/dev/zero`, `/dev/urandom` and their kin.
pub fn is_memory_device(status: &libc::stat) -> bool {
    let (major, minor) = (libc::major(status.st_rdev), libc::minor(status.st_rdev));
    status.st_mode & libc::S_IFMT == libc::S_IFCHR && major == 1 && minor <= 9
}

/// What came of one call.
pub struct Moved {
    pub asked: usize,
    pub result: isize,
}

pub struct Request {
    pub call: Call,
    pub data: Data,
    pub header: Option<msghdr>,
    pub segments: Segments,
    /// The pager of the first buffer that has one.
    pub pager: Option<&'static Shared>,
    /// Whether a signal may still cancel it. The kernel does not interrupt a transfer with a file.
    is_interruptible: bool,
}

impl Request {
    /// `None` if the kernel is going to refuse it.
    pub fn new(call: Call, data: Data) -> Option<Self> {
        let vector = |at: usize, count: usize| {
            (count <= UIO_MAXIOV as usize).then(|| uaccess::read_array(at, count).ok())?
        };
        // Only the calls with flags take -1 for the descriptor's offset.
        let least_offset = if data.file_flags.is_some() { -1 } else { 0 };
        if data.offset.is_some_and(|index| (call.argument(index) as isize) < least_offset) {
            return None;
        }
        let pair = |index: u8| [call.argument(index), call.argument(index + 1)];
        let (header, list) = match data.buffers {
            Buffers::Flat(index) => (None, [pair(index)].into_iter().collect()),
            Buffers::Vectored(index) => (None, vector(pair(index)[0], pair(index)[1])?),
            Buffers::Message(index) => {
                let header = uaccess::read::<msghdr>(call.argument(index)).ok()?;
                (Some(header), vector(header.msg_iov as usize, header.msg_iovlen)?)
            }
        };
        let segments = Segments::new(list)?;
        let pager = segments.iter().find_map(|[at, len]| hold::pager_of(at, len));
        Some(Self { call, data, header, segments, pager, is_interruptible: true })
    }

    pub fn offset(&self) -> Option<usize> {
        self.data.offset(&self.call)
    }

    /// For a write to a regular file: `RLIMIT_FSIZE`, if there is one.
    pub fn size_limit(&self) -> Option<usize> {
        let mut limits = [RLIM_INFINITY; 2];
        // SAFETY: the limits outlive the call.
        unsafe { own_call(Sysno::getrlimit, [RLIMIT_FSIZE as usize, &raw mut limits as usize]) };
        let is_regular = || kernel::file_status(self.call.arguments[0]).st_mode & S_IFMT == S_IFREG;
        (limits[0] != RLIM_INFINITY && !self.data.is_read && is_regular())
            .then_some(limits[0] as usize)
    }

    /// The same buffers, in another call.
    fn recast(&self, call: Call, header: Option<msghdr>, is_interruptible: bool) -> Self {
        let (data, segments) =
            (Data::of(&call).expect("its shape has data"), self.segments.clone());
        Self { call, data, header, segments, pager: self.pager, is_interruptible }
    }

    /// The same transfer, at a place in its file.
    pub fn at_offset(&self, offset: usize) -> Self {
        let (number, shape) = match self.data.is_read {
            true => (Sysno::preadv2, &const { positioned(Direction::Out) }),
            false => (Sysno::pwritev2, &const { positioned(Direction::In) }),
        };
        let flags = self.data.file_flags(&self.call) as usize;
        let arguments = [self.call.arguments[0], 0, 0, offset, 0, flags];
        self.recast(Call { number, shape, arguments, ..self.call }, None, false)
    }

    /// The same send, for the bytes after the first. The kernel raises SIGPIPE only if none has gone.
    pub fn without_sigpipe(&self) -> Self {
        let flags = (self.data.socket_flags(&self.call) | MSG_NOSIGNAL) as usize;
        let arguments = [self.call.arguments[0], 0, flags, 0, 0, 0];
        let call = Call { number: Sysno::sendmsg, shape: &SENDMSG, arguments, ..self.call };
        // SAFETY: it is plain data.
        self.recast(call, Some(unsafe { std::mem::zeroed() }), true)
    }

    /// Makes the call on other buffers, which stand for the bytes from `from` on.
    fn make_on(&self, segments: &[iovec], from: usize, limit: Limit) -> Result<Moved, NoRoom> {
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
        if let Some((index, offset)) = data.offset.zip(self.offset()) {
            call = call.with(index, offset + from);
        }
        let has_more = !data.is_read && from + asked < self.segments.total();
        if let Some(index) = data.socket_flags.filter(|_| has_more) {
            call = call.with(index, call.argument(index) & !((MSG_OOB | MSG_EOR) as usize));
        }
        arguments::hold_within(limit, &call)?;
        let is_begun = from > 0 && self.offset().is_some();
        // The kernel lets no signal stop a write to a file, so that is made even where there can be no alarm.
        let is_file_write = || {
            !data.is_read
                && [S_IFREG, S_IFBLK]
                    .contains(&(kernel::file_status(call.arguments[0]).st_mode & S_IFMT))
        };
        let must_go_on = !self.is_interruptible
            || is_begun
            || (from == 0 && call.task.cpu.has_work_pending() && is_file_write());
        let mut result = if must_go_on { call.force() } else { call.make_prepared() };
        hold::release(call.task);
        if let (Buffers::Message(index), Some((got, given)), true) =
            (data.buffers, header.zip(self.header), data.is_read && result >= 0)
        {
            let header = msghdr { msg_iov: given.msg_iov, msg_iovlen: given.msg_iovlen, ..got };
            result = uaccess::write(self.call.argument(index), &header)
                .map_or_else(failure, |()| result);
        }
        Ok(Moved { asked, result })
    }

    /// Moves `len` bytes, with their pages held.
    pub fn in_place(&self, from: usize, len: usize, limit: Limit) -> Result<Moved, NoRoom> {
        self.make_on(&self.segments.part(from, len).collect::<List<_>>(), from, limit)
    }

    /// Whether the call counts bytes that it does not store.
    pub fn discards(&self) -> bool {
        self.data.socket_flags(&self.call) & MSG_TRUNC != 0
            && kernel::socket_option(self.call.arguments[0], SO_PROTOCOL) == Some(IPPROTO_TCP)
    }

    /// Moves `len` bytes through a copy.
    pub fn on_copy(&self, from: usize, len: usize, backing: Backing) -> Moved {
        let part = |len: usize| self.segments.part(from, len);
        let valid = self.segments.accessible(from, len, self.data.direction());
        let like = part(len).next().map_or(0, |[at, _]| at);
        let copy = Substitute::new([like, len], valid, backing);
        let failed = Moved { asked: len, result: failure(Errno::EFAULT) };
        let Some(copy) = copy else {
            return self.in_place(from, len, Limit::Unlimited).unwrap_or(failed);
        };
        if !self.data.is_read && copy.fill(part(valid)) < valid {
            return failed;
        }
        // Some files treat each buffer as a transfer of its own, so there are as many.
        let place =
            |next: &mut usize, [_, len]: iovec| Some([std::mem::replace(next, *next + len), len]);
        let buffers: List<iovec> = part(len).scan(copy.start(), place).collect();
        let Ok(moved) = self.make_on(&buffers, from, Limit::Unlimited) else { return failed };
        let is_stored = self.data.is_read && moved.result > 0 && !self.discards();
        let arrived = if is_stored { (moved.result as usize).min(valid) } else { 0 };
        if copy.write_back(0, part(arrived)) < arrived { failed } else { moved }
    }
}
