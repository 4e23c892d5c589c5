//! The calls whose path may lead to a disk file, or to what stands for one.
//!
//! Opening a placeholder would have the keeper move its bytes back to RAM, so each path is looked at first.

use std::io::Write;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd, RawFd};

use libc::*;

use super::writes;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::calls::call::Call;
use crate::gate::calls::shape::{Arg, Shape};
use crate::gate::calls::{path::Path, plain};
use crate::gate::process::process;
use crate::gate::sharing::descriptors::{adopt, is_in_ram, is_tmpfs, may_grow, set_entry};
use crate::gate::sharing::requests::{ask, count_needless_call, join, may_have_stand_ins};
use crate::gate::sharing::watched;
use crate::gate::task::Task;
use crate::sys::files::{FileId, Status, control};
use crate::tenancy::sharing::marks::{is_disk_file, may_stand_in};
use crate::tenancy::sharing::messages::{Place, Reply, Request};

/// A descriptor that names one of an object's files, and a path that leads there.
pub struct Located {
    fd: OwnedFd,
    path: [u8; 40],
}

impl Located {
    pub fn number(&self) -> usize {
        self.fd.as_raw_fd() as usize
    }

    pub fn path(&self) -> usize {
        self.path.as_ptr() as usize
    }
}

pub fn locate(task: &Task, file: FileId, place: Place) -> Option<Located> {
    let (fd, mut path) = (ask(task, Request::Locate { file, place }, &[])?.file?, [0; _]);
    write!(&mut path[..], "/proc/thread-self/fd/{}", fd.as_raw_fd()).ok()?;
    Some(Located { fd, path })
}

pub(super) fn is_on_tmpfs(path: &Path<'_>, file: &Status) -> bool {
    is_in_ram(file, || {
        let fd = path.open(O_PATH | O_CLOEXEC | if file.is(S_IFLNK) { O_NOFOLLOW } else { 0 })?;
        is_tmpfs(fd.as_raw_fd())
    })
}

/// Whether the keeper may know a file.
pub(super) fn may_be_kept(file: &Status, is_on_tmpfs: impl FnOnce() -> bool) -> bool {
    is_disk_file(file) || (may_stand_in(file) && is_on_tmpfs())
}

/// What a path leads to. A link of the keeper's is never followed.
pub(super) fn look(path: &Path<'_>, follows: bool) -> Option<Status> {
    let file = process().shares_in().and_then(|_| path.status(AT_SYMLINK_NOFOLLOW))?;
    let is_last = !file.is(S_IFLNK) || !follows || may_be_kept(&file, || is_on_tmpfs(path, &file));
    if is_last { Some(file) } else { path.status(0) }
}

pub fn kept_at(path: &Path<'_>, follows: bool) -> Option<FileId> {
    look(path, follows)
        .filter(|file| may_be_kept(file, || is_on_tmpfs(path, file)))
        .map(|file| file.id)
}

/// Has the keeper open what a path leads to, if that is its. Sets `may_move` if it may become so.
fn open_kept(task: &Task, path: &Path<'_>, flags: i32, may_move: &mut bool) -> Option<isize> {
    let is_movable = |file: &Status| {
        is_disk_file(file) || (file.is(S_IFREG) && may_grow(file, flags) && is_on_tmpfs(path, file))
    };
    let mut found = look(path, flags & O_NOFOLLOW == 0)?;
    *may_move = is_movable(&found);
    // Once it has joined, no move can begin between the look and the open.
    if *may_move && join(task) {
        found = look(path, flags & O_NOFOLLOW == 0)?;
    }
    may_be_kept(&found, || is_on_tmpfs(path, &found)).then_some(())?;
    match ask(task, Request::Open { file: found.id, flags }, &[]).map(|it| (it.reply, it.file))? {
        (Reply::Failed { errno }, _) => Some(-errno as isize),
        (_, file) => {
            let fd = file?.into_raw_fd();
            let _ = control(fd, F_SETFD, if flags & O_CLOEXEC == 0 { 0 } else { FD_CLOEXEC });
            adopt(task, fd, Some(flags));
            Some(fd as isize)
        }
    }
}

