//! What the kernel tells a new process, and the functions that have no part in this library.

use std::ffi::{CStr, CString, c_char};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::entry::preload::environment::{Strings, each};
use crate::entry::preload::objects::Loaded;
use crate::entry::preload::stack::auxiliary_after;
use crate::sys::{isolation, stderr};

/// The auxiliary vector, by key.
static AUXILIARY: [AtomicUsize; 64] = [const { AtomicUsize::new(0) }; _];
/// The variables that tests set. The process's own list is the program's to change, and may be paged out.
static VARIABLES: OnceLock<Vec<CString>> = OnceLock::new();

/// Call it before any other function.
///
/// # Safety
///
/// `environment` must be the list that the kernel has made.
pub unsafe fn start(environment: Strings) {
    // SAFETY: as required.
    unsafe {
        for [key, value] in auxiliary_after(environment) {
            AUXILIARY.get(*key).inspect(|place| place.store(*value, Relaxed));
        }
        let wanted =
            each(environment).filter(|entry| entry.to_bytes().starts_with(b"PAGECAP_TEST_"));
        VARIABLES.get_or_init(|| wanted.map(CString::from).collect());
    }
}

extern "C" fn getauxval(key: usize) -> usize {
    AUXILIARY.get(key).map_or(0, |value| value.load(Relaxed))
}

/// std asks this for the number of processors only if the affinity cannot be read, and copes with no answer.
extern "C" fn sysconf(_: i32) -> isize {
    -1
}

unsafe extern "C" fn getenv(name: *const c_char) -> *const u8 {
    // SAFETY: it is a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
    let mut entries = VARIABLES.get().into_iter().flatten().map(|entry| entry.as_bytes_with_nul());
    entries
        .find_map(|entry| entry.strip_prefix(name)?.strip_prefix(b"="))
        .map_or(std::ptr::null(), <[u8]>::as_ptr)
}

unsafe extern "C" fn clock_gettime(clock: i32, time: *mut libc::timespec) -> i32 {
    type Function = unsafe extern "C" fn(i32, *mut libc::timespec) -> i32;
    /// Its address in the vDSO, or 1 if that lacks it.
    static FAST: AtomicUsize = AtomicUsize::new(0);

    if FAST.load(Relaxed) == 0 {
        let name = if cfg!(target_arch = "aarch64") {
            "__kernel_clock_gettime"
        } else {
            "__vdso_clock_gettime"
        };
        let find = |vdso: Loaded| Some(vdso.base + vdso.symbols()?.find(name)?);
        FAST.store(Loaded::vdso().and_then(find).unwrap_or(1), Relaxed);
    }
    // SAFETY: the kernel's function has the same arguments.
    unsafe {
        match FAST.load(Relaxed) {
            // It makes a call if the clock cannot be read otherwise, and that would trap.
            _ if crate::gate::rewrites_code() => {
                libc::syscall(libc::SYS_clock_gettime, clock, time) as i32
            }
            fast @ 2.. if std::mem::transmute::<usize, Function>(fast)(clock, time) == 0 => 0,
            _ => libc::syscall(libc::SYS_clock_gettime, clock, time) as i32,
        }
    }
}

unsafe extern "C" fn strerror_r(code: i32, text: *mut u8, len: usize) -> i32 {
    // SAFETY: the caller has so much room.
    let room = unsafe { std::slice::from_raw_parts_mut(text, len) };
    if isolation::describe_error(code, room) { 0 } else { libc::ERANGE }
}

extern "C" fn missing() -> ! {
    stderr::fatal(
        "the library has called a function that its own libc lacks; this is a bug in pagecap",
    )
}

define! {
    getauxval => getauxval, __getauxval => getauxval, getenv => getenv, clock_gettime => clock_gettime,
    __xpg_strerror_r => strerror_r, sysconf => sysconf,
    // `build.rs` binds to this whatever another version of std imports.
    pagecap_missing => missing,
    // A panic aborts, with no backtrace.
    _Unwind_Backtrace => missing, _Unwind_Resume => missing, _Unwind_RaiseException => missing,
    _Unwind_DeleteException => missing, _Unwind_GetIP => missing, _Unwind_GetIPInfo => missing,
    _Unwind_SetIP => missing, _Unwind_SetGR => missing, _Unwind_GetCFA => missing,
    _Unwind_GetDataRelBase => missing, _Unwind_GetTextRelBase => missing,
    _Unwind_GetRegionStart => missing, _Unwind_GetLanguageSpecificData => missing,
    _Unwind_FindEnclosingFunction => missing, dl_iterate_phdr => missing, realpath => missing,
    // Only a pager outside the gate starts its threads through libc.
    pthread_create => missing, pthread_join => missing, pthread_detach => missing,
}
