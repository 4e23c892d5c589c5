//! The calls that make, copy and close descriptors, and those that ask what one is of.

use std::os::fd::RawFd;

use libc::*;
use nix::errno::Errno;

use super::names::{self, Located};
use super::status;
use crate::gate::arch::{RESTART, Sysno, own_call};
use crate::gate::calls::call::Call;
use crate::gate::calls::plain;
use crate::gate::kernel::{failure, file_flags};
use crate::gate::sharing::descriptors::{Shared, adopt, inspect, set_entry};
use crate::gate::sharing::requests::ask;
use crate::gate::sharing::watched::{self, Entry};
use crate::sys::files::Status;
use crate::tenancy::sharing::messages::{Place, Reply, Request};

/// The disk file that a call's first argument is of.
fn disk_file(call: &Call) -> Option<Status> {
    if let Some(Shared::OnDisk(file)) = inspect(call.task, call.arguments[0] as RawFd) {
        Some(file)
    } else {
        None
    }
}

pub fn memfd_create(call: Call) -> isize {
    let result = plain::make(call);
    if result >= 0 {
        adopt(call.task, result as RawFd, Some(O_RDWR));
    }
    result
}

pub fn pidfd_getfd(call: Call) -> isize {
    let result = plain::make(call);
    if result >= 0 {
        adopt(call.task, result as RawFd, None);
    }
    result
}

/// Call it when a call has returned a copy of its first argument, or an error.
pub fn after_dup(call: &Call, result: isize) -> isize {
    if result >= 0 {
        set_entry(call.task, result as RawFd, watched::get(call.arguments[0] as RawFd));
    }
    result
}

pub fn dup(call: Call) -> isize {
    after_dup(&call, plain::make(call))
}

pub fn close(call: Call) -> isize {
    let fd = call.arguments[0] as RawFd;
    if watched::get(fd).is_none() {
        return call.make();
    }
    // Afterwards, the number may be another thread's.
    set_entry(call.task, fd, None);
    let result = call.make();
    if result == RESTART {
        set_entry(call.task, fd, Some(Entry::Unknown));
    }
    result
}

pub fn fcntl(call: Call) -> isize {
    let [fd, command, value, ..] = call.arguments;
    let add = match command as i32 {
        F_DUPFD | F_DUPFD_CLOEXEC => return dup(call),
        F_GET_SEALS => 0,
        F_ADD_SEALS => value as i32,
        _ => return plain::make(call),
    };
    let Some(file) = disk_file(&call) else { return plain::make(call) };
    let only_asks = command as i32 == F_GET_SEALS;
    if !only_asks && file_flags(fd) & O_ACCMODE == O_RDONLY {
        return failure(Errno::EPERM);
    }
    match ask(call.task, Request::Seal { file: file.id, add }, &[]).map(|it| it.reply) {
        Some(Reply::Seals { seals }) if only_asks => seals as isize,
        Some(Reply::Seals { .. }) => 0,
        Some(Reply::Failed { errno }) => -errno as isize,
        _ => plain::make(call),
    }
}

/// `fdatasync` too. Nothing in RAM is durable.
pub fn fsync(call: Call) -> isize {
    if disk_file(&call).is_some() { 0 } else { plain::make(call) }
}

pub fn fstat(call: Call) -> isize {
    let result = plain::make(call);
    if result == 0 && disk_file(&call).is_some() {
        status::amend_status::<stat>(&call, call.arguments[1], || None);
    }
    result
}

fn placeholder(call: &Call) -> Option<Located> {
    names::locate(call.task, disk_file(call)?.id, Place::Placeholder)
}

pub fn fstatfs(call: Call) -> isize {
    let placeholder = placeholder(&call);
    plain::make(placeholder.as_ref().map_or(call, |it| call.forced().with(0, it.number())))
}

/// Makes a call that takes a folder and a path in place of the descriptor, if that is a disk file's.
fn on_placeholder(call: Call, with_path: Sysno) -> isize {
    let (Some(placeholder), [_, first, second, ..]) = (placeholder(&call), call.arguments) else {
        return plain::make(call);
    };
    // SAFETY: the path outlives the call, and the rest are numbers.
    unsafe { own_call(with_path, [AT_FDCWD as usize, placeholder.path(), first, second]) }
}

pub fn fchmod(call: Call) -> isize {
    on_placeholder(call, Sysno::fchmodat)
}

pub fn fchown(call: Call) -> isize {
    on_placeholder(call, Sysno::fchownat)
}
