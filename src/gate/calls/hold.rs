//! Brings in and holds what the kernel will touch in a call, as its shape says. A page that is *held* is
//! pinned until the call ends.

use libc::{iocb, mmsghdr, msghdr};
use nix::errno::Errno;

use super::call::Call;
use super::shape::{Arg, Buffers, Direction, LONGEST_ARRAY};
use super::structs::{AIO_READ, AIO_READ_VECTOR, AIO_WRITE, AIO_WRITE_VECTOR, futex_waitv, iovec};
use crate::collections::List;
use crate::gate::arch::PAGE_SIZE;
use crate::gate::kernel::failure;
use crate::gate::process::{in_context, process};
use crate::gate::task::Task;
use crate::gate::uaccess::{self, elements};
use crate::runtime::inline;
use crate::runtime::shared::Shared;
use crate::sys::marks;
use crate::sys::paged_map::may_be_paged;

/// For an argument of unknown shape: the bytes that are searched for pointers, and how much is held at
/// each at first. After EFAULT, that grows.
const SEARCHED: usize = 128;
const FIRST_REACH: usize = 16 << 10;
/// No pointer is lower.
const LOWEST_ADDRESS: usize = 64 << 10;
/// The most that `futex_waitv` takes.
const MOST_FUTEXES: usize = 128;

/// The pager that may have some bytes.
#[inline]
pub fn pager_of(at: usize, len: usize) -> Option<&'static Shared> {
    if !process().routes.is_paging() || at < LOWEST_ADDRESS || len == 0 {
        return None;
    }
    // A pager's thread makes sure of its own pages, and may have the lock.
    let region = inline::pager_of(at).filter(|_| !marks::is_pager_thread());
    let heap = || process().pager().filter(|_| may_be_paged(at, len)).map(|pager| &*pager.shared);
    region.map(|runtime| &*runtime.shared).or_else(heap)
}

/// Holds some bytes until [`release`]. What is not there, or not writable, is left for the kernel to find.
pub fn bytes(task: &Task, at: usize, len: usize, direction: Direction) {
    let Some(shared) = pager_of(at, len) else { return };
    let mut holding = task.holding.get();
    let is_free =
        |other: &&mut Option<&Shared>| other.is_none_or(|other| std::ptr::eq(other, shared));
    let Some(place) = holding.iter_mut().find(is_free) else { return };
    let Some(held) = in_context(|| shared.hold(at..at.saturating_add(len), task.holder())) else {
        return;
    };
    *place = Some(shared);
    task.holding.set(holding);
    uaccess::page_starts(held).all(|address| uaccess::touch(address, direction == Direction::Out));
}

#[inline]
pub fn release(task: &Task) {
    if task.holding.get()[0].is_some() {
        let holding = task.holding.take();
        in_context(|| holding.into_iter().flatten().for_each(|it| it.release(task.holder())));
    }
}

fn text(task: &Task, at: usize) {
    const LONGEST: usize = libc::PATH_MAX as usize;
    if pager_of(at, LONGEST).is_some() {
        let mut copy = List::default();
        let _ = uaccess::read_text(at, &mut copy, LONGEST);
        bytes(task, at, copy.len(), Direction::In);
    }
}

/// Returns the bytes in the buffers.
pub fn vector(task: &Task, at: usize, count: usize, direction: Direction) -> usize {
    let count = if count <= libc::UIO_MAXIOV as usize { count } else { 0 };
    bytes(task, at, count * size_of::<iovec>(), Direction::In);
    let valid = elements::<iovec>(at, count).take_while(|[_, len]| *len <= isize::MAX as usize);
    let held = valid.inspect(|[start, len]| bytes(task, *start, *len, direction));
    held.fold(0, |sum, [_, len]| len.saturating_add(sum))
}

fn message(task: &Task, at: usize, direction: Direction) -> usize {
    let Ok(header) = uaccess::read::<msghdr>(at) else { return 0 };
    let control_len = header.msg_controllen.min(LONGEST_ARRAY / 16);
    bytes(task, at, size_of::<msghdr>(), direction);
    bytes(task, header.msg_name as usize, (header.msg_namelen as usize).min(PAGE_SIZE), direction);
    bytes(task, header.msg_control as usize, control_len, direction);
    vector(task, header.msg_iov as usize, header.msg_iovlen, direction)
}

/// Holds messages until they fill a quarter of the cap. Returns how many that is.
fn messages(task: &Task, at: usize, count: usize, direction: Direction) -> usize {
    let (most, mut total) = (cap_for(at) / 4, 0usize);
    for index in 0..count.min(libc::UIO_MAXIOV as usize) {
        let at = at.wrapping_add(index * size_of::<mmsghdr>());
        bytes(task, at, size_of::<mmsghdr>(), Direction::Out);
        total = total.saturating_add(message(task, at, direction));
        if total > most && task.holding.get()[0].is_some() {
            return index + 1;
        }
    }
    count
}

/// The cap of the pager that has an address, or else of the heap's.
fn cap_for(at: usize) -> usize {
    let shared = pager_of(at, 1).or_else(|| process().pager().map(|pager| &*pager.shared));
    shared.map_or(LONGEST_ARRAY, |shared| shared.pinned_share().0)
}

