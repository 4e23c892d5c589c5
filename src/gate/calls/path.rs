//! The gate's copy of a path that a call names.

use std::mem::MaybeUninit;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use super::call::Call;
use super::shape::Arg;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::uaccess;
use crate::sys::files::Status;

pub struct Path<'a> {
    /// What it is relative to.
    pub folder: RawFd,
    /// With its zero. It is empty if the kernel would refuse it.
    pub bytes: &'a [u8],
    /// The argument that has it.
    pub index: u8,
}

impl Path<'_> {
    /// Runs `work` on a call's first path. One that is not the first argument is relative to that.
    #[inline]
    pub fn of<T>(call: &Call, work: impl FnOnce(&Path<'_>) -> T) -> T {
        let text = |fact: Arg| if let Arg::Text(index) = fact { Some(index) } else { None };
        let index = call.shape.iter().find_map(text).expect("the row names a path");
        let folder = if index > 0 { call.arguments[0] as RawFd } else { libc::AT_FDCWD };
        Self::at(folder, call.argument(index), index, work)
    }

    #[inline]
    pub fn at<T>(folder: RawFd, address: usize, index: u8, work: impl FnOnce(&Path<'_>) -> T) -> T {
        let mut room = [MaybeUninit::uninit(); libc::PATH_MAX as usize];
        let bytes =
            (address != 0).then(|| uaccess::read_text_into(address, &mut room).ok()).flatten();
        work(&Path { folder, bytes: bytes.unwrap_or_default(), index })
    }

    /// Whether it has no name in it, and so stands for the descriptor, as with `AT_EMPTY_PATH`.
    pub fn is_folder_itself(&self) -> bool {
        self.bytes.len() <= 1
    }

    pub fn status(&self, flags: i32) -> Option<Status> {
        let flags = flags | libc::AT_EMPTY_PATH | libc::AT_NO_AUTOMOUNT;
        // SAFETY: the path is the gate's copy, and the rest is plain data that outlives the call.
        unsafe {
            let mut found: libc::stat = std::mem::zeroed();
            let words = [
                self.folder as usize,
                self.bytes.as_ptr() as usize,
                &raw mut found as usize,
                flags as usize,
            ];
            (!self.bytes.is_empty() && own_call(Sysno::newfstatat, words) == 0)
                .then(|| Status::from(&found))
        }
    }

    pub fn open(&self, flags: i32) -> Option<OwnedFd> {
        let words = [self.folder as usize, self.bytes.as_ptr() as usize, flags as usize];
        // SAFETY: the path is the gate's copy, and the descriptor is new.
        unsafe {
            let fd = (!self.bytes.is_empty()).then(|| own_call(Sysno::openat, words))?;
            (fd >= 0).then(|| OwnedFd::from_raw_fd(fd as RawFd))
        }
    }
}
