//! Keeps the threads that serve a heap away from that heap, and from the locks of those who wait for it.
//!
//! | A pager's thread would reach | Through | Instead |
//! |---|---|---|
//! | the environment, and the locale's locks | `strerror_r`, when it words an error | a table of its own |
//! | the environment, and std's lock on stderr | the panic hook | a message, and abort |
//! | a list of groups | the signal by which `setgroups` reaches every thread | an unpaged copy |
//! | `malloc`'s locks | any allocation | `sys::alloc` |
//! | the loader's lock | starting a thread; thread-local destructors | threads start with the pager, and have none |
//! | the environment, and the loader | `getaddrinfo` | `store::redis::resolver` |

use std::ffi::c_char;
use std::mem::transmute;

use nix::errno::Errno;

use super::link_map::{Object, Real};
use crate::sys::{marks, thread};

/// The kernel's `NGROUPS_MAX`.
const MOST_GROUPS: usize = 65_536;

static STRERROR: Real = Real::new(c"__xpg_strerror_r");
static SETGROUPS: Real = Real::new(c"setgroups");

/// # Safety
///
/// `text` must have room for `len` bytes.
unsafe extern "C" fn strerror_r(code: i32, text: *mut c_char, len: usize) -> i32 {
    type Function = unsafe extern "C" fn(i32, *mut c_char, usize) -> i32;
    let words = Errno::from_raw(code).desc();
    // SAFETY: as required, and libc's function has these very arguments.
    unsafe {
        if !marks::uses_unpaged_alloc() || len <= words.len() {
            return transmute::<usize, Function>(STRERROR.address())(code, text, len);
        }
        text.copy_from_nonoverlapping(words.as_ptr().cast(), words.len());
        text.add(words.len()).write(0);
    }
    0
}

/// # Safety
///
/// `groups` must point to `count` of them.
#[cfg_attr(feature = "preload", unsafe(no_mangle))]
pub unsafe extern "C" fn setgroups(count: usize, groups: *const libc::gid_t) -> i32 {
    type Function = unsafe extern "C" fn(usize, *const libc::gid_t) -> i32;
    let paged = (1..=MOST_GROUPS).contains(&count)
        && super::mapping::may_be_paged(groups as usize, count * size_of::<libc::gid_t>());
    // SAFETY: as required, and libc's function has these very arguments.
    unsafe {
        let copy = paged.then(|| {
            marks::with_unpaged_alloc(|| std::slice::from_raw_parts(groups, count).to_vec())
        });
        let groups = copy.as_ref().map_or(groups, Vec::as_ptr);
        transmute::<usize, Function>(SETGROUPS.address())(count, groups)
    }
}

/// Call it before the pager starts.
pub fn isolate_pager_threads() {
    SETGROUPS.address();
    let ours = strerror_r as *const () as usize;
    if let Some(this) = Object::holding(ours) {
        // SAFETY: ours does what libc's does.
        unsafe { this.redirect(&[(STRERROR.address(), ours)]) };
    }
    if !std::thread::panicking() {
        let previous = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if marks::serves_heap() {
                let place = panic.location().map(ToString::to_string).unwrap_or_default();
                let text = thread::panic_text(panic.payload());
                thread::abort_after_panic(&format!("{text}, at {place}"));
            }
            previous(panic);
        }));
    }
}
