//! `stat` and `readlink`, which must show an object on the disk as the file that it was.

use std::os::fd::AsRawFd;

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
pub fn status_at(task: &Task, path: &Path<'_>) -> Option<Status> {
    status_of(task, kept_at(path, false)?)
}
