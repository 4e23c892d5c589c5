//! The calls whose path may name a file that the gate must know of.

use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use super::call::Call;
use super::shape::Arg;
use super::{limit_files, memory_files, plain, stacks};
use crate::collections::List;
use crate::gate::arch::{Sysno, own_call};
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

/// Whether a path leads to a file that could be run.
fn is_executable(call: &Call, index: u8, path: &[u8]) -> bool {
    let folder = if index > 0 { call.arguments[0] } else { libc::AT_FDCWD as usize };
    // SAFETY: the path is the gate's copy, and the rest is plain data that outlives the call.
    let mode = unsafe {
        let mut found: libc::stat = std::mem::zeroed();
        own_call(Sysno::newfstatat, [folder, path.as_ptr() as usize, &raw mut found as usize]);
        found.st_mode
    };
    mode & libc::S_IFMT == libc::S_IFREG && mode & 0o111 != 0
}

/// Opens a file, but not for writing if the loader has started it: that would change its code as it runs.
fn open_unless_running(call: Call, index: u8, path: &[u8]) -> isize {
    // `openat2` has a structure of three words that starts with the flags.
    let how = Some(call.arguments)
        .filter(|it| call.number == Sysno::openat2 && it[3] == size_of::<[usize; 3]>());
    let how = how.and_then(|it| uaccess::read::<[usize; 3]>(it[2]).ok());
    let flags = if call.number == Sysno::openat2 {
        how.map_or(0, |it| it[0])
    } else {
        call.argument(index + 1)
    };
    let has = |bits: i32| flags & bits as usize != 0;
    let may_be_running = has(libc::O_ACCMODE)
        && !has(libc::O_EXCL | libc::O_PATH)
        && !path.is_empty()
        && process().settings().run_key.is_some()
        && !process().filters.any()
        && is_executable(&call, index, path);
    if !may_be_running {
        return plain::make(call);
    }
    let harmless = flags & !(libc::O_TRUNC as usize);
    let fd = match how {
        Some([_, mode, resolve]) => plain::make(call.pointing(2, &[harmless, mode, resolve])),
        None => plain::make(call.with(index + 1, harmless)),
    };
    // SAFETY: the program has asked for the truncation, and has yet to be told of the descriptor.
    unsafe {
        let refusal = match fd {
            ..0 => return fd,
            _ if exe_link::is_being_run(fd as i32) => failure(Errno::ETXTBSY),
            _ if has(libc::O_TRUNC) => own_call(Sysno::ftruncate, [fd as usize]),
            _ => 0,
        };
        if refusal == 0 {
            return fd;
        }
        own_call(Sysno::close, [fd as usize]);
        refusal
    }
}

/// `openat` and `openat2` too.
pub fn open(call: Call) -> isize {
    with_path(&call, |index, path| {
        let result = match program_link(&call, index, path) {
            Some(other) => open_unless_running(call.pointing(index, other.as_ptr()), index, &other),
            None => open_unless_running(call, index, path),
        };
        if result >= 0 {
            limit_files::on_open(path, result as usize);
            memory_files::on_open(path, result as usize);
            stacks::on_open(call.task, path, result as usize);
        }
        result
    })
}
