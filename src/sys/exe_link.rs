//! `/proc/PID/exe` of a program that pagecap's loader has started. The kernel's link leads to the loader. So
//! that keeps the program's file open, and `/proc/PID/fd/N` stands in for the link. Nor does the kernel know that
//! the file must not be written, so a lock on one byte says so.

use std::ffi::OsStr;
use std::fs;
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::guarded::Fd;
use super::numbered::entries_in;
use super::vm;

/// The file's offset, by which another process knows it among the descriptors. It is the byte that is locked too.
const MARK: u64 = 0x7061_6765;

static PROGRAM: OnceLock<Fd> = OnceLock::new();

/// Sets or tests the lock, and returns what the kernel has made of it. It leaves `errno` alone. On a file system
/// that would ask a server, it does nothing.
fn mark_lock(fd: RawFd, command: i32, kind: i32) -> Option<libc::flock> {
    // NFS, CIFS, SMB2, Ceph, Lustre, 9P and FUSE.
    const REMOTE: [u32; 7] =
        [0x6969, 0xff53_4d42, 0xfe53_4d42, 0x00c3_6400, 0x0bd0_0bd0, 0x0102_1997, 0x6573_5546];
    // SAFETY: both are plain data, and outlive the calls.
    unsafe {
        let (mut system, mut lock): (libc::statfs, libc::flock) = std::mem::zeroed();
        vm::call(libc::SYS_fstatfs, [fd as usize, &raw mut system as usize, 0, 0, 0, 0]).ok()?;
        (lock.l_type, lock.l_start, lock.l_len) = (kind as i16, MARK as libc::off_t, 1);
        let words = [fd as usize, command as usize, &raw mut lock as usize, 0, 0, 0];
        (!REMOTE.contains(&(system.f_type as u32)) && vm::call(libc::SYS_fcntl, words).is_ok())
            .then_some(lock)
    }
}

/// Whether an open file is a program that the loader has started, in any process.
pub fn is_being_run(fd: RawFd) -> bool {
    let found = mark_lock(fd, libc::F_OFD_GETLK, libc::F_WRLCK);
    found.is_some_and(|it| {
        (i32::from(it.l_type), it.l_start as u64, it.l_len) == (libc::F_RDLCK, MARK, 1)
    })
}

/// Takes the file of the program that this process has loaded, and returns its new number.
#[cfg(standalone)]
pub fn keep(program: fs::File) -> RawFd {
    let _ =
        nix::fcntl::fcntl(&program, nix::fcntl::FcntlArg::F_SETFD(nix::fcntl::FdFlag::FD_CLOEXEC));
    let _ = nix::unistd::lseek(&program, MARK as libc::off_t, nix::unistd::Whence::SeekSet);
    mark_lock(program.as_raw_fd(), libc::F_OFD_SETLK, libc::F_RDLCK);
    PROGRAM.get_or_init(|| Fd::guarded(program.into())).as_raw_fd()
}

/// For the folder of a process in `/proc`.
fn descriptor_in(process: &Path) -> Option<RawFd> {
    if process == Path::new("/proc/self") {
        return PROGRAM.get().map(Fd::as_raw_fd);
    }
    // The library has this in its name, or has no name.
    let shown = fs::read_link(process.join("exe")).ok()?;
    let shown = shown.to_string_lossy();
    (shown.contains("libpagecap-") || shown.ends_with(" (deleted)")).then_some(())?;
    let is_marked = |fd: &RawFd| {
        let text = fs::read_to_string(process.join(format!("fdinfo/{fd}"))).unwrap_or_default();
        text.split_whitespace().nth(1).and_then(|offset| offset.parse().ok()) == Some(MARK)
    };
    entries_in(&process.join("fd"))?.into_iter().rev().find(is_marked)
}

/// What stands in for a path, if that names such a link.
pub fn substitute(path: &Path) -> Option<PathBuf> {
    let is_link = path.as_os_str().as_encoded_bytes().ends_with(b"exe")
        && path.file_name() == Some(OsStr::new("exe"));
    let process = path.parent().filter(|_| is_link)?;
    Some(process.join(format!("fd/{}", descriptor_in(process)?)))
}

/// The same, if it leads to one through symbolic links.
#[cfg(any(feature = "cli", feature = "preload"))]
pub fn resolve(path: &Path) -> Option<PathBuf> {
    /// The kernel follows no more than this.
    const MOST_LINKS: usize = 40;
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    std::iter::successors(Some(path.to_owned()), follow)
        .take(MOST_LINKS)
        .find_map(|step| substitute(&step))
}
