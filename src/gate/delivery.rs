//! The one handler for all signals: a trapped call, a page fault, a kick, or a signal for the program.
//!
//! The kernel always puts its frame on the gate's stack, as it could not write to an absent page. For a
//! handler of the program's the frame is copied to where the kernel would have put it. It shows the
//! program at its own `syscall` instruction, or just after, and never inside the gate.

use std::mem::offset_of;
use std::sync::atomic::Ordering::SeqCst;

use libc::*;

use super::access::{self, PAGE};
use super::actions::{Action, Actions, swap_real};
use super::entry::{self, Position, at};
use super::signals::{Context, Frame, SS_AUTODISARM, die_of_bad_frame, send_again, take_waiting};
use super::task::{AltStack, INSIDE, Info, OUTSIDE, RESERVED, RESERVED_MASK, Registers, Task, bit};
use super::{heap, patch, world};
use crate::runtime::driver::Verdict;
use crate::runtime::inline;
use crate::runtime::on_demand::OnDemand;
use crate::sys::paged_map::may_be_paged;
use crate::sys::{context, signal::PAGING_CODE};

const SYS_SECCOMP: i32 = 1;
const SYS_USER_DISPATCH: i32 = 2;
const AUDIT_ARCH_X86_64: u64 = 0xc000_003e;
/// Bits of a page fault's error code.
const FAULT_WRITE: usize = 2;
const FAULT_FETCH: usize = 16;
const SYSCALL_BYTES: usize = 2;
const RED_ZONE: usize = 128;
/// The direction, trap and resume flags, which a handler starts without.
const CLEARED_FLAGS: usize = 0x1_0500;

pub extern "C" fn on_signal(signal: i32, info: &mut Info, context: &mut Context) {
    let (task, position) = (Task::current(), entry::position(context.get(REG_RIP)));
    let inside =
        task.selector.swap(INSIDE, SeqCst) == INSIDE || matches!(position, Position::GivesWayTo(_));
    let is_fault = [SIGSEGV, SIGBUS].contains(&signal) && info.code() > 0;
    match (signal, info.code()) {
        (SIGSYS, SYS_USER_DISPATCH) if position == Position::Leaving => {
            context.set(REG_RAX, task.registers.get().rax);
            step_outside(task, context, position);
            attend(task, context);
        }
        (SIGSYS, SYS_USER_DISPATCH) => on_call(info, context),
        _ if is_fault && serve_fault(task, info, context) => {}
        _ if is_fault => match position {
            Position::Touching(recovery) => context.set(REG_RIP, recovery),
            _ if inside => end_by(info),
            _ => force(task, info, context),
        },
        // The program's filter has trapped a call of the gate's own.
        (SIGSYS, SYS_SECCOMP) if inside && position != Position::AfterSlowCall => {
            context.set(REG_RAX, -ENOSYS as usize);
        }
        _ => {
            note(task, info, context);
            match position {
                Position::GivesWayTo(elsewhere) => context.set(REG_RIP, elsewhere),
                _ if inside => {}
                // It may have cut the call short, which the program must not see.
                Position::AfterDirectCall if task.was_disturbed_in_vain() => {
                    context.set(REG_RIP, at!(entry::again))
                }
                _ => {
                    step_outside(task, context, position);
                    attend(task, context);
                }
            }
        }
    }
    task.selector.store(if inside { INSIDE } else { OUTSIDE }, SeqCst);
}

/// Sends a trapped call to the gate's entry.
fn on_call(info: &Info, context: &mut Context) {
    let resume = context.get(REG_RIP);
    if info.0[3] >> 32 != AUDIT_ARCH_X86_64 {
        return context.set(REG_RAX, -ENOSYS as usize);
    }
    patch::on_trap(resume - SYSCALL_BYTES, context.get(REG_RAX));
    context.set(REG_R11, resume);
    context.set(REG_RIP, at!(entry::enter));
}

/// Returns whether the fault was a pager's.
fn serve_fault(task: &Task, info: &Info, context: &Context) -> bool {
    let (signal, address, error) = (info.signal(), info.0[2] as usize, context.get(REG_ERR));
    let write = error & FAULT_WRITE != 0;
    let fetches = signal == SIGSEGV && error & FAULT_FETCH != 0;
    if info.code() != PAGING_CODE {
        return false;
    }
    if inline::pager_of(address).is_some() {
        return !fetches && context::run(|| inline::on_signal(signal, address, write));
    }
    let possible = |pager: &&OnDemand| signal == SIGBUS || pager.shared.takes_sigsegv;
    let Some(pager) = heap::pager().filter(possible).filter(|_| may_be_paged(address, 1)) else {
        return false;
    };
    let remaps = pager.shared.remaps.load(SeqCst) as usize;
    let thread = task.id.load(SeqCst) as u32;
    let verdict = inline::handle(&pager.shared, (address, write), thread, |fault, stall| {
        context::run(|| {
            if fetches && !pager.shared.allows_execution(address) {
                return Verdict::Foreign;
            }
            pager.serve(fault, stall)
        })
    });
    match verdict {
        Verdict::Retry | Verdict::Sleep(_) => {}
        // The mapping may have changed since the fault. It is the program's only if it comes again.
        Verdict::Foreign => {
            let this = [signal as usize, address, context.get(REG_RIP), remaps];
            return task.last_foreign.replace(this) != this;
        }
    }
    true
}

