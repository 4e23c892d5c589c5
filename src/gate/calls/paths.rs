//! The calls whose path may name a file that the gate must know of.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use nix::errno::Errno;

use super::call::Call;
use super::path::Path;
use super::shape::Arg;
use super::shared::{names, status};
use super::{limit_files, listing, memory_files, plain, stacks};
use crate::collections::List;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::kernel::failure;
use crate::gate::process::{in_context, process};
use crate::gate::uaccess;
use crate::sys::exe_link;

/// The path to use instead, with its zero, if this one is the link to a program that the loader has started.
fn program_link(path: &Path<'_>) -> Option<List<u8>> {
    let name = path.bytes.strip_suffix(&[0]).filter(|it| it.ends_with(b"/exe") || *it == b"exe")?;
    let name = std::path::Path::new(OsStr::from_bytes(name));
    let substitute = || {
        let whole = match path.folder {
            libc::AT_FDCWD => name.into(),
            fd => std::path::Path::new(&format!("/proc/self/fd/{fd}")).join(name),
        };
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
    (!process().filters.kill_pager() || name == "/proc/self/exe").then(|| in_context(substitute))?
}

pub fn follow(call: Call) -> isize {
    Path::of(&call, |path| match program_link(path) {
        Some(other) => plain::make(call.pointing(path.index, other.as_ptr())),
        None => plain::make(call),
    })
}

/// The same, but the path is read only where it could lead astray.
fn follow_if_needed(call: Call) -> isize {
    let is_needed = (process().settings().is_loaded || process().routes.is_paging())
        && call.shape.has(Arg::MayNameProgram);
    if is_needed { follow(call) } else { plain::make(call) }
}

/// Each has its structure after the path.
fn stat_into<R: status::Record>(call: Call, at: usize) -> isize {
    let result = follow_if_needed(call);
    if result == 0 {
        status::after_stat::<R>(&call, at);
    }
    result
}

/// `lstat` too.
pub fn stat(call: Call) -> isize {
    stat_into::<libc::stat>(call, call.arguments[1])
}

pub fn newfstatat(call: Call) -> isize {
    stat_into::<libc::stat>(call, call.arguments[2])
}

pub fn statx(call: Call) -> isize {
    stat_into::<libc::statx>(call, call.arguments[4])
}

pub fn statfs(call: Call) -> isize {
    names::statfs(call, follow_if_needed)
}

pub fn linkat(call: Call) -> isize {
    names::linkat(call, follow_if_needed)
}

/// `readlinkat` too.
pub fn readlink(call: Call) -> isize {
    status::readlink(call, follow)
}

/// For `openat2`: its structure of three words, which starts with the flags.
fn open_how(call: &Call) -> Option<[usize; 3]> {
    let [_, _, at, size, ..] = call.arguments;
    (call.number == Sysno::openat2 && size == size_of::<[usize; 3]>())
        .then(|| uaccess::read(at).ok())?
}

fn open_flags(call: &Call, path: &Path<'_>) -> i32 {
    match call.number {
        Sysno::creat => libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC,
        Sysno::openat2 => open_how(call).map_or(0, |how| how[0] as i32),
        _ => call.argument(path.index + 1) as i32,
    }
}

/// Opens a file, but not for writing if the loader has started it: that would change its code as it runs.
fn open_unless_running(call: Call, path: &Path<'_>, flags: i32) -> isize {
    let has = |bits: i32| flags & bits != 0;
    let may_be_running = has(libc::O_ACCMODE)
        && !has(libc::O_EXCL | libc::O_PATH)
        && call.number != Sysno::creat
        && process().settings().run_key.is_some()
        && !process().filters.any()
        && path.status(0).is_some_and(|file| file.is(libc::S_IFREG) && file.mode & 0o111 != 0);
    if !may_be_running {
        return plain::make(call);
    }
    let harmless = (flags & !libc::O_TRUNC) as usize;
    let fd = match open_how(&call) {
        Some([_, mode, resolve]) => plain::make(call.pointing(2, &[harmless, mode, resolve])),
        None => plain::make(call.with(path.index + 1, harmless)),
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

/// `creat`, `openat` and `openat2` too.
pub fn open(call: Call) -> isize {
    Path::of(&call, |path| {
        let flags = open_flags(&call, path);
        let result = match program_link(path) {
            Some(other) => open_unless_running(
                call.pointing(path.index, other.as_ptr()),
                &Path { bytes: &other, ..*path },
                flags,
            ),
            None => names::open(call.task, path, flags, || open_unless_running(call, path, flags)),
        };
        if result >= 0 {
            listing::on_open(path.bytes);
            limit_files::on_open(path.bytes, result as usize);
            memory_files::on_open(path.bytes, result as usize);
            stacks::on_open(call.task, path.bytes, result as usize);
        }
        result
    })
}
