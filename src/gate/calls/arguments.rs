//! Makes a call with all the memory that its shape names in reach of the kernel: held, or if the budget has
//! no room for that, as a copy.

use libc::{iocb, mmsghdr, msghdr};
use nix::errno::Errno;

use super::call::Call;
use super::shape::{Arg, Buffers, Direction, Len};
use super::structs::{AIO_READ, AIO_READ_VECTOR, AIO_WRITE, AIO_WRITE_VECTOR, futex_waitv, iovec};
use super::substitute::{Backing, Substitute};
use super::{hold, opaque};
use crate::collections::List;
use crate::gate::arch::SMALLEST_PAGE;
use crate::gate::kernel::failure;
use crate::gate::process::process;
use crate::gate::task::Task;
use crate::gate::uaccess::{self, elements};
use crate::runtime::holds::{Limit, NoRoom};

/// An argument of up to this size is held whatever the budget. A thread in a call costs the kernel as much.
const SMALL: usize = 16 << 10;
/// A larger buffer for results is seldom filled, so it is not brought in beforehand.
const MOST_HELD_FOR_RESULTS: usize = 64 << 10;
/// More control data than this, the kernel neither takes nor gives.
pub const MOST_CONTROL_BYTES: usize = 1 << 20;
/// The most that `futex_waitv` takes.
const MOST_FUTEXES: usize = 128;

fn text(task: &Task, at: usize) {
    const LONGEST: usize = libc::PATH_MAX as usize;
    if hold::pager_of(at, LONGEST).is_some() {
        let mut copy = List::default();
        let _ = uaccess::read_text(at, &mut copy, LONGEST);
        hold::bytes(task, at, copy.len(), Direction::In);
    }
}

/// The kernel needs a futex that is not private to be writable, even to wait on it.
fn futexes(task: &Task, at: usize, len: usize) {
    let count = (len / size_of::<futex_waitv>()).min(MOST_FUTEXES);
    hold::bytes(task, at, count * size_of::<futex_waitv>(), Direction::In);
    for futex in elements::<futex_waitv>(at, count) {
        hold::bytes(task, futex.address, size_of::<u64>(), Direction::Out);
    }
}

/// Holds buffers of one task, within one limit.
#[derive(Clone, Copy)]
pub struct Holds<'a> {
    pub task: &'a Task,
    pub limit: Limit,
}

impl Holds<'_> {
    pub fn data(self, buffer: iovec, direction: Direction) -> Result<(), NoRoom> {
        hold::within(self.limit, self.task, buffer, direction)
    }

    fn structure(self, [at, len]: iovec, direction: Direction) -> Result<(), NoRoom> {
        let limit = if len <= SMALL { Limit::Unlimited } else { self.limit };
        hold::within(limit, self.task, [at, len], direction)
    }

    fn vector(self, [at, count]: [usize; 2], direction: Direction) -> Result<(), NoRoom> {
        let count = if count <= libc::UIO_MAXIOV as usize { count } else { 0 };
        self.structure([at, count * size_of::<iovec>()], Direction::In)?;
        let valid = |[_, len]: &iovec| *len <= isize::MAX as usize;
        elements(at, count).take_while(valid).try_for_each(|buffer| self.data(buffer, direction))
    }

    fn message(self, at: usize, direction: Direction) -> Result<(), NoRoom> {
        let Ok(header) = uaccess::read::<msghdr>(at) else { return Ok(()) };
        for (at, len) in [
            (at, size_of::<msghdr>()),
            (header.msg_name as usize, (header.msg_namelen as usize).min(SMALLEST_PAGE)),
            (header.msg_control as usize, header.msg_controllen.min(MOST_CONTROL_BYTES)),
        ] {
            hold::bytes(self.task, at, len, direction);
        }
        self.vector([header.msg_iov as usize, header.msg_iovlen], direction)
    }

    fn messages(self, at: usize, count: usize, direction: Direction) -> Result<(), NoRoom> {
        (0..count.min(libc::UIO_MAXIOV as usize)).try_for_each(|index| {
            let at = at.wrapping_add(index * size_of::<mmsghdr>());
            self.data([at, size_of::<mmsghdr>()], Direction::Out)?;
            self.message(at, direction)
        })
    }

    /// The request that an entry of `io_submit`'s list points to.
    pub fn aio_request(self, entry: usize) -> Result<(), NoRoom> {
        let Ok(address) = uaccess::read::<usize>(entry) else { return Ok(()) };
        let Ok(request) = uaccess::read::<iocb>(address) else { return Ok(()) };
        self.data([entry, size_of::<usize>()], Direction::In)?;
        self.data([address, size_of::<iocb>()], Direction::Out)?;
        let buffer = [request.aio_buf as usize, request.aio_nbytes as usize];
        match request.aio_lio_opcode {
            AIO_READ => self.data(buffer, Direction::Out),
            AIO_WRITE => self.data(buffer, Direction::In),
            AIO_READ_VECTOR => self.vector(buffer, Direction::Out),
            AIO_WRITE_VECTOR => self.vector(buffer, Direction::In),
            _ => Ok(()),
        }
    }

    /// `reach` is as in [`opaque`].
    fn fact(self, call: &Call, fact: Arg, reach: usize) -> Result<(), NoRoom> {
        let (task, at) = (self.task, |index: u8| call.argument(index));
        let pair = |index: u8| [at(index), at(index + 1)];
        let may_be_paged = |index: u8| hold::pager_of(at(index), 1 << 24).is_some();
        match fact {
            Arg::Memory(index, len, direction) if may_be_paged(index) => {
                self.structure([at(index), length(call, len)], direction)?;
            }
            Arg::Results(index, len) if may_be_paged(index) => {
                let (at, len) = (at(index), length(call, len));
                if len > MOST_HELD_FOR_RESULTS && self.limit != Limit::Unlimited {
                    return Err(NoRoom);
                }
                self.structure([at, len], Direction::Out)?;
            }
            Arg::Data(Buffers::Flat(index), direction) => self.data(pair(index), direction)?,
            Arg::Data(Buffers::Vectored(index), direction) => {
                self.vector(pair(index), direction)?
            }
            Arg::Data(Buffers::Message(index), direction) => self.message(at(index), direction)?,
            Arg::Messages(index, direction) => {
                self.messages(at(index), at(index + 1) as u32 as usize, direction)?;
            }
            Arg::Text(index) => text(task, at(index)),
            Arg::Futexes(index, len) => futexes(task, at(index), length(call, len)),
            Arg::Opaque(index) => opaque::argument(task, at(index), reach),
            Arg::Ioctl => opaque::ioctl(call, reach),
            Arg::SocketOption(len, direction) => {
                opaque::socket_option(call, length(call, len), direction, reach);
            }
            _ => {}
        }
        Ok(())
    }
}

