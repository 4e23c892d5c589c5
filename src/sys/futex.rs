//! Sleeping until a word changes. Neither call touches `errno`, so both are safe in a signal handler.

use std::sync::atomic::AtomicU32;

use super::vm;

/// Sleeps while `word` holds `value`, for a quarter of a second at most. It may return early.
pub fn sleep_on(word: &AtomicU32, value: u32) {
    let wait = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    let most = libc::timespec { tv_sec: 0, tv_nsec: 250_000_000 };
    let arguments =
        [word.as_ptr() as usize, wait as usize, value as usize, &raw const most as usize, 0, 0];
    // SAFETY: the word and the time outlive the call.
    let _ = unsafe { vm::call(libc::SYS_futex, arguments) };
}

/// Wakes every thread that sleeps on `word`.
pub fn wake_all(word: &AtomicU32) {
    let wake = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the call uses only the word's address.
    let _ = unsafe {
        vm::call(
            libc::SYS_futex,
            [word.as_ptr() as usize, wake as usize, i32::MAX as usize, 0, 0, 0],
        )
    };
}

/// Has the kernel add zero to a word, which makes its page this process's own. Unlike other writes,
/// this one fails at a page that is absent, rather than wait for a pager.
pub fn rewrite(word: usize) {
    const ADD_ZERO: i32 = libc::FUTEX_OP_ADD << 28;
    // The call wakes a sleeper if the word has this value, and sleepers allow for that.
    const IF_UNLIKELY: i32 = libc::FUTEX_OP_CMP_EQ << 24 | 0x7a5;
    let (unused, operation) = (0u32, libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG);
    let change = (ADD_ZERO | IF_UNLIKELY) as usize;
    let arguments = [&raw const unused as usize, operation as usize, 0, 0, word, change];
    // SAFETY: the kernel checks the address, and the word keeps its value.
    let _ = unsafe { vm::call(libc::SYS_futex, arguments) };
}