/// The same for the requests of `io_submit`. Only a direct transfer outlasts the call (see `aio`).
fn aio_requests(task: &Task, at: usize, count: usize) -> usize {
    let (most, mut total) = (cap_for(at) / 4, 0usize);
    for (index, address) in elements::<usize>(at, count.min(isize::MAX as usize)).enumerate() {
        let Ok(request) = uaccess::read::<iocb>(address) else { break };
        bytes(task, at + index * size_of::<usize>(), size_of::<usize>(), Direction::In);
        bytes(task, address, size_of::<iocb>(), Direction::Out);
        let (buffer, len) = (request.aio_buf as usize, request.aio_nbytes as usize);
        let flat = |direction| (bytes(task, buffer, len, direction), len).1;
        total = total.saturating_add(match request.aio_lio_opcode {
            AIO_READ => flat(Direction::Out),
            AIO_WRITE => flat(Direction::In),
            AIO_READ_VECTOR => vector(task, buffer, len, Direction::Out),
            AIO_WRITE_VECTOR => vector(task, buffer, len, Direction::In),
            _ => 0,
        });
        if total > most {
            return index + 1;
        }
    }
    count
}

fn futexes(task: &Task, at: usize, len: usize) {
    let count = (len / size_of::<futex_waitv>()).min(MOST_FUTEXES);
    bytes(task, at, count * size_of::<futex_waitv>(), Direction::In);
    for futex in elements::<futex_waitv>(at, count) {
        bytes(task, futex.address, size_of::<u64>(), Direction::In);
    }
}

/// Memory of unknown shape, and what the words at its start point to.
fn opaque(task: &Task, at: usize, len: usize, reach: usize) {
    if at >= LOWEST_ADDRESS {
        let is_retry = reach > FIRST_REACH;
        bytes(task, at, if is_retry { len.max(reach) } else { len }, Direction::Out);
        let searched = if is_retry { PAGE_SIZE } else { len.min(PAGE_SIZE) };
        elements::<usize>(at, searched / size_of::<usize>())
            .for_each(|word| bytes(task, word, reach, Direction::Out));
    }
}

fn ioctl(call: &Call, reach: usize) {
    let [_, request, at, ..] = call.arguments;
    let (kind, size) = (request >> 8 & 0xff, request >> 16 & 0x3fff);
    if kind == usize::from(b'T') && size == 0 {
        // A terminal's requests, and those for any file, take a number or one small structure.
        bytes(call.task, at, SEARCHED, Direction::Out);
    } else {
        opaque(call.task, at, if size == 0 { SEARCHED } else { size }, reach);
    }
}

/// Holds all that a call's shape names, and returns the call to make. It may ask for less than was asked.
/// `reach` is how much is held at each pointer in an argument of unknown shape.
pub fn arguments(mut call: Call, reach: usize) -> Call {
    const FILTER_BYTES: usize = size_of::<libc::sock_fprog>();
    let (task, given) = (call.task, call);
    let at = |index: u8| given.argument(index);
    let read = |at: usize| uaccess::read_optional(at).ok()?;
    for fact in given.shape.iter().filter(|_| process().routes.is_paging()) {
        match fact {
            Arg::Memory(index, len, direction) if pager_of(at(index), LONGEST_ARRAY).is_some() => {
                bytes(task, at(index), len.bytes(&call.arguments, read), direction);
            }
            Arg::Text(index) => text(task, at(index)),
            Arg::Data(Buffers::Flat(index), direction) => {
                bytes(task, at(index), at(index + 1), direction);
            }
            Arg::Data(Buffers::Vectored(index), direction) => {
                vector(task, at(index), at(index + 1), direction);
            }
            Arg::Data(Buffers::Message(index), direction) => {
                _ = message(task, at(index), direction)
            }
            Arg::Messages(index, direction) => {
                let count = at(index + 1) as u32 as usize;
                call = call.with(index + 1, messages(task, at(index), count, direction));
            }
            Arg::AioRequests(index) => {
                call = call.with(index - 1, aio_requests(task, at(index), at(index - 1)));
            }
            Arg::Opaque(index) => opaque(task, at(index), SEARCHED, reach),
            Arg::Ioctl => ioctl(&call, reach),
            Arg::Futexes(index, len) => futexes(task, at(index), len.bytes(&call.arguments, read)),
            // `struct sock_fprog` is the one option of this size that points elsewhere.
            Arg::SocketFilter
                if at(1) as i32 == libc::SOL_SOCKET && at(4) as u32 as usize == FILTER_BYTES =>
            {
                opaque(task, at(3), FILTER_BYTES, 2 * FIRST_REACH);
            }
            Arg::Clamp(index, most)
                if pager_of(at(index - 1), LONGEST_ARRAY).is_some()
                    && at(index) as i32 > most.into() =>
            {
                call = call.with(index, most.into());
            }
            _ => {}
        }
    }
    call
}

/// Holds what a call needs, and makes it. One of unknown shape is made again after EFAULT, with more held.
pub fn make(call: Call) -> isize {
    let mut reach = FIRST_REACH;
    loop {
        let result = arguments(call, reach).make();
        reach *= 8;
        if result != failure(Errno::EFAULT)
            || !process().routes.is_paging()
            || !call.shape.is_opaque()
            || reach > cap_for(0).max(1 << 20)
        {
            return result;
        }
        release(call.task);
    }
}
