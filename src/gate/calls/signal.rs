//! The calls that set masks, actions and stacks for signals. The program sees what it has asked for.

use std::ptr::{from_ref, null};
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::arguments;
use super::call::Call;
use super::structs::sigset;
use crate::gate::arch::{self, AltStack, RESTART, SigAction, UContext};
use crate::gate::kernel::{SIGSET_BYTES, failure, raw, requeue, swap_mask};
use crate::gate::process::process;
use crate::gate::signals::delivery::raise_for_bad_frame;
use crate::gate::signals::pending;
use crate::gate::signals::set::{RESERVED_MASK, bit};
use crate::gate::task::Task;
use crate::gate::uaccess;

fn set_alt_stack(task: &Task, new: AltStack) -> nix::Result<()> {
    let stack = &task.signals.alt_stack;
    stack.get().replaced_by(new, task.cpu.stack_pointer()).map(|new| stack.set(new))
}

/// The result of a call that has succeeded, and reports what there was before.
fn report<T: Copy>(at: usize, before: nix::Result<T>) -> isize {
    raw(before.and_then(|before| uaccess::write_optional(at, &before)).map(|()| 0))
}

pub fn sigaltstack(call: Call) -> isize {
    let (task, [new, old, ..]) = (call.task, call.arguments);
    let before = task.signals.alt_stack.get().reported(task.cpu.stack_pointer());
    let set = |new: Option<AltStack>| new.map_or(Ok(()), |new| set_alt_stack(task, new));
    report(old, uaccess::read_optional(new).and_then(set).map(|()| before))
}

pub fn sigaction(call: Call) -> isize {
    let (task, [signal, new, old, size, ..]) = (call.task, call.arguments);
    if size != SIGSET_BYTES {
        return failure(Errno::EINVAL);
    }
    let swap = |new: Option<SigAction>| {
        let before = process().actions.lock(task.actions.get()).swap(signal as i32, new)?;
        if new.is_some_and(|new| new.handler == libc::SIG_IGN) {
            while pending::take(task, bit(signal as i32)).is_some() {}
        }
        Ok(before)
    };
    report(old, uaccess::read_optional(new).and_then(swap))
}

pub fn sigprocmask(call: Call) -> isize {
    let (task, [how, new, old, ..]) = (call.task, call.arguments);
    let Ok(new) = uaccess::read_optional::<sigset>(new) else { return call.make() };
    let (real, blocked, mut before) =
        (new.map(|it| it & !RESERVED_MASK), task.signals.blocked(), 0);
    let real_address = real.as_ref().map_or(null(), from_ref);
    let result = call.pointing(1, real_address).pointing::<sigset>(2, &raw mut before).make();
    if result != 0 {
        return result;
    }
    if let Some(new) = new {
        task.signals.change_blocked(how as i32, new);
        pending::claim(task);
        task.update_work_pending();
    }
    report(old, Ok(before | blocked))
}

pub fn sigpending(call: Call) -> isize {
    let ([at, size, ..], mut set) = (call.arguments, 0);
    if size != SIGSET_BYTES {
        return arguments::make(call);
    }
    match call.pointing::<sigset>(0, &raw mut set).make() {
        0 => raw(uaccess::write(at, &(set & !pending::stand_in_mask() | pending::all(call.task)))
            .map(|()| 0)),
        other => other,
    }
}

/// The kernel must not take a kick for the program.
pub fn sigtimedwait(call: Call) -> isize {
    let [set, info_at, ..] = call.arguments;
    let Ok(set) = uaccess::read::<sigset>(set) else { return call.make() };
    let take = || {
        let info = pending::take(call.task, set)?;
        call.task.update_work_pending();
        Some(raw(uaccess::write_optional(info_at, &info).map(|()| info.signal() as usize)))
    };
    let real = set & !RESERVED_MASK & !pending::stand_in_mask();
    call.task.signals.awaited.store(set, SeqCst);
    let result = take().unwrap_or_else(|| {
        let result = arguments::make(call.pointing(0, &real));
        let was_interrupted = result == RESTART || result == failure(Errno::EINTR);
        was_interrupted.then(take).flatten().unwrap_or(result)
    });
    call.task.signals.awaited.store(0, SeqCst);
    result
}

/// The same goes for `signalfd`.
pub fn signalfd(call: Call) -> isize {
    match uaccess::read::<sigset>(call.arguments[1]) {
        Ok(set) => call.pointing(1, &pending::watch(call.task, set)).make(),
        Err(_) => call.make(),
    }
}

/// After a `read` of so many bytes, which may have been from a `signalfd`.
#[inline]
pub fn after_read(task: &Task, at: usize, len: usize) {
    const SIZE: usize = size_of::<libc::signalfd_siginfo>();
    if pending::stand_in_mask() != 0 && len.is_multiple_of(SIZE) {
        for at in (at..at + len).step_by(SIZE) {
            let record = uaccess::read(at).ok().and_then(|read| pending::in_place_of(task, read));
            record.inspect(|record| _ = uaccess::write(at, record));
        }
    }
}

/// It returns only if a signal must be delivered first. The kernel could not read a frame that is paged
/// out, and must not be given the program's mask or stack, so it gets a copy.
pub fn sigreturn(call: Call) -> isize {
    let (task, signals) = (call.task, &call.task.signals);
    // SAFETY: nothing else uses the scratch space.
    let Ok(context) = (unsafe { UContext::copy_for_return(&task.cpu, task.scratch()) }) else {
        raise_for_bad_frame(task);
        return 0;
    };
    let (blocked, stack) = (signals.blocked(), signals.alt_stack.get());
    let _ = set_alt_stack(task, context.stack);
    signals.set_blocked(context.mask);
    // One that this unblocks comes again as a real signal, once the return is complete.
    if signals.deferred.get().is_none()
        && let Some(info) = pending::take(task, !context.mask)
    {
        swap_mask(u64::MAX);
        requeue(&info);
    }
    (context.mask, context.stack) = (context.mask & !RESERVED_MASK, task.signal_stack());
    // SAFETY: the frame is the program's own, but for what the gate must keep.
    unsafe { arch::sigreturn(from_ref(context) as usize, &task.cpu) };
    signals.set_blocked(blocked);
    signals.alt_stack.set(stack);
    RESTART
}

/// Runs `work` with every signal blocked, unless work is pending. It is given the mask before.
pub fn with_all_blocked(task: &Task, work: impl FnOnce(u64) -> isize) -> isize {
    let mask = swap_mask(u64::MAX);
    let result = if task.cpu.has_work_pending() { RESTART } else { work(mask) };
    swap_mask(mask);
    result
}
