//! `read`, `write` and their kin, whose buffers may be larger than the cap, or wait for a long time.
//!
//! A small call is made whole, on a copy or with its buffers held. For any other, [`plan`] chooses a way
//! that keeps its meaning.

pub mod batch;
mod plan;
pub mod process_vm;
mod request;
mod segments;

use nix::errno::Errno;

use self::plan::Plan;
use self::request::{Data, Moved, Request};
use self::segments::LONGEST;
use super::call::Call;
use super::remote::{Reach, Remote};
use super::shape::{Arg, Direction};
use super::shared::writes::before_write;
use super::substitute::{Backing, MOST_IN_MEMORY};
use super::{arguments, hold, memory_files, signal};
use crate::gate::arch::{RESTART, SMALLEST_PAGE, page_size};
use crate::gate::kernel::{failure, poll_now, seek_by};
use crate::gate::process::{in_context, process};
use crate::gate::sharing::watched;
use crate::gate::task::SCRATCH_BYTES;
use crate::gate::uaccess;
use crate::runtime::holds::Limit;

/// Copying up to this much costs less than holding it. It is the size of stdio's buffers.
const COPIED_BYTES: usize = 8 << 10;
const _: () = assert!(COPIED_BYTES + SMALLEST_PAGE <= SCRATCH_BYTES);
/// A piece of this size goes through a copy if it cannot be held, so every call makes progress.
const LEAST_PIECE: usize = 32 << 10;
const LARGEST_PIECE: usize = 1 << 20;

/// Whether a call moves data, and the kernel would go on until all is moved if nothing interrupted it.
pub fn is_exhaustive(call: &Call) -> bool {
    call.shape.iter().any(|fact| matches!(fact, Arg::Messages(..)))
        || Data::of(call).is_some_and(|data| data.is_exhaustive(call))
}

/// A small `read` or `write` on paged memory, made on a copy. `None` for any other, or for a bad address.
fn on_copy(call: Call, data: &Data) -> Option<isize> {
    let [_, at, len, ..] = call.arguments;
    (data.is_plain() && len <= COPIED_BYTES).then(|| hold::pager_of(at, len))??;
    // Direct I/O judges the alignment, so the copy has the same. A buffer on the stack would be touched whole,
    // and each thread that sleeps here would keep its pages.
    let copy = call.task.scratch().start + at % SMALLEST_PAGE;
    if !data.is_read {
        // SAFETY: it fits.
        let whole = unsafe { uaccess::copy_some(copy, at, len) } == len;
        return whole.then(|| call.with(1, copy).make());
    }
    // Data must not be taken that has nowhere to go.
    let is_writable = uaccess::page_starts(at..at + len).all(uaccess::is_writable);
    let result = is_writable.then(|| call.with(1, copy).make())?;
    let arrived = (result.max(0) as usize).min(len);
    // SAFETY: the call would have written there.
    let whole = unsafe { uaccess::copy_some(at, copy, arrived) } == arrived;
    Some(if whole { result } else { failure(Errno::EFAULT) })
}

/// The result of a call that was made whole. If only a kick cut it short, it is to go on.
fn restart_if_short(call: Call, data: &Data, result: isize, total: usize) -> isize {
    if (1..total as isize).contains(&result)
        && call.task.has_spurious_interrupt()
        && data.is_exhaustive(&call)
    {
        call.task.transferred.set(result as usize);
        return RESTART;
    }
    result
}

/// The bytes that a request could hold just now.
fn room(request: &Request, limit: Limit) -> usize {
    request.pager.map_or(usize::MAX, |shared| in_context(|| shared.room_to_hold(limit)))
}

/// Moves `len` bytes in one call, in place if the budget has room.
fn undivided(request: &Request, from: usize, len: usize, limit: Limit) -> Moved {
    let fits = len <= room(request, limit);
    let in_place = fits.then(|| request.in_place(from, len, limit).ok()).flatten();
    in_place.unwrap_or_else(|| request.on_copy(from, len, Backing::for_len(len)))
}

