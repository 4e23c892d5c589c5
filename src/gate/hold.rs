//! Brings in and holds what the kernel will touch in a call, as its row of the table says.

use libc::{iovec, mmsghdr, msghdr};
use nix::errno::Errno;

use super::access::{self, PAGE};
use super::call::{Call, failure};
use super::heap;
use super::routes;
use super::table::{Len, Use, Way, row};
use super::task::Task;
use crate::collections::List;
use crate::paging::areas::Holder;
use crate::runtime::inline;
use crate::runtime::shared::Shared;
use crate::sys::paged_map::may_be_paged;
use crate::sys::{context, marks};

/// The most that is held for one array. The kernel refuses counts that would need more.
const LONGEST: usize = 16 << 20;
/// For an argument of unknown shape: the bytes that are searched for pointers, and how much is held at
/// each at first. After EFAULT, that grows.
const SEARCHED: usize = 128;
const FIRST_REACH: usize = 16 << 10;
/// No pointer is lower.
const LOWEST: usize = 64 << 10;

/// The pager that may have some bytes.
#[inline]
pub fn pager_of(at: usize, len: usize) -> Option<&'static Shared> {
    if !routes::is_paging() || at < LOWEST || len == 0 {
        return None;
    }
    // A pager's thread makes sure of its own pages, and may have the lock.
    let region = inline::pager_of(at).filter(|_| !marks::is_pager_thread());
    let heap = || heap::pager().filter(|_| may_be_paged(at, len)).map(|pager| &*pager.shared);
    region.map(|runtime| &*runtime.shared).or_else(heap)
}

/// Holds some bytes until [`release`]. What is not there, or not writable, is left for the kernel to find.
pub fn bytes(task: &Task, at: usize, len: usize, way: Way) {
    let Some(shared) = pager_of(at, len) else { return };
    let mut holding = task.holding.get();
    let is_free =
        |other: &&mut Option<&Shared>| other.is_none_or(|other| std::ptr::eq(other, shared));
    let Some(place) = holding.iter_mut().find(is_free) else { return };
    let Some(held) = context::run(|| shared.hold(at..at.saturating_add(len), Holder(task.this)))
    else {
        return;
    };
    *place = Some(shared);
    task.holding.set(holding);
    let pages =
        (held.start / PAGE..held.end.div_ceil(PAGE)).map(|page| (page * PAGE).max(held.start));
    pages.take_while(|address| access::touch(*address, way == Way::Out)).for_each(drop);
}

#[inline]
pub fn release(task: &Task) {
    if task.holding.get()[0].is_some() {
        let holding = task.holding.take();
        context::run(|| {
            holding.into_iter().flatten().for_each(|shared| shared.release(Holder(task.this)))
        });
    }
}

fn text(task: &Task, at: usize) {
    if pager_of(at, PAGE).is_some() {
        let mut copy = List::default();
        let _ = access::read_text(at, &mut copy, PAGE);
        bytes(task, at, copy.len(), Way::In);
    }
}

/// Each element of an array, as far as it can be read.
pub fn elements<T: Copy>(at: usize, count: usize) -> impl Iterator<Item = T> {
    (0..count).map_while(move |index| access::read(at.wrapping_add(index * size_of::<T>())).ok())
}

/// Returns the bytes in the buffers.
pub fn vector(task: &Task, at: usize, count: usize, way: Way) -> usize {
    let count = if count <= libc::UIO_MAXIOV as usize { count } else { 0 };
    bytes(task, at, count * size_of::<iovec>(), Way::In);
    let valid = elements::<iovec>(at, count).take_while(|part| part.iov_len <= isize::MAX as usize);
    let held = valid.inspect(|part| bytes(task, part.iov_base as usize, part.iov_len, way));
    held.fold(0, |sum, part| part.iov_len.saturating_add(sum))
}

fn message(task: &Task, at: usize, way: Way) -> usize {
    let Ok(header) = access::read::<msghdr>(at) else { return 0 };
    bytes(task, at, size_of::<msghdr>(), way);
    bytes(task, header.msg_name as usize, (header.msg_namelen as usize).min(PAGE), way);
    bytes(task, header.msg_control as usize, header.msg_controllen.min(LONGEST / 16), way);
    vector(task, header.msg_iov as usize, header.msg_iovlen, way)
}

/// Holds messages until they fill a quarter of the cap. Returns how many that is.
fn messages(task: &Task, at: usize, count: usize, way: Way) -> usize {
    let most = cap_for(at) / 4;
    let mut total = 0usize;
    for index in 0..count.min(libc::UIO_MAXIOV as usize) {
        let at = at.wrapping_add(index * size_of::<mmsghdr>());
        bytes(task, at, size_of::<mmsghdr>(), Way::Out);
        total = total.saturating_add(message(task, at, way));
        if total > most && task.holding.get()[0].is_some() {
            return index + 1;
        }
    }
    count
}

/// The cap of the pager that has an address, or else of the heap's.
fn cap_for(at: usize) -> usize {
    let shared = pager_of(at, 1).or_else(|| heap::pager().map(|pager| &*pager.shared));
    shared.map_or(LONGEST, |shared| shared.pinned_share().0)
}

