//! The one handler for all signals: a trapped call, a page fault, a kick, or a signal for the program.
//!
//! The kernel always puts its frame on the gate's stack, as it could not write to an absent page. For a
//! handler of the program's the frame is copied to where the kernel would have put it. It shows the
//! program at the instruction that makes its call, or just after, and never inside the gate.

use std::sync::atomic::Ordering::SeqCst;

use libc::*;
use nix::errno::Errno;

#[cfg(dispatch)]
use super::probe;
use super::set::{RESERVED_MASK, bit};
use super::state::Deferred;
use super::{fault, pending, trap};
use crate::gate::arch::{
    self, AUDIT_ARCH, AltStack, HandlerFrame, Patching, Position, SMALLEST_PAGE, SigAction,
    SigInfo, Sysno, UContext, own_call,
};
use crate::gate::generated;
use crate::gate::kernel::{failure, process_id, requeue, swap_action, swap_mask};
use crate::gate::kicks::answer_kick;
use crate::gate::process::process;
use crate::gate::robust;
use crate::gate::task::Task;
use crate::gate::{listener, safepoint};

/// The codes of SIGSYS.
const BY_SECCOMP: i32 = 1;
const BY_DISPATCH: i32 = 2;

pub extern "C" fn on_signal(signal: i32, info: &mut SigInfo, context: &mut UContext) {
    let patcher = &process().patcher;
    let Some(task) = process().tasks.with_signal_stack(&context.stack) else {
        return on_pagers_thread(info, context);
    };
    let position = context.position(patcher);
    let mut inside = task.cpu.set_inside(true) || matches!(position, Position::Cancellable(_));
    // If so, the slow path will see to what is pending, or the trap on the way out.
    let can_wait = inside || position == Position::Spilled;
    let is_fault = [SIGSEGV, SIGBUS].contains(&signal) && info.code() > 0;
    let is_kick =
        signal == SIGBUS && (safepoint::is_kick(info, task) | listener::note_sigbus(task, info));
    // SAFETY: the task is this thread's.
    let enter_gate =
        |context: &mut UContext| unsafe { context.enter_gate(&task.cpu, patcher, patching()) };
    match (signal, info.code()) {
        (SIGSEGV, _) if trap::is_call(info, context) => match position {
            Position::Leaving => do_pending_work(task, context),
            _ if inside => trap::make_own_call(context),
            _ => {
                context.step_over_trap(patcher);
                inside = enter_gate(context);
            }
        },
        (SIGSYS, BY_SECCOMP) if info.filters_data() == generated::MARK => {
            inside = enter_gate(context)
        }
        #[cfg(dispatch)]
        (SIGSYS, BY_DISPATCH) if position == Position::Leaving => {
            context.restore_result(&task.cpu);
            do_pending_work(task, context);
        }
        (SIGSYS, BY_DISPATCH) if info.audit_arch() != AUDIT_ARCH => {
            context.set_result(failure(Errno::ENOSYS));
        }
        #[cfg(dispatch)]
        (SIGSYS, BY_DISPATCH) if probe::is_its_call(context) => {
            probe::begin_step(task, context);
            inside = true;
        }
        #[cfg(dispatch)]
        (SIGTRAP, TRAP_TRACE) if probe::end_step(task, context) => {
            inside = false;
            if task.cpu.has_work_pending() {
                do_pending_work(task, context);
            }
        }
        (SIGSYS, BY_DISPATCH) => inside = enter_gate(context),
        _ if is_fault && context.skip_probe(patcher) => {}
        _ if is_fault && fault::serve(task, info, context, can_wait) => {
            if !can_wait {
                robust::after_fault(task);
                // A call's look at the stack may have started the pager, and so changed its route.
                if task.cpu.has_work_pending() || position == Position::BeforeCall {
                    do_pending_work(task, context);
                }
            }
        }
        #[cfg(dispatch)]
        _ if is_fault && context.skip_look_at_stack() => {}
        _ if is_fault => match position {
            Position::Touching(recovery) => context.jump_to(recovery),
            _ if can_wait => die_by(info),
            _ => force(task, info, context),
        },
        // The program's filter has trapped a call of the gate's own.
        (SIGSYS, BY_SECCOMP) if can_wait && position != Position::AfterSlowCall => {
            context.set_result(failure(Errno::ENOSYS));
        }
        _ => {
            record(task, info, context, is_kick);
            match position {
                Position::Cancellable(cancelled) => context.jump_to(cancelled),
                _ if can_wait => {}
                // It may have cut the call short, which the program must not see.
                #[cfg(dispatch)]
                Position::AfterDirectCall if task.has_spurious_interrupt() => {
                    context.enter_slow_path();
                }
                _ => do_pending_work(task, context),
            }
        }
    }
    task.cpu.set_inside(inside);
}

/// Such a thread blocks every signal, unless its calls trap.
fn on_pagers_thread(info: &SigInfo, context: &mut UContext) {
    if trap::is_call(info, context) {
        trap::make_own_call(context);
    } else if info.code() > 0 {
        die_by(info);
    } else {
        // It was sent to the process.
        let pass_on = |task: &Task| {
            let words = [process_id(), task.id.load(SeqCst), info.signal()].map(|it| it as usize);
            // SAFETY: the call takes only numbers.
            unsafe { own_call(Sysno::tgkill, words) == 0 }
        };
        process().tasks.live().any(pass_on);
    }
}

fn patching() -> Patching {
    match process().tasks.threads.load(SeqCst) {
        // It takes calls that a filter may not allow.
        _ if process().filters.any() => Patching::Forbidden,
        1 => Patching::WithOneThread,
        _ => Patching::WithThreads,
    }
}

