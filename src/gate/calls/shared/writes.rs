//! The calls that make a file larger or change its bytes. For a disk file, they enforce the seals.

use std::os::fd::RawFd;

use libc::*;
use nix::errno::Errno;

use crate::gate::calls::call::Call;
use crate::gate::calls::plain;
use crate::gate::kernel::{failure, file_flags, seek_by};
use crate::gate::sharing::descriptors::{Growth, Shared, grow};
use crate::gate::sharing::watched;
use crate::gate::task::Task;
use crate::gate::uaccess;
use crate::sys::files::Status;
use crate::tenancy::sharing::marks::is_sealed;

/// What a pipe holds, unless it has been made larger.
const PIPE_BYTES: u64 = 64 << 10;

/// The disk file, if the descriptor has one after a `growth`. The kernel refuses one that is not for writing.
fn disk_file_after(task: &Task, fd: RawFd, growth: Growth) -> Option<Status> {
    match grow(task, fd, growth)? {
        Shared::OnDisk(file)
            if is_sealed(&file, -1) && file_flags(fd as usize) & O_ACCMODE != O_RDONLY =>
        {
            Some(file)
        }
        _ => None,
    }
}

/// Call it before so many bytes are written, at an offset or at the descriptor's.
pub fn before_write(task: &Task, fd: RawFd, offset: Option<u64>, len: u64) -> nix::Result<()> {
    let growth =
        offset.map_or(Growth::By(len), |offset| Growth::Through(offset.saturating_add(len)));
    let Some(file) = disk_file_after(task, fd, growth).filter(|_| len > 0) else { return Ok(()) };
    let start = match file_flags(fd as usize) & O_APPEND {
        0 => offset.unwrap_or_else(|| seek_by(fd as usize, 0).unwrap_or(0) as u64),
        _ => file.size,
    };
    let grows = start.saturating_add(len) > file.size;
    if is_sealed(&file, F_SEAL_WRITE) || (grows && is_sealed(&file, F_SEAL_GROW)) {
        Err(Errno::EPERM)
    } else {
        Ok(())
    }
}

/// Each side is a descriptor, and a pointer to its offset or 0.
fn copy(call: Call, [from, to]: [[usize; 2]; 2], count: usize) -> isize {
    if watched::get(to[0] as RawFd).is_none() {
        return plain::make(call);
    }
    let offset = |[_, pointer]: [usize; 2]| uaccess::read_optional::<u64>(pointer).ok().flatten();
    let source = Status::of(from[0] as RawFd);
    let start = || offset(from).unwrap_or_else(|| seek_by(from[0], 0).unwrap_or(0) as u64);
    let most = if source.is(S_IFREG) { source.size.saturating_sub(start()) } else { PIPE_BYTES };
    let outcome = before_write(call.task, to[0] as RawFd, offset(to), most.min(count as u64));
    outcome.map_or_else(failure, |()| plain::make(call))
}

pub fn sendfile(call: Call) -> isize {
    let [to, from, offset, count, ..] = call.arguments;
    copy(call, [[from, offset], [to, 0]], count)
}

/// `copy_file_range` too.
pub fn splice(call: Call) -> isize {
    let [from, from_offset, to, to_offset, count, _] = call.arguments;
    copy(call, [[from, from_offset], [to, to_offset]], count)
}

pub fn ftruncate(call: Call) -> isize {
    let (fd, len) = (call.arguments[0] as RawFd, (call.arguments[1] as i64).max(0) as u64);
    let is_refused = |file: Status| {
        (len < file.size && is_sealed(&file, F_SEAL_SHRINK))
            || (len > file.size && is_sealed(&file, F_SEAL_GROW))
    };
    match disk_file_after(call.task, fd, Growth::To(len)).is_some_and(is_refused) {
        true => failure(Errno::EPERM),
        false if watched::get(fd).is_some() => call.force(),
        false => call.make(),
    }
}

pub fn fallocate(call: Call) -> isize {
    let [fd, mode, offset, len, ..] = call.arguments;
    let punches = mode as i32 & FALLOC_FL_PUNCH_HOLE != 0;
    let end = if punches { 0 } else { (offset as i64).saturating_add(len as i64).max(0) as u64 };
    let is_refused = |file: Status| match punches {
        true => is_sealed(&file, F_SEAL_WRITE),
        false => end > file.size && is_sealed(&file, F_SEAL_GROW),
    };
    match disk_file_after(call.task, fd as RawFd, Growth::To(end)).is_some_and(is_refused) {
        true => failure(Errno::EPERM),
        false if watched::get(fd as RawFd).is_some() => call.force(),
        false => call.make(),
    }
}
