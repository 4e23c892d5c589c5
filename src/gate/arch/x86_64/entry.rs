//! The ways into the gate and out of it, in assembly. The kernel lets system calls in this code through.
//!
//! A call comes to `enter` from a patched site or from the handler of its trap, with its return address in
//! R11. If its route is direct, it is made at once, with nothing written to the stack and no flag changed. Otherwise the
//! registers are saved, and the slow path runs on the thread's call stack. If work is pending when that
//! ends, a call from just outside this code traps, so that the signal handler can see to it.
//! While the program uses GS, the handler sends every call to `save` instead, with the record in R11.
//!
//! A signal can arrive at any instruction. [`Position`] says what each one means to its handler.

use std::mem::offset_of;
use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::Release,
};

use super::thread::{Registers, STATE_BYTES, ThreadState};
use crate::gate::arch::abi::PR_SET_SYSCALL_USER_DISPATCH;
use crate::gate::arch::labels::{
    INSIDE, OUTSIDE, Position, RED_ZONE, RESTART, Route, at, enter, interruptible, labels, left,
    position_in_call,
};
use crate::gate::arch::numbers::Sysno;
use crate::sys::{guarded, vm};

/// SSE, AVX and AVX-512: the registers that compiled code may change.
const VECTOR_PARTS: u32 = 0xe6;

/// What the assembly finds by its address.
#[repr(C)]
struct Entry {
    /// An `extern "C" fn(&ThreadState)`.
    slow_path: AtomicUsize,
    /// Whether dispatch is on, so that a call is a way to trap.
    has_dispatch: AtomicBool,
    /// The address of a word that is 1 or 0.
    is_sharing: AtomicUsize,
    /// Each call's route, by the low 16 bits of its number.
    routes: [AtomicU8; 1 << 16],
}

static ENTRY: Entry = Entry {
    slow_path: AtomicUsize::new(0),
    has_dispatch: AtomicBool::new(false),
    is_sharing: AtomicUsize::new(0),
    routes: [const { AtomicU8::new(0) }; 1 << 16],
};

pub fn set_route(number: usize, route: Route) {
    ENTRY.routes[number].store(route as u8, Release);
}

/// Call it before any route is [`Route::UnlessSharing`].
pub fn set_sharing_flag(flag: &'static AtomicU64) {
    ENTRY.is_sharing.store(flag.as_ptr() as usize, Release);
}

