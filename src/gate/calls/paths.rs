//! The calls whose path may name a file that the gate must know of.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use super::call::Call;
use super::shape::Arg;
use super::{limit_files, memory_files, plain};
use crate::collections::List;
use crate::gate::arch::Sysno;
use crate::gate::kernel::failure;
use crate::gate::process::{in_context, process};
use crate::gate::uaccess;
use crate::sys::exe_link;

/// Runs `work` on a copy of a call's first path, with its zero, and on the number of that argument. The
/// copy is empty if the kernel would refuse the path.
#[inline]
fn with_path(call: &Call, work: impl FnOnce(u8, &[u8]) -> isize) -> isize {
    let text = |fact: Arg| if let Arg::Text(index) = fact { Some(index) } else { None };
    let index = call.shape.iter().find_map(text).expect("the row names a path");
    let mut room = [MaybeUninit::uninit(); libc::PATH_MAX as usize];
    work(index, uaccess::read_text_into(call.argument(index), &mut room).unwrap_or_default())
}

/// The path to use instead, with its zero, if this one is the link to a program that the loader has started.
fn program_link(call: &Call, index: u8, path: &[u8]) -> Option<List<u8>> {
    let path = path.strip_suffix(&[0]).filter(|path| path.ends_with(b"/exe") || *path == b"exe")?;
    let path = Path::new(OsStr::from_bytes(path));
    // A path that is not the first argument is relative to that one.
    let folder = Some(call.arguments[0] as i32).filter(|fd| index > 0 && *fd != libc::AT_FDCWD);
    let substitute = || {
        let whole =
            folder.map_or(path.into(), |fd| Path::new(&format!("/proc/self/fd/{fd}")).join(path));
        Some(
            exe_link::substitute(&whole)?
                .as_os_str()
                .as_bytes()
                .iter()
                .copied()
                .chain([0])
                .collect(),
        )
    };
    // A filter that kills may allow none of the calls that look at another process.
    (!process().filters.kill_pager() || path == Path::new("/proc/self/exe"))
        .then(|| in_context(substitute))?
}

pub fn follow(call: Call) -> isize {
    with_path(&call, |index, path| match program_link(&call, index, path) {
        Some(other) => plain::make(call.pointing(index, other.as_ptr())),
        None => plain::make(call),
    })
}

/// Whether an `open` of any kind would change the file.
fn would_write(call: &Call, index: u8) -> bool {
    let flags = match call.argument(index + 1) {
        at if call.number == Sysno::openat2 => uaccess::read::<usize>(at).unwrap_or(0),
        flags => flags,
    } as i32;
    flags & (libc::O_PATH | libc::O_NOFOLLOW) == 0 && flags & (libc::O_ACCMODE | libc::O_TRUNC) != 0
}

/// `openat` and `openat2` too.
pub fn open(call: Call) -> isize {
    with_path(&call, |index, path| {
        let result = match program_link(&call, index, path) {
            // The kernel does not know that the file is being run.
            Some(_) if would_write(&call, index) => failure(Errno::ETXTBSY),
            Some(other) => plain::make(call.pointing(index, other.as_ptr())),
            None => plain::make(call),
        };
        if result >= 0 {
            limit_files::on_open(path, result as usize);
            memory_files::on_open(path, result as usize);
        }
        result
    })
}
