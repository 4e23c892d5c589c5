//! Puts threads behind the gate. Only a thread can do that for itself.

use std::sync::atomic::Ordering::SeqCst;

use super::arch::{self, AltStack, SigInfo, UContext};
use super::kernel;
use super::process::process;
use super::signals::actions::own_action;
use super::signals::set::RESERVED_MASK;
use super::task::Task;

/// Makes a record the running thread's, and has its calls come to the gate whenever it is outside.
///
/// # Safety
///
/// The record must be no other thread's, and every signal must be blocked.
pub unsafe fn attach(task: &'static Task) -> nix::Result<()> {
    let (stack, lack_a_stack) = (task.signal_stack(), &process().tasks.lack_a_stack);
    if process().filters.kill_attaching() {
        // Its heap is not paged, so it can do without.
        lack_a_stack.store(true, SeqCst);
        return Ok(());
    }
    task.id.store(kernel::thread_id(), SeqCst);
    task.can_listen.store(!task.is_vm_sharer.get(), SeqCst);
    // SAFETY: as required, and the stack lasts for ever.
    unsafe {
        kernel::set_signal_stack(&stack).inspect_err(|_| lack_a_stack.store(true, SeqCst))?;
        if process().rewriter.is_on() { Ok(()) } else { arch::enable_dispatch(&task.cpu) }
    }
}

/// Gives a thread that was there before the gate a record, and leaves it inside. `stack` is its alternate
/// stack, and `mask` the mask that it has asked for. Every signal must be blocked.
pub fn adopt_this_thread(stack: AltStack, mask: u64) -> nix::Result<&'static Task> {
    let task = process().tasks.create()?;
    task.signals.alt_stack.set(stack);
    task.signals.set_blocked(mask);
    // SAFETY: the record is new.
    unsafe {
        attach(task).inspect_err(|_| task.free())?;
        task.cpu.claim_register();
    }
    process().tasks.threads.fetch_add(1, SeqCst);
    Ok(task)
}

type Handler = extern "C" fn(i32, &SigInfo, &mut UContext);

extern "C" fn on_rendezvous(signal: i32, info: &SigInfo, context: &mut UContext) {
    let join = || {
        if let Ok(task) = adopt_this_thread(context.stack, context.mask) {
            (context.stack, context.mask) = (task.signal_stack(), context.mask & !RESERVED_MASK);
            task.cpu.set_inside(false);
        }
    };
    let rendezvous = &process().rendezvous;
    if !rendezvous.arrive(join)
        && let handler = rendezvous.libc_handler.load(SeqCst)
        && handler > libc::SIG_IGN
    {
        // SAFETY: it was installed for this signal.
        let handler = unsafe { std::mem::transmute::<usize, Handler>(handler) };
        handler(signal, info, context);
    }
}

/// Runs `start` while every other thread waits, and then adopts them if it succeeded. `None` if one of
/// them cannot be reached.
pub fn adopt_others_after<T, E>(start: impl FnOnce() -> Result<T, E>) -> Option<Result<T, E>> {
    let handler = own_action(on_rendezvous as Handler as usize, libc::SA_RESTART as u64);
    process().rendezvous.gather(&handler, start)
}