/// Keeps a signal that came at no particular instruction, until it can be seen to.
fn note(task: &Task, info: &mut Info, context: &mut Context) {
    if let Some(from_supervisor) = world::kick_in(info) {
        task.kicked.store(true, SeqCst);
        if from_supervisor {
            task.summoned.store(true, SeqCst);
            heap::acknowledge_kick();
        }
    } else if let Some(index) = RESERVED.iter().position(|signal| *signal == info.signal()) {
        if (info.signal(), info.code()) == (SIGSYS, SYS_SECCOMP) {
            info.0[2] = task.resume.get() as u64;
            task.blocked.set(task.blocked.get() & !bit(SIGSYS));
        }
        task.waiting[index].set(Some(task.waiting[index].get().unwrap_or(*info)));
    } else {
        // There is room for one, so the kernel keeps the others.
        task.deferred.set(Some((*info, std::mem::replace(&mut context.mask, !RESERVED_MASK))));
    }
    task.attention.store(1, SeqCst);
}

/// Makes a context that is on its way into the gate, or out, the program's own.
fn step_outside(task: &Task, context: &mut Context, position: Position) {
    let rip = match position {
        Position::Entering => context.get(REG_R11) - SYSCALL_BYTES,
        Position::BeforeCall => task.resume.get() - SYSCALL_BYTES,
        Position::AfterDirectCall | Position::Leaving => task.resume.get(),
        _ => patch::site_of(context.get(REG_RIP)).unwrap_or(context.get(REG_RIP)),
    };
    context.set(REG_RIP, rip);
}

/// Sees to a kick, and delivers the first signal that waits. The context is the program's.
fn attend(task: &Task, context: &mut Context) {
    heap::answer_kick(task);
    let call_mask = task.call_mask.take();
    let deferred = task.deferred.take().map(|(info, mask)| {
        context.mask = mask & !RESERVED_MASK;
        info
    });
    let mask = call_mask.unwrap_or(context.mask | task.blocked.get());
    for info in deferred.into_iter().chain(std::iter::from_fn(|| take_waiting(task, !mask))) {
        let action = take_action(task, info.signal());
        match action.handler {
            SIG_DFL if RESERVED_MASK & bit(info.signal()) != 0 => end_by(&info),
            // Its action has changed since it came.
            SIG_DFL => send_again(&info),
            SIG_IGN => {}
            _ => deliver(task, &info, context, action, mask),
        }
    }
    task.update_attention();
}

/// A fault of the program's own can be neither blocked nor ignored.
fn force(task: &Task, info: &Info, context: &Context) {
    let action = take_action(task, info.signal());
    if action.is_handler() && task.blocked.get() & bit(info.signal()) == 0 {
        deliver(task, info, context, action, context.mask | task.blocked.get());
    }
    end_by(info);
}

/// Has a reserved signal end the process, as soon as this handler returns.
fn end_by(info: &Info) {
    let _ = swap_real(info.signal(), Some(&Action::default()));
    send_again(info);
}

fn take_action(task: &Task, signal: i32) -> Action {
    let actions = Actions::of(task);
    let action = actions.get(signal);
    if action.is_handler() && action.has(SA_RESETHAND) {
        let _ = actions.swap(signal, Some(Action { handler: SIG_DFL, ..action }));
    }
    action
}

/// Enters a handler of the program's, as the kernel would. `mask` is the one that it adds to.
fn deliver(task: &Task, info: &Info, context: &Context, action: Action, mask: u64) -> ! {
    let (rsp, stack) = (context.get(REG_RSP), task.alt_stack.get());
    let switches = action.has(SA_ONSTACK) && stack.len > 0 && !stack.is_in_use(rsp);
    let top =
        if switches { stack.start.wrapping_add(stack.len) } else { rsp.wrapping_sub(RED_ZONE) };
    // A thread that a filter kept from getting the gate's stack has this very handler there.
    let here = &raw const top as usize;
    let top = if switches || task.signal_stack().contains(here) { top } else { here - PAGE };
    // SAFETY: the kernel has just written them.
    let len = context.vector_bytes(|at| Some(unsafe { (at as *const [u32; 2]).read() }));
    let vectors = top.wrapping_sub(len) & !63;
    let start = (vectors.wrapping_sub(size_of::<Frame>()) & !15).wrapping_sub(8);
    let mut frame = Frame { restorer: action.restorer, context: *context, info: *info };
    frame.context.mask |= task.blocked.get();
    frame.context.stack = if stack.len == 0 { stack.shown(rsp) } else { stack };
    frame.context.vectors = if len == 0 { 0 } else { vectors };
    if stack.flags & SS_AUTODISARM != 0 {
        task.alt_stack.set(AltStack::default());
    }
    let mask = mask | action.mask | if action.has(SA_NODEFER) { 0 } else { bit(info.signal()) };
    task.blocked.set(mask & RESERVED_MASK);
    task.update_attention();
    // From here on the stack's pages can be brought in.
    entry::swap_mask(mask & !RESERVED_MASK);
    let overflows = (switches || stack.is_in_use(rsp)) && !stack.contains(start);
    // SAFETY: the kernel would have written there.
    let copy_vectors = || unsafe { access::copy_some(vectors, context.vectors, len) };
    if overflows || access::write(start, &frame).is_err() || copy_vectors() < len {
        die_of_bad_frame();
    }
    let [info_at, context_at] =
        [offset_of!(Frame, info), offset_of!(Frame, context)].map(|offset| start + offset);
    let [r10, r8, r9] = [REG_R10, REG_R8, REG_R9].map(|register| context.get(register));
    task.registers.set(Registers {
        rax: 0,
        arguments: [info.signal() as usize, info_at, context_at, r10, r8, r9],
        preserved: [REG_RBX, REG_RBP, REG_R12, REG_R13, REG_R14, REG_R15]
            .map(|register| context.get(register)),
        rsp: start,
        flags: context.get(REG_EFL) & !CLEARED_FLAGS,
    });
    task.resume.set(action.handler);
    // SAFETY: nothing on this stack is needed again. The kernel has reset the vector registers.
    unsafe { entry::leave() }
}
