//! Keeps the code that serves a heap away from that heap, and from the locks of those who wait for it.
//!
//! | The pager would reach | Through | Instead |
//! |---|---|---|
//! | the environment, and the locale's locks | `strerror_r`, when it words an error | a table of its own |
//! | the environment, and std's lock on stderr | the panic hook | a message, and abort |
//! | `malloc`'s locks | any allocation | `sys::alloc` |
//! | the loader's lock | starting a thread; thread-local destructors | `gate::context` |
//! | anything at all | a function of libc's that the program has replaced or patched | the library of `run` has its own libc; elsewhere `sys::vm` |
//! | the environment, and the loader | `getaddrinfo` | `store::redis::resolver` |

use std::sync::Once;

use super::object::Object;
use super::{marks, thread};

/// Writes an error's words, as `strerror_r` does. Returns false if they do not fit.
pub fn describe_error(code: i32, text: &mut [u8]) -> bool {
    let words = [nix::errno::Errno::from_raw(code).desc().as_bytes(), &[0]];
    let Some(room) = text.get_mut(..words[0].len() + 1) else { return false };
    room.iter_mut().zip(words.into_iter().flatten()).for_each(|(place, byte)| *place = *byte);
    true
}

#[cfg(not(standalone))]
fn replace_strerror(this: &Object) {
    type Function = unsafe extern "C" fn(i32, *mut std::ffi::c_char, usize) -> i32;
    static REAL: std::sync::OnceLock<Function> = std::sync::OnceLock::new();

    unsafe extern "C" fn strerror_r(code: i32, text: *mut std::ffi::c_char, len: usize) -> i32 {
        // SAFETY: the caller has the contract of libc's function.
        unsafe {
            let room = std::slice::from_raw_parts_mut(text.cast(), len);
            let is_done = marks::uses_unpaged_alloc() && describe_error(code, room);
            if is_done { 0 } else { REAL.wait()(code, text, len) }
        }
    }

    let real = *REAL.get_or_init(|| libc::strerror_r);
    // SAFETY: ours does what libc's does.
    unsafe { this.redirect(&[(real as usize, strerror_r as Function as usize)]) };
}

/// Call it before the heap's pager starts. `this` is the object that this code is in, if that shares its libc.
pub fn isolate_pager(this: Option<&Object>) {
    static DONE: Once = Once::new();
    DONE.call_once(|| {
        #[cfg(not(standalone))]
        this.inspect(|this| replace_strerror(this));
        #[cfg(standalone)]
        let _ = this;
        abort_on_panic();
    });
}

fn abort_on_panic() {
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
