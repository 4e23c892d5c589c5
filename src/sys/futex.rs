//! Sleeping until a word changes. No call touches `errno`, so all are safe in a signal handler.

use std::sync::atomic::AtomicU32;

use nix::sys::time::TimeSpec;
use nix::time::ClockId;

use super::vm;

const PAUSE_NANOS: i64 = 250_000_000;

/// Sleeps while `word` holds `value`, for a quarter of a second at most. It may return early.
pub fn sleep_on(word: &AtomicU32, value: u32) {
    let most = libc::timespec { tv_sec: 0, tv_nsec: PAUSE_NANOS };
    call(word, libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG, value, Some(&most), 0);
}

/// Wakes every thread that sleeps on `word`.
pub fn wake_all(word: &AtomicU32) {
    call(word, libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG, i32::MAX as u32, None, 0);
}

/// As [`sleep_on`], for a word that thousands may sleep on. Only [`wake_for`] ends it, with one of these bits.
///
/// It is not a private futex, as the kernel may have only 16 chains for all of those, and walks one at each wake-up.
pub fn sleep_for(word: &AtomicU32, value: u32, bits: u32) {
    let now = ClockId::CLOCK_MONOTONIC.now().expect("there is a monotonic clock");
    call(
        word,
        libc::FUTEX_WAIT_BITSET,
        value,
        Some((now + TimeSpec::new(0, PAUSE_NANOS)).as_ref()),
        bits,
    );
}

pub fn wake_for(word: &AtomicU32, bits: u32) {
    call(word, libc::FUTEX_WAKE_BITSET, i32::MAX as u32, None, bits);
}

fn call(word: &AtomicU32, operation: i32, value: u32, time: Option<&libc::timespec>, bits: u32) {
    let time = time.map_or(0, |time| std::ptr::from_ref(time) as usize);
    let arguments =
        [word.as_ptr() as usize, operation as usize, value as usize, time, 0, bits as usize];
    // SAFETY: the word and the time outlive the call.
    let _ = unsafe { vm::call(libc::SYS_futex, arguments) };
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
