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

/// Whether the kernel would open a file to run it.
#[cfg(any(feature = "cli", feature = "preload"))]
pub fn may_execute(path: &std::path::Path) -> bool {
    use nix::errno::Errno;

    // From Linux 6.8 the file is opened before the arguments are read. That shows what `access` does not: a
    // writer, or a security module's refusal.
    // SAFETY: with these arguments the call cannot succeed.
    let try_exec = |path: &std::ffi::CStr| unsafe {
        super::vm::call(libc::SYS_execve, [path.as_ptr() as usize, usize::MAX / 8 * 8, 0, 0, 0, 0])
    };
    let (flags, mode) = (nix::fcntl::AtFlags::AT_EACCESS, nix::unistd::AccessFlags::X_OK);
    // An old container's profile refuses the call that takes flags.
    let allowed = match nix::unistd::faccessat(nix::fcntl::AT_FDCWD, path, mode, flags) {
        Err(Errno::ENOSYS | Errno::EPERM) => nix::unistd::access(path, mode),
        other => other,
    };
    allowed.is_ok() && nix::NixPath::with_nix_path(path, try_exec) == Ok(Err(Errno::EFAULT))
}

/// A static glibc would load the modules of whichever glibc the machine has, and crash on those of another
/// version. These two it has built in.
#[cfg(all(linked_statically, feature = "redis"))]
pub fn look_hosts_up_without_modules() {
    unsafe extern "C" {
        fn __nss_configure_lookup(
            database: *const libc::c_char,
            services: *const libc::c_char,
        ) -> i32;
    }
    // SAFETY: both are C strings.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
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
