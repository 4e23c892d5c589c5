//! Brings the threads that exist before the gate does behind it. Only a thread can do that for itself, so
//! each is sent a signal, and waits in its handler until all have come.

use std::sync::atomic::{AtomicI32, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::actions::{Action, swap_real};
use super::clone::THREADS;
use super::entry::{self, at, own_call};
use super::signals::Context;
use super::task::{AltStack, Info, OUTSIDE, RESERVED_MASK, Task};
use crate::collections::List;
use crate::sys::futex;

/// glibc's SIGSETXID, which `pthread_sigmask` never blocks. Any other signal would miss the threads that
/// block all they can, as those of ZeroMQ (and so of Jupyter) do.
const SIGNAL: i32 = 33;
/// How long a thread is given to answer. libc blocks every signal only for moments.
const PATIENCE: Duration = Duration::from_secs(2);
const WAIT: u32 = 0;
const JOIN: u32 = 1;
const GO_BACK: u32 = 2;

static VERDICT: AtomicU32 = AtomicU32::new(WAIT);
/// The thread that was last signalled, and glibc's own handler, for a `setuid` that is under way.
static EXPECTED: AtomicI32 = AtomicI32::new(0);
static LIBCS_HANDLER: AtomicUsize = AtomicUsize::new(0);
/// The last thread that answered, and how many are in the handler.
static ARRIVED: AtomicI32 = AtomicI32::new(0);
static WAITING: AtomicUsize = AtomicUsize::new(0);

/// Puts the running thread behind the gate, inside it. `stack` is its alternate stack, and `mask` the mask
/// that it has asked for. Every signal must be blocked.
pub fn this_thread(stack: AltStack, mask: u64) -> nix::Result<&'static Task> {
    let task = Task::create()?;
    task.alt_stack.set(stack);
    task.blocked.set(mask & RESERVED_MASK);
    // SAFETY: the record is new.
    unsafe { entry::attach(task) }.inspect_err(|_| task.free())?;
    THREADS.fetch_add(1, SeqCst);
    Ok(task)
}

type Handler = extern "C" fn(i32, &Info, &mut Context);

extern "C" fn on_signal(signal: i32, info: &Info, context: &mut Context) {
    // SAFETY: the call has no arguments.
    let id = unsafe { own_call(libc::SYS_gettid, []) } as i32;
    if id != EXPECTED.load(SeqCst) {
        let handler = LIBCS_HANDLER.load(SeqCst);
        if handler > libc::SIG_IGN {
            // SAFETY: it was installed for this signal.
            let handler = unsafe { std::mem::transmute::<usize, Handler>(handler) };
            handler(signal, info, context);
        }
        return;
    }
    WAITING.fetch_add(1, SeqCst);
    ARRIVED.store(id, SeqCst);
    while VERDICT.load(SeqCst) == WAIT {
        futex::sleep_on(&VERDICT, WAIT);
    }
    if VERDICT.load(SeqCst) == JOIN
        && let Ok(task) = this_thread(context.stack, context.mask)
    {
        (context.stack, context.mask) = (task.signal_stack(), context.mask & !RESERVED_MASK);
        task.selector.store(OUTSIDE, SeqCst);
    }
    WAITING.fetch_sub(1, SeqCst);
}

/// The process's threads. `read_dir` would call `malloc`, whose lock a waiting thread may have.
fn threads() -> Option<List<i32>> {
    let (mut ids, mut entries) = (List::default(), [0u8; 2048]);
    // SAFETY: the name is a C string, the buffer has that length, and the descriptor is new.
    unsafe {
        let flags = (libc::O_DIRECTORY | libc::O_CLOEXEC) as usize;
        let folder = usize::try_from(own_call(
            libc::SYS_open,
            [c"/proc/self/task".as_ptr() as usize, flags],
        ))
        .ok()?;
        while let len @ 1.. =
            own_call(libc::SYS_getdents64, [folder, entries.as_mut_ptr() as usize, entries.len()])
        {
            let mut rest = &entries[..len as usize];
            while let [_, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, low, high, _, name @ ..] =
                rest
            {
                let name = std::ffi::CStr::from_bytes_until_nul(name)
                    .ok()
                    .and_then(|name| name.to_str().ok());
                ids.extend(name.and_then(|name| name.parse::<i32>().ok()));
                rest = &rest[usize::from(u16::from_le_bytes([*low, *high]))..];
            }
        }
        own_call(libc::SYS_close, [folder]);
    }
    Some(ids)
}

/// Returns once the thread waits in its handler or has ended, or false if it does neither.
fn stop_thread(id: i32) -> bool {
    // SAFETY: the call takes only numbers.
    let send = |signal: i32| unsafe {
        own_call(libc::SYS_tgkill, [std::process::id() as usize, id as usize, signal as usize])
    };
    let start = Instant::now();
    ARRIVED.store(0, SeqCst);
    EXPECTED.store(id, SeqCst);
    send(SIGNAL);
    while ARRIVED.load(SeqCst) != id && send(0) == 0 {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_micros(50));
    }
    true
}

/// Runs `start` while every other thread waits, and then has them join if it succeeded. `None` if one of
/// them cannot be reached.
pub fn with_others<T, E>(start: impl FnOnce() -> Result<T, E>) -> Option<Result<T, E>> {
    // SAFETY: the call has no arguments.
    let mut seen: List<i32> =
        [unsafe { own_call(libc::SYS_gettid, []) } as i32].into_iter().collect();
    let Some(mut all) = threads().filter(|all| all.len() > 1) else {
        return (threads().is_some() || is_single_threaded()).then(start);
    };
    VERDICT.store(WAIT, SeqCst);
    LIBCS_HANDLER.store(swap_real(SIGNAL, None).ok()?.handler, SeqCst);
    let before =
        swap_real(SIGNAL, Some(&Action::own(at!(on_signal), libc::SA_RESTART as u64))).ok()?;
    let reached = loop {
        let Some(&id) = all.iter().find(|id| !seen.contains(id)) else { break true };
        seen.push(id);
        if !stop_thread(id) {
            break false;
        }
        all = threads().unwrap_or_default();
    };
    if !reached {
        // Ignoring it drops the one that is still pending.
        let _ = swap_real(SIGNAL, Some(&Action { handler: libc::SIG_IGN, ..Action::default() }));
    }
    let _ = swap_real(SIGNAL, Some(&before));
    let outcome = reached.then(start);
    VERDICT.store(if matches!(outcome, Some(Ok(_))) { JOIN } else { GO_BACK }, SeqCst);
    futex::wake_all(&VERDICT);
    while WAITING.load(SeqCst) > 0 {
        std::thread::sleep(Duration::from_micros(50));
    }
    outcome
}

/// Without `/proc`, the kernel can still be asked: only a lone thread may leave its group.
fn is_single_threaded() -> bool {
    // SAFETY: for a lone thread the call does nothing.
    unsafe { own_call(libc::SYS_unshare, [libc::CLONE_THREAD as usize]) == 0 }
}
