//! Finds out which of the program's descriptors are of shared memory, and has those in RAM grow only by the
//! keeper's leave.

use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libc::*;
use nix::sys::socket::{UnixAddr, getpeername};

use super::requests::{ask, join, pay};
use super::watched::{self, Allowance, Entry, UNIT};
use crate::collections::List;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::process::{in_context, process};
use crate::gate::task::Task;
use crate::sys::files::{F_GETSIG, F_SETSIG, Status, control};
use crate::sys::numbered::entries_in;
use crate::tenancy::sharing::messages::{Reply, Request};
use crate::tenancy::sharing::{LEAST_BYTES, marks};

/// A file that is being written asks for a quarter more than it needs, within these bounds, or while it is small, for as much again.
const LEAST_SPARE: u64 = 128 << 10;
const MOST_SPARE: u64 = 16 << 20;

/// Devices that have been looked at, each doubled, and with 1 added if it is a tmpfs.
static DEVICES: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];

pub fn is_tmpfs(fd: RawFd) -> Option<bool> {
    // SAFETY: it is plain data, and outlives the call.
    unsafe {
        let mut system: statfs = std::mem::zeroed();
        let result = own_call(Sysno::fstatfs, [fd as usize, &raw mut system as usize]);
        (result == 0).then_some(system.f_type == TMPFS_MAGIC)
    }
}

/// Whether a file is on a tmpfs, as memfds are too. `look` is asked only the first time for a device: it may be slow.
pub fn is_in_ram(file: &Status, look: impl FnOnce() -> Option<bool>) -> bool {
    let device = file.id.device;
    if major(device) != 0 || device == 0 {
        return false;
    }
    let known = &DEVICES[device as usize % DEVICES.len()];
    match known.load(Relaxed) {
        word if word >> 1 == device => word & 1 != 0,
        _ => look().inspect(|it| known.store(device << 1 | u64::from(*it), Relaxed)) == Some(true),
    }
}

#[derive(Clone, Copy)]
pub enum Shared {
    InRam(Allowance),
    OnDisk(Status),
}

/// A child of `vfork` has descriptors of its own, so it can only make an entry less certain.
pub fn set_entry(task: &Task, fd: RawFd, entry: Option<Entry>) {
    match task.is_vm_sharer.get() {
        false => watched::set(fd, entry),
        true if entry.or(watched::get(fd)).is_some() => watched::set(fd, Some(Entry::Unknown)),
        true => {}
    }
}

fn classify(fd: RawFd, file: Status) -> Option<Shared> {
    let small = Allowance { len: LEAST_BYTES, unwritten: LEAST_BYTES.saturating_sub(file.size) };
    match marks::is_disk_file(&file) {
        true => Some(Shared::OnDisk(file)),
        false => {
            (file.is(S_IFREG) && is_in_ram(&file, || is_tmpfs(fd))).then_some(Shared::InRam(small))
        }
    }
}

fn entry_for(shared: Option<Shared>) -> Option<Entry> {
    shared.map(|it| {
        if let Shared::InRam(allowance) = it { Entry::InRam(allowance) } else { Entry::Unknown }
    })
}

/// What a watched descriptor is of.
#[inline]
pub fn inspect(task: &Task, fd: RawFd) -> Option<Shared> {
    let entry = watched::get(fd).filter(|_| process().shares_in().is_some())?;
    if let Entry::InRam(allowance) = entry {
        return Some(Shared::InRam(allowance));
    }
    let mut file = Status::of(fd);
    if marks::is_disk_file(&file) && marks::has_moved(&file) {
        ask(task, Request::Follow { file: file.id }, &[]);
        file = Status::of(fd);
    }
    let shared = classify(fd, file);
    if !task.is_vm_sharer.get() {
        watched::replace(fd, Some(entry), entry_for(shared));
    }
    shared
}

/// Whether a file in RAM that is opened with these flags may become larger. No one will make it so if its owner cannot.
pub fn may_grow(file: &Status, flags: i32) -> bool {
    flags & O_ACCMODE != O_RDONLY || file.mode & S_IWUSR != 0
}