/// `make` opens it as the kernel would.
pub fn open(task: &Task, path: &Path<'_>, flags: i32, make: impl Fn() -> isize) -> isize {
    let is_new = flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL || flags & O_TMPFILE == O_TMPFILE;
    let mut may_move = is_new || flags & O_DIRECTORY == 0;
    let needs_look = may_move && !is_new && !path.is_folder_itself();
    if needs_look {
        count_needless_call(task);
    }
    let looks = needs_look && may_have_stand_ins();
    if let Some(result) = looks.then(|| open_kept(task, path, flags, &mut may_move)).flatten() {
        return result;
    }
    let fd = match make() {
        failed @ ..0 => return failed,
        fd => fd as RawFd,
    };
    if may_move {
        adopt(task, fd, Some(flags))
    } else {
        set_entry(task, fd, None)
    }
    // The run's first move may have come in between.
    if needs_look && !looks && may_have_stand_ins() && watched::get(fd).is_some() {
        close(task, fd);
        return open(task, path, flags, make);
    }
    fd as isize
}

/// For a descriptor that the program has not been told of.
fn close(task: &Task, fd: RawFd) {
    set_entry(task, fd, None);
    // SAFETY: nothing else uses it.
    unsafe { own_call(Sysno::close, [fd as usize]) };
}

pub fn truncate(call: Call) -> isize {
    static FTRUNCATE: Shape = Shape::new(&[]);
    Path::of(&call, |path| {
        let is_shared =
            |file: Status| is_disk_file(&file) || (!file.is(S_IFDIR) && is_on_tmpfs(path, &file));
        let flags = O_WRONLY | O_CLOEXEC | O_NONBLOCK;
        let by_kernel = || path.open(flags).map_or(-1, |fd| fd.into_raw_fd() as isize);
        let is_file = |file: &Status| file.is(S_IFREG) || file.is(S_IFLNK);
        let opened = look(path, true)
            .filter(is_file)
            .is_some_and(is_shared)
            .then(|| open(call.task, path, flags, by_kernel));
        let Some(fd @ 0..) = opened else { return plain::make(call) };
        let result = writes::ftruncate(
            Call { number: Sysno::ftruncate, shape: &FTRUNCATE, ..call }.with(0, fd as usize),
        );
        close(call.task, fd as RawFd);
        result
    })
}

/// The argument that has a call's `AT_*` flags.
fn flags_of(call: &Call) -> Option<u8> {
    call.shape
        .iter()
        .find_map(|fact| if let Arg::PathFlags(index) = fact { Some(index) } else { None })
}

/// Has a call act on one of an object's files, if its path leads to an object. Otherwise `make` makes it.
fn redirect(call: Call, place: Place, make: fn(Call) -> isize) -> isize {
    let flags = flags_of(&call).map(|index| (index, call.argument(index)));
    let follows = flags.is_none_or(|(_, flags)| flags as i32 & AT_SYMLINK_NOFOLLOW == 0);
    let find =
        |path: &Path<'_>| Some((path.index, locate(call.task, kept_at(path, follows)?, place)?));
    let Some((index, located)) = Path::of(&call, find) else { return make(call) };
    plain::make(
        flags.map_or(call, |(index, _)| call.with(index, 0)).with(index, located.path()).forced(),
    )
}

/// For a call on the mode or the owner.
pub fn on_placeholder(call: Call) -> isize {
    redirect(call, Place::Placeholder, plain::make)
}

/// For a call on the times.
pub fn on_disk_file(call: Call) -> isize {
    redirect(call, Place::DiskFile, plain::make)
}

pub fn statfs(call: Call, make: fn(Call) -> isize) -> isize {
    redirect(call, Place::Placeholder, make)
}

/// A file that was made with `O_TMPFILE` is given its name through its descriptor.
pub fn linkat(call: Call, make: fn(Call) -> isize) -> isize {
    let by_descriptor = call.arguments[4] as i32 & (AT_SYMLINK_FOLLOW | AT_EMPTY_PATH) != 0;
    let find = |path: &Path<'_>| {
        let file = look(path, true).filter(is_disk_file)?;
        locate(call.task, file.id, Place::Placeholder)
    };
    match by_descriptor.then(|| Path::of(&call, find)).flatten() {
        Some(located) => {
            plain::make(call.forced().with(1, located.path()).with(4, AT_SYMLINK_FOLLOW as usize))
        }
        None => make(call),
    }
}
