//! This process, and the programs that it may start.

use super::stderr::fatal;

/// Whether running a file would grant it capabilities.
#[cfg(any(feature = "cli", feature = "preload"))]
pub fn has_capabilities(path: &std::path::Path) -> bool {
    // SAFETY: both names are C strings, and with no buffer the call only gives a length.
    let length = |path: &std::ffi::CStr| unsafe {
        libc::getxattr(path.as_ptr(), c"security.capability".as_ptr(), std::ptr::null_mut(), 0)
    };
    nix::NixPath::with_nix_path(path, length).is_ok_and(|length| length > 0)
}

/// The dynamic loader that started this process. The first call takes that loader's lock.
#[cfg(any(feature = "cli", feature = "preload"))]
pub fn loader() -> Option<&'static std::path::Path> {
    use std::ffi::{CStr, OsStr};
    use std::os::unix::ffi::OsStrExt;

    static NAME: std::sync::OnceLock<Option<&CStr>> = std::sync::OnceLock::new();
    // SAFETY: the loader fills in the name, which lasts as long as the process.
    let find = || unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        let found = libc::dladdr(libc::getauxval(libc::AT_BASE) as _, &mut info) != 0;
        (found && !info.dli_fname.is_null()).then(|| CStr::from_ptr(info.dli_fname))
    };
    NAME.get_or_init(find).map(|name| OsStr::from_bytes(name.to_bytes()).as_ref())
}

/// Ends the process at once, with no exit handlers.
pub fn exit(status: i32) -> ! {
    // SAFETY: it is always safe to leave.
    unsafe { libc::_exit(status) }
}

/// A number that another process cannot guess.
pub fn random() -> u64 {
    let mut word = 0u64;
    // SAFETY: the buffer is eight writable bytes. So short a request is never cut or interrupted.
    if unsafe { libc::getrandom((&raw mut word).cast(), 8, 0) } != 8 {
        fatal("cannot get random bytes; allow getrandom in the seccomp profile");
    }
    word
}

/// Fails if `ulimit -f` forbids a file of this length. Trying would raise SIGXFSZ, which ends the process.
pub fn check_file_limit(len: u64) -> nix::Result<()> {
    let (most, _) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_FSIZE)?;
    if len > most { Err(nix::errno::Errno::EFBIG) } else { Ok(()) }
}

/// This thread's name.
pub fn name() -> String {
    nix::sys::prctl::get_name().unwrap_or_default().to_string_lossy().into()
}