/// For a descriptor that the program has just got. If it has `opened` the file itself, with these flags, no one else has
/// the description.
pub fn adopt(task: &Task, fd: RawFd, opened: Option<i32>) {
    let file = process().shares_in().map(|_| Status::of(fd));
    let matters = |file: &Status| {
        opened.is_none_or(|flags| may_grow(file, flags)) || marks::is_disk_file(file)
    };
    let shared = file.filter(matters).and_then(|file| classify(fd, file));
    set_entry(task, fd, entry_for(shared));
    if shared.is_some() {
        if opened.is_some() || control(fd, F_GETSIG, 0) == Ok(marks::SENT) {
            let _ = control(fd, F_SETSIG, marks::OPENED_IN_RUN);
        }
        join(task);
    }
}

/// As a program starts: looks at what it has inherited, joins if it must, and closes its cover.
pub fn adopt_inherited(task: &Task) {
    let Some(run_key) = process().shares_in() else { return };
    let mut sockets = List::default();
    for fd in entries_in("/proc/self/fd").into_iter().flatten() {
        match Status::of(fd) {
            file if file.is(S_IFSOCK) => sockets.push(fd),
            file if classify(fd, file).is_some() && control(fd, F_GETFD, 0) == Ok(0) => {
                set_entry(task, fd, Some(Entry::Unknown));
                join(task);
            }
            _ => {}
        }
    }
    let is_cover = |fd: &RawFd| {
        control(*fd, F_GETSIG, 0) == Ok(marks::OPENED_IN_RUN)
            && in_context(|| getpeername::<UnixAddr>(*fd) == Ok(run_key.keeper_address()))
    };
    // SAFETY: the program does not know of it.
    sockets.into_iter().filter(is_cover).for_each(|fd| drop(unsafe { OwnedFd::from_raw_fd(fd) }));
}

/// How a file is about to grow.
#[derive(Clone, Copy)]
pub enum Growth {
    /// To this size, if it is smaller.
    To(u64),
    /// By a write of so many bytes at the descriptor's offset, or by one that ends at this place.
    By(u64),
    Through(u64),
    /// It is to be mapped, whatever size it has by now.
    Mapped,
}

/// Call it before a file may take more pages. That may move it to the disk. Returns what it is afterwards.
pub fn grow(task: &Task, fd: RawFd, growth: Growth) -> Option<Shared> {
    let before = inspect(task, fd);
    let (Some(Shared::InRam(allowed)), false) = (before, task.is_vm_sharer.get()) else {
        return before;
    };
    let update = |new: Option<Entry>| watched::replace(fd, Some(Entry::InRam(allowed)), new);
    match growth {
        Growth::To(len) | Growth::Through(len) if len <= allowed.len => return before,
        Growth::By(len) if len <= allowed.unwritten => {
            update(Some(Entry::InRam(Allowance { unwritten: allowed.unwritten - len, ..allowed })));
            return before;
        }
        _ => {}
    }
    let file = Status::of(fd);
    if !matches!(classify(fd, file), Some(Shared::InRam(_))) {
        update(Some(Entry::Unknown));
        return inspect(task, fd);
    }
    let spare_for = |len: u64| (len, (len / 4).clamp(len.min(LEAST_SPARE), MOST_SPARE));
    let (len, spare) = match growth {
        Growth::To(len) => (len.max(file.size), 0),
        Growth::Mapped => (file.size, 0),
        Growth::Through(len) => spare_for(len.max(file.size)),
        Growth::By(len) => spare_for(file.size.saturating_add(len)),
    };
    let len = len.saturating_add(UNIT - 1) / UNIT * UNIT;
    let wanted = len.saturating_add(spare);
    let granted = if len <= allowed.len {
        allowed.len
    } else if pay(task, [wanted, wanted - allowed.len], || Some(fd)).is_some() {
        wanted
    } else {
        match ask(task, Request::Grow { len, spare }, &[fd]).map(|it| it.reply) {
            Some(Reply::Granted { len }) => len,
            // The keeper has moved it, or cannot help.
            _ => wanted,
        }
    };
    let allowance = Allowance { len: granted, unwritten: granted.saturating_sub(len) };
    update(Some(Entry::InRam(allowance)));
    inspect(task, fd)
}
