//! Opening a file again, and finding out whether anyone else has it open.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;

use libc::*;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

use crate::sys::files::{control, link_to};

/// A new description of a file. Its owner gets one whatever the mode, which may have changed since it was opened.
pub fn reopen(file: &File, flags: i32) -> io::Result<File> {
    let flags = OFlag::from_bits_retain(flags | O_CLOEXEC);
    let attempt = || open(link_to(file.as_raw_fd()).as_str(), flags, Mode::empty()).map(File::from);
    match attempt() {
        Err(Errno::EACCES) => {
            let before = file.metadata()?.permissions();
            file.set_permissions(Permissions::from_mode(before.mode() | S_IRUSR | S_IWUSR))?;
            let outcome = attempt();
            file.set_permissions(before)?;
            Ok(outcome?)
        }
        outcome => Ok(outcome?),
    }
}

/// A write lease is granted only to a file's one description, and is broken when another is opened.
pub fn set_lease(file: &File, is_held: bool) -> bool {
    control(file.as_raw_fd(), F_SETLEASE, if is_held { F_WRLCK } else { F_UNLCK }).is_ok()
}

/// It overlooks the first description of a memfd, and on an overlay, mappings.
pub fn is_only_description(file: &File) -> bool {
    set_lease(file, true) && set_lease(file, false)
}

pub fn has_lease(file: &File) -> bool {
    control(file.as_raw_fd(), F_GETLEASE, 0) == Ok(F_WRLCK)
}
