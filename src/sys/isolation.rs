//! Keeps the code that serves a heap away from that heap, and from the locks of those who wait for it.
//!
//! | The pager would reach | Through | Instead |
//! |---|---|---|
//! | the environment, and the locale's locks | `strerror_r`, when it words an error | a table of its own |
//! | the environment, and std's lock on stderr | the panic hook | a message, and abort |
//! | `malloc`'s locks | any allocation | `sys::alloc` |
//! | the loader's lock | starting a thread; thread-local destructors | `gate::context`. Without the gate, threads start with the pager |
//! | anything at all | a preloaded library that stands in for libc | `entry::preload::bind` |
//! | the same | a function of libc's that the program has patched | `entry::preload::direct_calls`, and `sys::vm` |
//! | the environment, and the loader | `getaddrinfo` | `store::redis::resolver` |

use std::ffi::c_char;
use std::mem::transmute;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nix::errno::Errno;

use super::link_map::Object;
use super::{marks, thread};

static STRERROR: AtomicUsize = AtomicUsize::new(0);

/// # Safety
///
/// `text` must have room for `len` bytes.
unsafe extern "C" fn strerror_r(code: i32, text: *mut c_char, len: usize) -> i32 {
    type Function = unsafe extern "C" fn(i32, *mut c_char, usize) -> i32;
    let words = Errno::from_raw(code).desc();
    // SAFETY: as required, and libc's function has these very arguments.
    unsafe {
        if !marks::uses_unpaged_alloc() || len <= words.len() {
            return transmute::<usize, Function>(STRERROR.load(Relaxed))(code, text, len);
        }
        text.copy_from_nonoverlapping(words.as_ptr().cast(), words.len());
        text.add(words.len()).write(0);
    }
    0
}

/// Call it before the heap's pager starts. `this` is the object that this code is in.
pub fn isolate_pager(this: Option<&Object>) {
    let real = libc::strerror_r as *const () as usize;
    if STRERROR.compare_exchange(0, real, Relaxed, Relaxed).is_err() {
        return;
    }
    if let Some(this) = this {
        // SAFETY: ours does what libc's does.
        unsafe { this.redirect(&[(real, strerror_r as *const () as usize)]) };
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