/// It is called with the thread's saved registers, and leaves in them what the program is to see.
pub fn set_slow_path(slow_path: extern "C" fn(&'static ThreadState)) {
    ENTRY.slow_path.store(slow_path as usize, Relaxed);
}

std::arch::global_asm!(
    r#"
    .pushsection .text.pagecap_gate, "ax", @progbits
    .macro pagecap_label name
        .globl pagecap_gate_\name
        .hidden pagecap_gate_\name
        pagecap_gate_\name:
    .endm
    .macro pagecap_load_arguments
        mov rax, rdi
        mov rdi, [rsi]
        mov rdx, [rsi + 16]
        mov r10, [rsi + 24]
        mov r8, [rsi + 32]
        mov r9, [rsi + 40]
        mov rsi, [rsi + 8]
    .endm
    .p2align 6

    pagecap_label enter
        mov gs:[{resume}], r11
        mov gs:[{number}], rax
    pagecap_label entered
        movzx ecx, ax
        lea r11, [rip + {entry} + {routes}]
        movzx ecx, byte ptr [r11 + rcx]
        jrcxz pagecap_gate_slow
        lea ecx, [rcx - {direct}]
        jrcxz 6f
        lea ecx, [rcx - ({by_descriptor} - {direct})]
        jrcxz 8f
        mov rcx, [rip + {entry} + {is_sharing}]
        movzx ecx, byte ptr [rcx]
        jrcxz 8f
        jmp pagecap_gate_slow
    8:  movzx ecx, di
        lea r11, [rip + {guarded}]
        movzx ecx, byte ptr [r11 + rcx]
        jrcxz 6f
        jmp pagecap_gate_slow
    6:
    pagecap_label look
        movzx ecx, byte ptr [rsp - {red_zone}]
    pagecap_label looked
        syscall
    pagecap_label returned
        jmp qword ptr gs:[{resume}]
    pagecap_label again
        mov byte ptr gs:[{selector}], {inside}
        mov byte ptr gs:[{has_result}], 1
        jmp 2f
    pagecap_label slow
        mov byte ptr gs:[{selector}], {inside}
        mov byte ptr gs:[{has_result}], 0
    2:  mov r11, gs:[{this}]
    pagecap_label save
        mov [r11 + {rsp}], rsp
        mov rsp, r11
        pushfq
        pop qword ptr [rsp + {flags}]
        cld
        mov [rsp + {rax}], rax
        .set pagecap_at, {arguments}
        .irp register, rdi, rsi, rdx, r10, r8, r9, rbx, rbp, r12, r13, r14, r15
            mov [rsp + pagecap_at], \register
            .set pagecap_at, pagecap_at + 8
        .endr
        mov eax, {vector_parts}
        xor edx, edx
        xsave64 [rsp + {vectors}]
        mov rdi, rsp
        call qword ptr [rip + {entry} + {slow_path}]
    3:  mov eax, {vector_parts}
        xor edx, edx
        xrstor64 [rsp + {vectors}]
        mov rdi, rsp
    pagecap_label leave
        mov r11, rdi
        mov rax, [r11 + {rax}]
        .set pagecap_at, {arguments}
        .irp register, rdi, rsi, rdx, r10, r8, r9, rbx, rbp, r12, r13, r14, r15
            mov \register, [r11 + pagecap_at]
            .set pagecap_at, pagecap_at + 8
        .endr
        push qword ptr [r11 + {flags}]
        popfq
        mov rsp, [r11 + {rsp}]
        mov byte ptr [r11 + {selector}], {outside}
    pagecap_label left
        movzx ecx, byte ptr [r11 + {work_pending}]
        jrcxz 4f
        movzx ecx, byte ptr [rip + {entry} + {has_dispatch}]
        jrcxz 7f
        jmp pagecap_gate_trap
    7:  clts
    4:  jmp qword ptr [r11 + {resume}]

    pagecap_label interruptible
        mov r11, rdx
        pagecap_load_arguments
    pagecap_label interruptible_check
        cmp byte ptr [r11 + {work_pending}], 0
        jne pagecap_gate_interrupted
        syscall
    pagecap_label interruptible_done
        ret
    pagecap_label interrupted
        mov rax, {restart}
        ret

    pagecap_label sigreturn
        mov rdx, rsp
        mov rsp, rdi
    pagecap_label sigreturn_check
        cmp byte ptr [rsi + {work_pending}], 0
        jne pagecap_gate_sigreturn_abort
        mov byte ptr [rsi + {selector}], {outside}
        mov eax, {sys_sigreturn}
        syscall
    pagecap_label sigreturn_abort
        mov rsp, rdx
        ret

    pagecap_label restorer
        mov rax, {sys_sigreturn}
        syscall

    pagecap_label clone
        push r12
        push r13
        mov r12, rdx
        mov r13, rcx
        pagecap_load_arguments
        syscall
        test rax, rax
        jz 5f
        pop r13
        pop r12
        ret
    5:  mov rsp, r12
        mov rdi, r12
        call r13
        jmp 3b

    pagecap_label exit
        mov dword ptr [rdx], 0
        mov eax, edi
        mov edi, esi
        syscall

    pagecap_label uninterruptible
        pagecap_load_arguments
        syscall
        ret

    pagecap_label copy
        mov rcx, rdx
    pagecap_label copying
        rep movsb
    pagecap_label copied
        mov rax, rcx
        ret

    pagecap_label touch
        mov ecx, 1
    pagecap_label touching
        lock or byte ptr [rdi], 0
        xor eax, eax
        ret

    pagecap_label end
        ud2
    pagecap_label trap
        syscall
    pagecap_label trapped
        ud2
    pagecap_label last
    .purgem pagecap_label
    .purgem pagecap_load_arguments
    .popsection
    "#,
    selector = const offset_of!(ThreadState, selector),
    work_pending = const offset_of!(ThreadState, work_pending),
    has_result = const offset_of!(ThreadState, has_result),
    number = const offset_of!(ThreadState, number),
    resume = const offset_of!(ThreadState, resume),
    rax = const offset_of!(ThreadState, registers) + offset_of!(Registers, rax),
    arguments = const offset_of!(ThreadState, registers) + offset_of!(Registers, arguments),
    rsp = const offset_of!(ThreadState, registers) + offset_of!(Registers, rsp),
    flags = const offset_of!(ThreadState, registers) + offset_of!(Registers, flags),
    this = const offset_of!(ThreadState, this),
    vectors = const STATE_BYTES,
    vector_parts = const VECTOR_PARTS,
    inside = const INSIDE,
    outside = const OUTSIDE,
    restart = const RESTART,
    red_zone = const RED_ZONE,
    sys_sigreturn = const Sysno::rt_sigreturn as u16,
    has_dispatch = const offset_of!(Entry, has_dispatch),
    direct = const Route::Direct as u8,
    by_descriptor = const Route::ByDescriptor as u8,
    is_sharing = const offset_of!(Entry, is_sharing),
    entry = sym ENTRY,
    routes = const offset_of!(Entry, routes),
    slow_path = const offset_of!(Entry, slow_path),
    guarded = sym guarded::COUNTS,
);

labels! {
    fn entered();
    /// Reads the far end of the stack that is in use, so that it has grown before the kernel needs it.
    pub(super) fn look();
    pub(super) fn looked();
    fn returned();
    /// Takes a direct call that has been made to the slow path.
    pub(super) fn again();
    fn slow();
    pub(super) fn save();
    fn copying();
    fn copied();
    fn touching();
    fn end();
    fn trap();
    fn trapped();
}

pub(super) fn position(rip: usize) -> Position {
    let within = |start: usize, end: usize| (start..end).contains(&rip);
    if within(at!(enter), at!(entered)) {
        Position::Entering
    } else if within(at!(entered), at!(returned)) || rip == at!(slow) {
        Position::BeforeCall
    } else if rip == at!(returned) || rip == at!(again) {
        Position::AfterDirectCall
    } else if within(at!(left), at!(interruptible)) || rip == at!(trap) || rip == at!(trapped) {
        Position::Leaving
    } else if rip == at!(copying) || rip == at!(touching) {
        Position::Touching(at!(copied))
    } else {
        position_in_call(rip)
    }
}

/// Whether the kernel would send calls to the gate. It switches this thread's dispatch on, with every call
/// allowed, and off again: `kernel.syscall_user_dispatch=0` refuses only the first.
pub fn has_dispatch() -> bool {
    static ALLOW: u8 = INSIDE;
    let switch = |on: usize| {
        let words = [PR_SET_SYSCALL_USER_DISPATCH, on, 0, 0, on * (&raw const ALLOW as usize), 0];
        // SAFETY: the selector lasts for ever.
        unsafe { vm::call(Sysno::prctl as _, words) }
    };
    // A gate that is on already answers EBUSY.
    matches!(switch(1).and_then(|_| switch(0)), Ok(_) | Err(nix::Error::EBUSY))
}

/// Whether a `syscall` instruction traps, as it stands.
pub(super) fn is_dispatching() -> bool {
    ENTRY.has_dispatch.load(Relaxed)
}

/// Has the running thread's calls trap whenever it is outside the gate.
///
/// # Safety
///
/// The state must be this thread's, and SIGSYS must have the gate's handler before it leaves the gate.
pub unsafe fn enable_dispatch(state: &'static ThreadState) -> nix::Result<()> {
    let (exempt, selector) = (at!(enter)..at!(end), state.selector.as_ptr() as usize);
    let on = [PR_SET_SYSCALL_USER_DISPATCH, 1, exempt.start, exempt.len(), selector, 0];
    // SAFETY: the selector lasts for ever.
    unsafe { vm::call(Sysno::prctl as _, on) }.map(|_| ENTRY.has_dispatch.store(true, Relaxed))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gate::arch::labels::{interrupted, interruptible_done, sigreturn_abort};
    use crate::gate::arch::x86_64::CALL;

    /// The kernel restarts a call by stepping back over its instruction.
    #[test]
    fn a_call_that_the_kernel_restarts_counts_as_not_made() {
        let cancelled = |label| Position::Cancellable(label);
        for (after, restarted) in [
            (at!(returned), Position::BeforeCall),
            (at!(interruptible_done), cancelled(at!(interrupted))),
            (at!(sigreturn_abort), cancelled(at!(sigreturn_abort))),
            (at!(trapped), Position::Leaving),
        ] {
            // SAFETY: it is inside the gate's code.
            assert_eq!(unsafe { ((after - 2) as *const [u8; 2]).read() }, CALL);
            assert_eq!(position(after - 2), restarted);
        }
        assert_eq!(position(at!(returned)), Position::AfterDirectCall);
        assert_eq!(position(at!(interruptible_done)), Position::AfterSlowCall);
    }

    /// The kernel judges a call by the address after it.
    #[test]
    fn only_the_call_for_pending_work_lies_outside_the_exempt_code() {
        let exempt = at!(enter)..at!(end);
        assert!(exempt.contains(&at!(returned)) && exempt.contains(&at!(sigreturn_abort)));
        assert!(!exempt.contains(&at!(trapped)));
    }
}