/// Keeps a signal that came at no particular instruction, until it can be seen to.
fn record(task: &Task, info: &mut SigInfo, context: &mut UContext, is_kick: bool) {
    if is_kick {
        task.kicked.store(true, SeqCst);
        pending::claim(task);
    } else if pending::pass_stand_in_on(info, context) {
        task.kicked.store(true, SeqCst);
    } else {
        if (info.signal(), info.code()) == (SIGSYS, BY_SECCOMP) {
            info.set_address(task.cpu.return_address());
            task.signals.change_blocked(SIG_UNBLOCK, bit(SIGSYS));
        }
        if !pending::add(task, info) {
            // There is room for one, so the kernel keeps the others.
            let mask = std::mem::replace(&mut context.mask, !RESERVED_MASK);
            task.signals.deferred.set(Some(Deferred { info: *info, mask }));
        }
    }
    task.cpu.set_work_pending(true);
}

/// Sees to a kick, and delivers the first signal that waits. The thread was not inside the gate.
fn do_pending_work(task: &Task, context: &mut UContext) {
    context.leave_gate(&task.cpu, &process().patcher);
    answer_kick(task);
    let call_mask = task.signals.call_mask.take();
    let deferred = task.signals.deferred.take().map(|Deferred { info, mask }| {
        context.mask = mask & !RESERVED_MASK;
        info
    });
    let mask = call_mask.unwrap_or(context.mask | task.signals.blocked());
    let is_borrowed = |signal: i32| process().actions.lock(task.actions.get()).is_borrowed(signal);
    for info in deferred.into_iter().chain(std::iter::from_fn(|| pending::take(task, !mask))) {
        let action = take_action(task, info.signal());
        match action.handler {
            // The gate borrows only signals whose default is to end the process.
            SIG_DFL if RESERVED_MASK & bit(info.signal()) != 0 || is_borrowed(info.signal()) => {
                die_by(&info);
            }
            // Its action has changed since it came.
            SIG_DFL => requeue(&info),
            SIG_IGN => {}
            _ => deliver(task, &info, context, action, mask),
        }
    }
    task.update_work_pending();
}

/// A fault of the program's own can be neither blocked nor ignored.
fn force(task: &Task, info: &SigInfo, context: &UContext) {
    let (action, blocked) = (take_action(task, info.signal()), task.signals.blocked());
    if action.is_handler() && blocked & bit(info.signal()) == 0 {
        deliver(task, info, context, action, context.mask | blocked);
    }
    die_by(info);
}

/// Has a signal end the process, as soon as it is not blocked.
fn die_by(info: &SigInfo) {
    let _ = swap_action(info.signal(), Some(&SigAction::DEFAULT));
    requeue(info);
}

/// Raises SIGSEGV over a frame that the program has returned from, and that cannot be used.
pub fn raise_for_bad_frame(task: &Task) {
    let is_handled = process().actions.lock(task.actions.get()).get(SIGSEGV).is_handler();
    if !is_handled || task.signals.blocked() & bit(SIGSEGV) != 0 {
        die_of_bad_frame();
    }
    task.signals.add_pending(&SigInfo::new(SIGSEGV, SI_KERNEL));
    task.update_work_pending();
}

fn die_of_bad_frame() -> ! {
    loop {
        die_by(&SigInfo::new(SIGSEGV, SI_KERNEL));
        swap_mask(!bit(SIGSEGV));
    }
}

fn take_action(task: &Task, signal: i32) -> SigAction {
    process().actions.lock(task.actions.get()).take(signal)
}

/// Enters a handler of the program's, as the kernel would. `mask` is the one that it adds to.
fn deliver(task: &Task, info: &SigInfo, context: &UContext, action: SigAction, mask: u64) -> ! {
    let (signals, stack_pointer) = (&task.signals, context.stack_pointer());
    let (stack, blocked) = (signals.alt_stack.get(), signals.blocked());
    let switches = action.has(SA_ONSTACK) && stack.len > 0 && !stack.is_in_use(stack_pointer);
    let here = &raw const stack as usize;
    let top = match switches {
        true => stack.start.wrapping_add(stack.len),
        false if task.signal_stack().contains(here) => context.free_stack(),
        // A thread that a filter kept from getting the gate's stack has this very handler there.
        false => here - SMALLEST_PAGE,
    };
    let frame = HandlerFrame::below(top, context);
    let saved = (
        context.mask | blocked,
        if stack.len == 0 { stack.reported(stack_pointer) } else { stack },
    );
    if stack.disarms() {
        signals.alt_stack.set(AltStack::default());
    }
    let mask = mask | action.mask | if action.has(SA_NODEFER) { 0 } else { bit(info.signal()) };
    signals.set_blocked(mask);
    task.update_work_pending();
    // From here on the stack's pages can be brought in.
    swap_mask(mask & !RESERVED_MASK);
    let restorer = HandlerFrame::restorer_for(&action, !process().settings().is_loaded);
    let overflows = (switches || stack.is_in_use(stack_pointer)) && !stack.contains(frame.start());
    // SAFETY: the kernel would have written there. Nothing on this stack is needed again, and the kernel
    // has reset the vector registers.
    unsafe {
        if !overflows
            && frame.push(context, saved, info, &SigAction { restorer, ..action }, &task.cpu)
        {
            arch::leave(&task.cpu)
        }
    }
    // As the kernel does, it drops the signal and raises SIGSEGV, whose handler may have a stack of its own.
    swap_mask(u64::MAX);
    signals.deferred.take().inspect(|deferred| requeue(&deferred.info));
    signals.alt_stack.set(stack);
    signals.set_blocked(blocked);
    if info.signal() != SIGSEGV {
        force(task, &SigInfo::new(SIGSEGV, SI_KERNEL), context);
    }
    die_of_bad_frame()
}