fn length(call: &Call, len: Len) -> usize {
    len.bytes(&call.arguments, |at| uaccess::read_optional(at).ok()?)
}

fn facts(call: &Call) -> impl Iterator<Item = Arg> + use<> {
    let shape = call.shape;
    shape.iter().filter(|_| process().routes.is_paging())
}

/// Holds all that a call's shape names, or else nothing.
pub fn hold_within(limit: Limit, call: &Call) -> Result<(), NoRoom> {
    let holds = Holds { task: call.task, limit };
    let outcome = facts(call).try_for_each(|fact| holds.fact(call, fact, opaque::FIRST_REACH));
    outcome.inspect_err(|_| hold::release(call.task))
}

/// The same, for a call that has no other way.
pub fn hold_all(call: &Call) {
    let holds = Holds { task: call.task, limit: Limit::Unlimited };
    facts(call).for_each(|fact| _ = holds.fact(call, fact, opaque::FIRST_REACH));
}

/// Has `make` make the call with a copy in place of one argument. `None` if there can be no copy.
fn on_copy(call: Call, fact: Arg, make: impl FnOnce(Call) -> isize) -> Option<isize> {
    let (index, len, direction) = match fact {
        Arg::Memory(index, len, direction) => (index, len, direction),
        Arg::Results(index, len) => (index, len, Direction::Out),
        _ => return None,
    };
    let (at, is_only_filled) = (call.argument(index), matches!(fact, Arg::Results(..)));
    let whole = length(&call, len);
    let valid = hold::accessible([at, whole], direction);
    let backing = if is_only_filled { Backing::Memory } else { Backing::for_len(valid) };
    let copy = Substitute::new([at, whole], valid, backing)?;
    if !is_only_filled {
        copy.fill([[at, valid]]);
    }
    let result = make(call.with(index, copy.start()));
    let unwritten = match direction {
        Direction::In => 0,
        _ if !is_only_filled => copy.write_changes(at, valid),
        _ if result < 0 => 0,
        _ => {
            let len = len.of_results(result as usize).min(valid);
            len - copy.write_back(0, [[at, len]])
        }
    };
    Some(if unwritten == 0 { result } else { failure(Errno::EFAULT) })
}

/// Sees to the facts from the `first` on, and makes the call.
fn make_from(first: usize, mut call: Call, reach: usize) -> isize {
    let holds = Holds { task: call.task, limit: Limit::MaySleep };
    for (nth, fact) in facts(&call).enumerate().skip(first) {
        if let Arg::Clamp(index, most) = fact
            && call.argument(index) as i32 > most.into()
            && hold::pager_of(call.argument(index - 1), 1 << 24).is_some()
        {
            call = call.with(index, most.into());
        }
        if holds.fact(&call, fact, reach).is_err() {
            match on_copy(call, fact, |call| make_from(nth + 1, call, reach)) {
                Some(result) => return result,
                None => _ = Holds { limit: Limit::Unlimited, ..holds }.fact(&call, fact, reach),
            }
        }
    }
    if process().routes.is_paging() { call.make_prepared() } else { call.make() }
}

/// Makes a call. One of unknown shape is made again after EFAULT, with more held.
pub fn make(call: Call) -> isize {
    let mut reach = opaque::FIRST_REACH;
    loop {
        let result = make_from(0, call, reach);
        let may_retry = result == failure(Errno::EFAULT)
            && process().routes.is_paging()
            && call.shape.is_opaque();
        match may_retry.then(|| opaque::next_reach(reach)).flatten() {
            Some(further) => reach = further,
            None => return result,
        }
        hold::release(call.task);
    }
}
