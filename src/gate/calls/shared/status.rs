//! `stat`, `readlink` and `getdents64`, which must show an object on the disk as the file that it was.

use std::os::fd::{AsRawFd, RawFd};

use libc::*;
use nix::errno::Errno;

use super::names::{is_on_tmpfs, kept_at, locate, look, may_be_kept};
use crate::gate::calls::call::Call;
use crate::gate::calls::path::Path;
use crate::gate::calls::plain;
use crate::gate::kernel::failure;
use crate::gate::process::process;
use crate::gate::sharing::descriptors::{is_in_ram, is_tmpfs};
use crate::gate::sharing::requests::ask;
use crate::gate::task::Task;
use crate::gate::uaccess;
use crate::sys::files::{FileId, Status};
use crate::tenancy::sharing::marks::{LINK_BYTES, is_disk_file};
use crate::tenancy::sharing::messages::{Place, Reply, Request};

/// The kernel's two structures for a file's status.
pub trait Record: Copy {
    fn read(&self) -> Status;
    fn write(&mut self, status: &Status);
}

impl Record for stat {
    fn read(&self) -> Status {
        self.into()
    }

    fn write(&mut self, status: &Status) {
        status.write_to(self);
    }
}

impl Record for statx {
    fn read(&self) -> Status {
        self.into()
    }

    fn write(&mut self, status: &Status) {
        status.write_extended(self);
    }
}

/// Call it when the kernel has put a status at an address. `is_tmpfs` is as for [`is_in_ram`].
pub fn amend_status<R: Record>(call: &Call, at: usize, is_tmpfs: impl FnOnce() -> Option<bool>) {
    let Some(mut record) = process().shares_in().and_then(|_| uaccess::read::<R>(at).ok()) else {
        return;
    };
    let file = record.read();
    if may_be_kept(&file, || is_in_ram(&file, is_tmpfs))
        && let Some(status) = status_of(call.task, file.id)
    {
        record.write(&status);
        let _ = uaccess::write(at, &record);
    }
}

/// The same, for a call with a path.
pub fn after_stat<R: Record>(call: &Call, at: usize) {
    let is_tmpfs = || {
        Path::of(call, |path| {
            let is_link = uaccess::read::<R>(at).ok()?.read().is(S_IFLNK);
            match path.is_folder_itself() {
                true => is_tmpfs(path.folder),
                false => is_tmpfs(
                    path.open(O_PATH | O_CLOEXEC | if is_link { O_NOFOLLOW } else { 0 })?
                        .as_raw_fd(),
                ),
            }
        })
    };
    amend_status::<R>(call, at, is_tmpfs);
}

/// `make` makes it as it is. It has the buffer's size two after the path.
pub fn readlink(call: Call, make: fn(Call) -> isize) -> isize {
    // The link to an open file shows the name of what that stands for.
    let name = |path: &Path<'_>| {
        let is_in_proc = path.bytes.starts_with(b"/proc/")
            || path.bytes.starts_with(b"/dev/fd/")
            || path.folder != AT_FDCWD;
        let is_plain_link = |file: Status| file.is(S_IFLNK) && !is_on_tmpfs(path, &file);
        let file = (is_in_proc && look(path, false).is_some_and(is_plain_link))
            .then(|| look(path, true))?;
        Some((path.index, locate(call.task, file.filter(is_disk_file)?.id, Place::Name)?))
    };
    if let Some((index, name)) =
        process().keeper.is_joined().then(|| Path::of(&call, name)).flatten()
    {
        return plain::make(call.forced().with(index, name.path()));
    }
    let result = make(call);
    let is_keepers = |path: &Path<'_>| {
        result as usize == call.argument(path.index + 2).min(LINK_BYTES)
            && status_at(call.task, path).is_some()
    };
    if result > 0 && Path::of(&call, is_keepers) { failure(Errno::EINVAL) } else { result }
}

fn status_of(task: &Task, file: FileId) -> Option<Status> {
    match ask(task, Request::Status { file }, &[])?.reply {
        Reply::Status { status } => Some(status),
        _ => None,
    }
}

/// That of the object which a path stands for, if it does. No link is followed.
fn status_at(task: &Task, path: &Path<'_>) -> Option<Status> {
    status_of(task, kept_at(path, false)?)
}

/// Lists a link of the keeper's as the file that it stands for.
pub fn getdents64(call: Call) -> isize {
    const LEN_AT: usize = std::mem::offset_of!(dirent64, d_reclen);
    const KIND_AT: usize = std::mem::offset_of!(dirent64, d_type);
    const NAME_AT: usize = std::mem::offset_of!(dirent64, d_name);
    let (result, folder, start) =
        (plain::make(call), call.arguments[0] as RawFd, call.arguments[1]);
    if result <= 0
        || process().shares_in().is_none()
        || !is_in_ram(&Status::of(folder), || is_tmpfs(folder))
    {
        return result;
    }
    let next = |at: &usize| {
        uaccess::read::<u16>(at + LEN_AT)
            .ok()
            .filter(|len| *len > 0)
            .map(|len| at + usize::from(len))
    };
    for at in
        std::iter::successors(Some(start), next).take_while(|at| *at < start + result as usize)
    {
        if uaccess::read(at + KIND_AT) == Ok(DT_LNK)
            && let Some(status) =
                Path::at(folder, at + NAME_AT, 0, |path| status_at(call.task, path))
        {
            let _ = (uaccess::write(at, &status.id.inode), uaccess::write(at + KIND_AT, &DT_REG));
        }
    }
    result
}