/// The same for the requests of `io_submit`. Only a direct transfer outlasts the call (see `pins`).
fn requests(task: &Task, at: usize, count: usize) -> usize {
    const READS: [u16; 2] = [0, 7];
    const VECTORED: [u16; 2] = [7, 8];
    const FLAT: [u16; 2] = [0, 1];
    let (most, mut total) = (cap_for(at) / 4, 0usize);
    for (index, address) in elements::<usize>(at, count.min(isize::MAX as usize)).enumerate() {
        let Ok(request) = access::read::<libc::iocb>(address) else { break };
        bytes(task, at + index * size_of::<usize>(), size_of::<usize>(), Way::In);
        bytes(task, address, size_of::<libc::iocb>(), Way::Out);
        let (buffer, len, code) =
            (request.aio_buf as usize, request.aio_nbytes as usize, request.aio_lio_opcode);
        let way = if READS.contains(&code) { Way::Out } else { Way::In };
        if VECTORED.contains(&code) {
            total = total.saturating_add(vector(task, buffer, len, way));
        } else if FLAT.contains(&code) {
            bytes(task, buffer, len, way);
            total = total.saturating_add(len);
        }
        if total > most {
            return index + 1;
        }
    }
    count
}

/// Memory of unknown shape, and what the words at its start point to.
fn opaque(task: &Task, at: usize, len: usize, reach: usize) {
    if at >= LOWEST {
        bytes(task, at, if reach > FIRST_REACH { len.max(reach) } else { len }, Way::Out);
        let searched = if reach > FIRST_REACH { len.max(PAGE) } else { len }.min(PAGE);
        elements::<usize>(at, searched / size_of::<usize>())
            .for_each(|word| bytes(task, word, reach, Way::Out));
    }
}

fn ioctl(call: &Call, reach: usize) {
    let [_, request, at, ..] = call.arguments;
    let (kind, size) = (request >> 8 & 0xff, request >> 16 & 0x3fff);
    if kind == usize::from(b'T') && size == 0 {
        // A terminal's requests, and those for any file, take a number or one small structure.
        bytes(call.task, at, SEARCHED, Way::Out);
    } else {
        opaque(call.task, at, if size == 0 { SEARCHED } else { size }, reach);
    }
}

fn length(call: &Call, len: Len) -> usize {
    let count = |index: u8| (call.arguments[usize::from(index)] as i32).max(0) as usize;
    let whole = |index: u8| call.arguments[usize::from(index)];
    match len {
        Len::Bytes(bytes) => bytes.into(),
        Len::Size(index) => whole(index),
        Len::Times(index, unit) => (count(index) * usize::from(unit)).min(LONGEST),
        Len::Plus(index, more) => whole(index).min(LONGEST) + usize::from(more),
        Len::UpTo(index, kib) => whole(index).min(usize::from(kib) << 10),
        Len::Bits(index) => (count(index).div_ceil(64) * 8).min(LONGEST),
        Len::Pages(index) => whole(index).div_ceil(PAGE).min(LONGEST),
        Len::At(index) => match access::read_optional::<i32>(whole(index)) {
            Ok(Some(len)) => (len.max(0) as usize).min(LONGEST / 16),
            _ => 0,
        },
    }
}

/// Holds all that a call's row names, and returns the call to make. It may ask for less than was asked.
pub fn arguments(mut call: Call, reach: usize) -> Call {
    let task = call.task;
    for one in row(call.number).into_iter().flatten().filter(|_| routes::is_paging()) {
        let words = call.arguments;
        let at = |index: u8| words[usize::from(index)];
        match *one {
            Use::Memory(index, len, way) if pager_of(at(index), LONGEST).is_some() => {
                bytes(task, at(index), length(&call, len), way);
            }
            Use::Text(index) => text(task, at(index)),
            Use::Vector(index, way) => _ = vector(task, at(index), at(index + 1), way),
            Use::Message(way) => _ = message(task, at(1), way),
            Use::Messages(way) => {
                call.arguments[2] = messages(task, at(1), at(2) as u32 as usize, way)
            }
            Use::Requests => call.arguments[1] = requests(task, at(2), at(1)),
            Use::Opaque(index) => opaque(task, at(index), SEARCHED, reach),
            Use::Ioctl => ioctl(&call, reach),
            Use::Futexes(index, count) => {
                let count = length(&call, count).min(128 * 24);
                bytes(task, at(index), count, Way::In);
                elements::<[usize; 3]>(at(index), count / 24)
                    .for_each(|[_, word, _]| bytes(task, word, 8, Way::In));
            }
            // `struct sock_fprog` is the one option of this size that points elsewhere.
            Use::SocketFilter if at(1) as i32 == libc::SOL_SOCKET && at(4) as u32 == 16 => {
                opaque(task, at(3), 16, 2 * FIRST_REACH);
            }
            Use::Clamp(index, most)
                if pager_of(at(index - 1), LONGEST).is_some() && at(index) as i32 > most.into() =>
            {
                call.arguments[usize::from(index)] = most.into();
            }
            _ => {}
        }
    }
    call
}

/// Holds what a call needs, and makes it. One of unknown shape is made again after EFAULT, with more held.
pub fn make(call: Call) -> isize {
    let is_opaque = || {
        row(call.number).into_iter().flatten().any(|one| matches!(one, Use::Opaque(_) | Use::Ioctl))
    };
    let mut reach = FIRST_REACH;
    loop {
        let result = arguments(call, reach).make();
        reach *= 8;
        if result != failure(Errno::EFAULT)
            || !routes::is_paging()
            || !is_opaque()
            || reach > cap_for(0).max(1 << 20)
        {
            return result;
        }
        release(call.task);
    }
}