/// Moves the next of `left` bytes. But for the last, a piece is whole pages, which are a pipe's packets.
fn piece(request: &Request, from: usize, left: usize, limit: Limit) -> Moved {
    let most = (room(request, limit) / 2).min(LARGEST_PIECE) / page_size() * page_size();
    let in_place =
        (most >= LEAST_PIECE).then(|| request.in_place(from, left.min(most), limit).ok());
    let backing = if request.data.is_read { Backing::Memory } else { Backing::FreshMemory };
    in_place.flatten().unwrap_or_else(|| request.on_copy(from, left.min(LEAST_PIECE), backing))
}

/// Has `step` move bytes until `end` is reached, or it moves fewer than it asked for.
fn repeat(request: &Request, end: usize, mut step: impl FnMut(usize, usize) -> Moved) -> isize {
    let (call, done) = (&request.call, &request.call.task.transferred);
    while done.get() < end {
        let Moved { asked, result } = step(done.get(), end - done.get());
        if result <= 0 {
            return result;
        }
        done.set(done.get() + result as usize);
        if result as usize != asked {
            let goes_on = call.task.has_spurious_interrupt() && request.data.is_exhaustive(call);
            return if goes_on { RESTART } else { 0 };
        }
    }
    0
}

/// Moves up to `len` bytes of a file in pieces. The file's offset is first moved past them all in one step,
/// as the kernel would have, so that whoever shares it gets other bytes.
fn file_in_pieces(request: &Request, len: usize) -> isize {
    let (fd, done) = (request.call.arguments[0], &request.call.task.transferred);
    let (first, given) = (done.get(), request.offset());
    let claimed = given.is_none().then(|| seek_by(fd, (len - first) as isize).ok()).flatten();
    let start = given.or(claimed.and_then(|end| end.checked_sub(len)));
    // The write that crosses the limit is cut short. Only one that starts there raises SIGXFSZ.
    let room = start.and_then(|start| request.size_limit()?.checked_sub(start));
    let end = room.filter(|room| *room > 0).map_or(len, |room| room.min(len));
    let positioned = start.filter(|_| claimed.is_some()).map(|start| request.at_offset(start));
    let request = positioned.as_ref().unwrap_or(request);
    let result = repeat(request, end, |from, left| piece(request, from, left, Limit::Brief));
    if claimed.is_some() && done.get() < len {
        let _ = seek_by(fd, done.get() as isize - len as isize);
    }
    result
}

/// Whether a socket has failed. A send that has begun ends there, and leaves the error for the next.
fn has_failed(fd: usize) -> bool {
    // `POLLERR` may only mean that a report is in its error queue.
    poll_now(fd as i32, 0) & libc::POLLHUP != 0
}

/// A transfer with `/proc/PID/mem`, where the file's offset is an address of that thread's.
fn with_memory(request: &Request, thread: i32) -> isize {
    let (call, is_read) = (&request.call, request.data.is_read);
    let direction = if is_read { Direction::In } else { Direction::Out };
    let mut remote = Remote::new(call.task, thread, direction, true);
    let (fd, first) = (call.arguments[0], call.task.transferred.get());
    let position = || seek_by(fd, 0).unwrap_or(0).wrapping_sub(first);
    let start = request.offset().unwrap_or_else(position);
    // A piece may be moved twice, so each names its place.
    let positioned = request.at_offset(start);
    let result = repeat(&positioned, request.segments.total(), |from, left| {
        let most = left.min(MOST_IN_MEMORY);
        remote.with([start + from, most], |reach| match reach {
            Reach::Unpaged => positioned.on_copy(from, most, Backing::Memory),
            Reach::Held(len) => positioned.on_copy(from, len, Backing::Memory),
            Reach::Unknown => Moved { asked: left, result: failure(Errno::EIO) },
        })
    });
    if request.offset().is_none() {
        let _ = seek_by(fd, (call.task.transferred.get() - first) as isize);
    }
    result
}

