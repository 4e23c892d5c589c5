//! What tells one open file from another.

use std::os::fd::RawFd;

use bytemuck::{Pod, Zeroable};

use super::vm;

/// The `libc` crate lacks them.
pub const F_SETSIG: i32 = 10;
pub const F_GETSIG: i32 = 11;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct FileId {
    pub device: u64,
    pub inode: u64,
}

/// What `stat` and `statx` both say.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Status {
    pub id: FileId,
    pub size: u64,
    /// Of 512 bytes.
    pub blocks: u64,
    /// Of the last access, write and change, in seconds and nanoseconds.
    pub times: [[i64; 2]; 3],
    pub mode: u32,
    pub links: u32,
    pub user: u32,
    pub group: u32,
}

impl Status {
    /// For a bad descriptor, it is all zeros. It leaves `errno` alone.
    pub fn of(fd: RawFd) -> Self {
        // SAFETY: it is plain data, and outlives the call.
        unsafe {
            let mut found: libc::stat = std::mem::zeroed();
            let _ = vm::call(libc::SYS_fstat, [fd as usize, &raw mut found as usize, 0, 0, 0, 0]);
            Self::from(&found)
        }
    }

    pub fn is(&self, kind: libc::mode_t) -> bool {
        self.mode & libc::S_IFMT == kind
    }

    pub fn write_to(&self, to: &mut libc::stat) {
        (to.st_dev, to.st_ino, to.st_nlink) = (self.id.device, self.id.inode, self.links as _);
        (to.st_mode, to.st_uid, to.st_gid) = (self.mode, self.user, self.group);
        (to.st_size, to.st_blocks) = (self.size as _, self.blocks as _);
        [
            [to.st_atime, to.st_atime_nsec],
            [to.st_mtime, to.st_mtime_nsec],
            [to.st_ctime, to.st_ctime_nsec],
        ] = self.times;
    }

    pub fn write_extended(&self, to: &mut libc::statx) {
        let device = self.id.device;
        (to.stx_dev_major, to.stx_dev_minor) = (libc::major(device), libc::minor(device));
        (to.stx_ino, to.stx_nlink, to.stx_mode) = (self.id.inode, self.links, self.mode as u16);
        (to.stx_uid, to.stx_gid) = (self.user, self.group);
        (to.stx_size, to.stx_blocks) = (self.size, self.blocks);
        let times = [&mut to.stx_atime, &mut to.stx_mtime, &mut to.stx_ctime];
        for (time, [seconds, nanos]) in times.into_iter().zip(self.times) {
            (time.tv_sec, time.tv_nsec) = (seconds, nanos as u32);
        }
    }
}

impl From<&libc::stat> for Status {
    fn from(it: &libc::stat) -> Self {
        Self {
            id: FileId { device: it.st_dev, inode: it.st_ino },
            size: it.st_size as u64,
            blocks: it.st_blocks as u64,
            times: [
                [it.st_atime, it.st_atime_nsec],
                [it.st_mtime, it.st_mtime_nsec],
                [it.st_ctime, it.st_ctime_nsec],
            ],
            mode: it.st_mode,
            links: it.st_nlink as _,
            user: it.st_uid,
            group: it.st_gid,
        }
    }
}

impl From<&libc::statx> for Status {
    fn from(it: &libc::statx) -> Self {
        let device = libc::makedev(it.stx_dev_major, it.stx_dev_minor);
        Self {
            id: FileId { device, inode: it.stx_ino },
            size: it.stx_size,
            blocks: it.stx_blocks,
            times: [it.stx_atime, it.stx_mtime, it.stx_ctime]
                .map(|at| [at.tv_sec, at.tv_nsec.into()]),
            mode: it.stx_mode.into(),
            links: it.stx_nlink,
            user: it.stx_uid,
            group: it.stx_gid,
        }
    }
}

/// An `fcntl` that takes a number, and makes no descriptor. It leaves `errno` alone.
pub fn control(fd: RawFd, command: i32, value: i32) -> nix::Result<i32> {
    let words = [fd as usize, command as usize, value as usize, 0, 0, 0];
    // SAFETY: the call takes only numbers.
    unsafe { vm::call(libc::SYS_fcntl, words) }.map(|result| result as i32)
}

/// Has a descriptor's signals go to a thread.
pub fn set_signal_owner(fd: RawFd, thread: i32) {
    const F_SETOWN_EX: usize = 15;
    const F_OWNER_TID: i32 = 0;
    let owner = [F_OWNER_TID, thread];
    let words = [fd as usize, F_SETOWN_EX, owner.as_ptr() as usize, 0, 0, 0];
    // SAFETY: the owner outlives the call.
    let _ = unsafe { vm::call(libc::SYS_fcntl, words) };
}

/// The path that leads to an open file.
pub fn link_to(fd: RawFd) -> String {
    format!("/proc/thread-self/fd/{fd}")
}
