//! `mmap` of shared memory. What is anonymous gets a file from the keeper.

use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};

use libc::*;
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::gate::arch::{USER_SPACE_END, page_size};
use crate::gate::calls::call::Call;
use crate::gate::calls::mapping;
use crate::gate::kernel::{failure, file_flags, file_status};
use crate::gate::process::in_context;
use crate::gate::sharing::descriptors::{Growth, Shared, grow};
use crate::gate::sharing::requests::{Replied, ask, join, pay};
use crate::gate::sharing::watched;
use crate::sys::files::{Status, link_to};
use crate::sys::process::check_file_limit;
use crate::tenancy::sharing::marks::is_sealed;
use crate::tenancy::sharing::messages::{Reply, Request};
use crate::tenancy::sharing::{ANONYMOUS_NAME, LARGE, LEAST_BYTES};

/// Whether it is for new shared memory, which a disk file could stand for.
fn is_anonymous(call: &Call) -> bool {
    let [_, len, prot, flags, fd, offset] = call.arguments;
    let is_zero_device = || {
        let file = file_status(fd);
        (file.st_mode & S_IFMT, file.st_rdev) == (S_IFCHR, makedev(1, 5))
            && file_flags(fd) & O_ACCMODE == O_RDWR
    };
    flags as i32 & (MAP_TYPE | MAP_HUGETLB | MAP_LOCKED | MAP_GROWSDOWN) == MAP_SHARED
        && (LEAST_BYTES as usize + 1..USER_SPACE_END).contains(&len)
        && (prot as i32 & PROT_EXEC, offset) == (0, 0)
        && (flags as i32 & MAP_ANONYMOUS != 0 || is_zero_device())
}

fn without(call: Call, flags: i32) -> Call {
    call.with(3, call.arguments[3] & !(flags as usize))
}

fn map_anonymous(call: Call) -> isize {
    let len = call.arguments[1].next_multiple_of(page_size()) as u64;
    let create = || {
        check_file_limit(len).ok()?;
        let file = File::from(memfd_create(ANONYMOUS_NAME, MFdFlags::MFD_CLOEXEC).ok()?);
        file.set_len(len).ok().map(|()| file)
    };
    if let Some(file) = pay(call.task, [len, len], create) {
        return mapping::mmap(without(call, MAP_ANONYMOUS).with(4, file.as_raw_fd() as usize));
    }
    let Some(Replied { reply: Reply::File { is_on_disk }, file: Some(file), .. }) =
        ask(call.task, Request::Create { len }, &[])
    else {
        return mapping::mmap(call);
    };
    if is_on_disk || len >= LARGE {
        join(call.task);
    }
    let call = without(call, MAP_ANONYMOUS | if is_on_disk { MAP_POPULATE } else { 0 });
    mapping::mmap(call.with(4, file.as_raw_fd() as usize))
}

fn map_disk_file(call: Call, file: Status) -> isize {
    let (call, [_, _, prot, flags, fd, _]) = (without(call, MAP_POPULATE), call.arguments);
    if flags as i32 & MAP_TYPE != MAP_PRIVATE
        && is_sealed(&file, F_SEAL_WRITE)
        && file_flags(fd) & O_ACCMODE == O_RDWR
    {
        if prot as i32 & PROT_WRITE != 0 {
            return failure(Errno::EPERM);
        }
        // No `mprotect` may make it writable later.
        if let Some(readable) = in_context(|| File::open(link_to(fd as RawFd)).ok()) {
            return mapping::mmap(call.with(4, readable.as_raw_fd() as usize));
        }
    }
    let result = mapping::mmap(call);
    // The swap folder may be mounted `noexec`.
    if result == failure(Errno::EPERM) && prot as i32 & PROT_EXEC != 0 {
        ask(call.task, Request::Run { file: file.id }, &[]);
        return mapping::mmap(call);
    }
    result
}

pub fn mmap(call: Call) -> isize {
    let [.., flags, fd, _] = call.arguments;
    if is_anonymous(&call) {
        return map_anonymous(call.forced());
    }
    let is_watched = flags as i32 & MAP_ANONYMOUS == 0 && watched::get(fd as RawFd).is_some();
    match is_watched.then(|| grow(call.task, fd as RawFd, Growth::Mapped)).flatten() {
        Some(Shared::OnDisk(file)) => map_disk_file(call.forced(), file),
        Some(Shared::InRam(_)) => mapping::mmap(call.forced()),
        None => mapping::mmap(call),
    }
}