fn follow(plan: Plan, request: &Request) -> isize {
    let (total, first) = (request.segments.total(), request.call.task.transferred.get());
    let once = |len: usize, step: &dyn Fn(usize, usize) -> Moved| {
        repeat(request, total.min(first.saturating_add(len)), step)
    };
    match plan {
        Plan::Arrival(len) => once(len, &|from, len| request.on_copy(from, len, Backing::Memory)),
        Plan::Arrivals(len) => repeat(request, total, |from, left| {
            request.on_copy(from, left.min(len), Backing::Memory)
        }),
        Plan::Undivided(len, limit) => once(len, &|from, len| undivided(request, from, len, limit)),
        // A socket refuses a record that is too long before it reads any.
        Plan::Record => match (total > MOST_IN_MEMORY).then(|| request.call.make()) {
            Some(result) if result != failure(Errno::EFAULT) => result,
            _ => once(total, &|from, len| undivided(request, from, len, Limit::MaySleep)),
        },
        Plan::FilePieces(len) => file_in_pieces(request, len),
        Plan::Pieces => {
            repeat(request, total, |from, left| piece(request, from, left, Limit::MaySleep))
        }
        Plan::SocketPieces => {
            let rest = request.without_sigpipe();
            repeat(request, total, |from, left| match from {
                0 => piece(request, from, left, Limit::MaySleep),
                _ if has_failed(request.call.arguments[0]) => Moved { asked: left, result: 0 },
                _ => piece(&rest, from, left, Limit::MaySleep),
            })
        }
    }
}

pub fn read(call: Call) -> isize {
    let result = run(call);
    let len = call.task.transferred.get().max(result.max(0) as usize);
    signal::after_read(call.task, call.arguments[1], len);
    result
}

/// A write to shared memory may make it larger, or be refused by a seal.
fn check_shared_write(call: Call, data: Data) -> nix::Result<()> {
    let fd = call.arguments[0] as i32;
    if data.is_read || call.task.transferred.get() > 0 || watched::get(fd).is_none() {
        return Ok(());
    }
    let len = match data.is_plain() {
        true => call.arguments[2].min(LONGEST),
        false => Request::new(call, data).map_or(0, |it| it.segments.total()),
    };
    before_write(call.task, fd, data.offset(&call).map(|it| it as u64), len as u64)
}

/// Makes a call, or goes on with it from the task's count of `transferred` bytes, which it keeps.
pub fn run(call: Call) -> isize {
    let (data, done) = (Data::of(&call).expect("its row has data"), &call.task.transferred);
    if let Err(cause) = check_shared_write(call, data) {
        return failure(cause);
    }
    if !process().routes.is_paging() && done.get() == 0 && data.is_plain() {
        return restart_if_short(call, &data, call.make(), call.arguments[2]);
    }
    if let Some(thread) = memory_files::thread_of(&call) {
        let request = Request::new(call, data).filter(|request| request.segments.total() > 0);
        return request.map_or_else(|| call.make(), |request| with_memory(&request, thread));
    }
    if let Some(result) = (done.get() == 0).then(|| on_copy(call, &data)).flatten() {
        return restart_if_short(call, &data, result, call.arguments[2]);
    }
    let Some(request) = Request::new(call, data) else { return call.make() };
    let total = request.segments.total();
    // A kick has come just after a call that was complete.
    if (1..=done.get()).contains(&total) {
        return 0;
    }
    let is_small = request.pager.is_none_or(|it| total <= (it.cap_bytes() / 16).min(LARGEST_PIECE));
    if done.get() == 0 && is_small && arguments::hold_within(Limit::MaySleep, &call).is_ok() {
        return restart_if_short(call, &data, call.make_prepared(), total);
    }
    follow(Plan::of(&request), &request)
}
