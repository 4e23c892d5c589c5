//! `read`, `write` and their kin, whose buffers may be larger than the cap, or wait for a long time.
//!
//! A small call is made whole, on a copy or with its buffers held. A large one keeps its meaning in one of three ways:
//!
//! | | Read | Write |
//! |---|---|---|
//! | a file | in pieces | in pieces; staged if it is appended |
//! | a pipe, a stream socket or a device | through a bounce buffer | in pieces |
//! | a datagram, or any other record | through a bounce buffer | staged |
//!
//! A bounce buffer takes no memory until data arrives, so small reads go through one too when sleeping
//! threads hold much of the cap.

mod request;
mod segments;
mod staged;

use std::mem::MaybeUninit;

use nix::errno::Errno;

use self::request::{BOUNCE_BYTES, Data, FileKind, LEAST_PIECE, Request};
use super::call::Call;
use super::hold;
use crate::gate::arch::{PAGE_SIZE, RESTART};
use crate::gate::kernel::failure;
use crate::gate::uaccess;

const LARGEST_PIECE: usize = 1 << 20;
/// The bounce buffer for one record.
const LARGEST_RECORD: usize = 64 << 20;
/// Copying up to this much costs less than holding it. It is the size of stdio's buffers.
const COPIED_BYTES: usize = 8 << 10;

/// Whether a call moves data, and the kernel would go on until all is moved if nothing interrupted it.
pub fn is_exhaustive(call: &Call) -> bool {
    Data::of(call).is_some_and(|data| data.is_exhaustive(call))
}

/// A small `read` or `write` on paged memory, made on a copy. `None` for any other, or for a bad address.
#[inline(never)]
fn on_copy(call: Call, data: &Data) -> Option<isize> {
    let [_, at, len, ..] = call.arguments;
    (data.is_plain() && len <= COPIED_BYTES).then(|| hold::pager_of(at, len))??;
    // Direct I/O judges the alignment, so the copy has the same. It is not had from an aligned type,
    // as rustc 1.95 gives such a function a wrong prologue.
    let mut room = MaybeUninit::<[u8; COPIED_BYTES + PAGE_SIZE]>::uninit();
    let start = room.as_mut_ptr() as usize;
    let copy = start + at.wrapping_sub(start) % PAGE_SIZE;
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
        && data.is_exhaustive(&call)
        && call.task.has_spurious_interrupt()
    {
        call.task.transferred.set(result as usize);
        return RESTART;
    }
    result
}

/// A write that must be one call.
fn undivided(request: &Request, kind: FileKind, cap: usize, piece: usize) -> isize {
    // A socket refuses a record that is too long before it reads any.
    let refusal = || Some(request.call.make()).filter(|result| *result != failure(Errno::EFAULT));
    let large = || {
        (kind == FileKind::Records)
            .then(refusal)
            .flatten()
            .or_else(|| staged::write(request, piece))
    };
    let is_large = request.segments.total() > cap / 4;
    is_large.then(large).flatten().unwrap_or_else(|| hold::make(request.call))
}

/// Makes a call, or goes on with it from the task's count of `transferred` bytes, which it keeps.
pub fn run(call: Call) -> isize {
    let (data, done) = (Data::of(&call).expect("its row has data"), &call.task.transferred);
    if let Some(result) = (done.get() == 0).then(|| on_copy(call, &data)).flatten() {
        return restart_if_short(call, &data, result, call.arguments[2]);
    }
    let Some(request) = Request::new(call, data) else { return call.make() };
    let pager = request.segments.iter().find_map(|[at, len]| hold::pager_of(at, len));
    let (cap, pinned) = pager.map_or((usize::MAX, 0), |shared| shared.pinned_share());
    let piece = (cap / 16).clamp(LEAST_PIECE, LARGEST_PIECE) / PAGE_SIZE * PAGE_SIZE;
    let (total, much_is_held) = (request.segments.total(), pinned > cap / 8);
    if done.get() == 0 && (pager.is_none() || total == 0 || (total <= piece && !much_is_held)) {
        return restart_if_short(call, &data, hold::make(call), total);
    }
    let (kind, exhaustive) = (request.kind(), data.is_exhaustive(&call));
    let is_record = kind == FileKind::Records
        || (kind == FileKind::Device && !data.is_read && total <= cap / 4);
    let is_append = || kind == FileKind::File && request.appends();
    if done.get() == 0 && !data.is_read && (is_record || is_append()) {
        return undivided(&request, kind, cap, piece);
    }
    let peeks = data.socket_flags(&call) & libc::MSG_PEEK != 0;
    while done.get() < total && !(done.get() > 0 && kind == FileKind::Records) {
        let from = done.get();
        let moved = match kind {
            FileKind::File => request.in_place(from, piece, from == 0),
            // No more than a pipe writes at once, so that a blocked writer holds little.
            _ if !data.is_read && much_is_held => request.in_place(from, libc::PIPE_BUF, true),
            _ if !data.is_read => request.in_place(from, piece, true),
            _ if is_record || peeks => request.bounced(from, LARGEST_RECORD),
            _ => request.bounced(from, BOUNCE_BYTES),
        };
        if moved.result <= 0 {
            return moved.result;
        }
        done.set(from + moved.result as usize);
        let goes_on = !moved.ends_message
            && (exhaustive || matches!(kind, FileKind::File | FileKind::Device));
        if moved.result as usize != moved.asked || !goes_on {
            let was_kicked = goes_on && exhaustive && call.task.has_spurious_interrupt();
            return if was_kicked { RESTART } else { 0 };
        }
    }
    0
}
