//! The ways into the gate and out of it, in assembly. The kernel lets system calls in this code through.
//!
//! A call comes to `enter` from a patched site or from the SIGSYS handler, with its return address in
//! R11. If its route is direct, it is made at once, with no stack and no flag changed. Otherwise the
//! registers are saved, and the slow path runs on the thread's call stack. If work is pending when that
//! ends, a call from just outside this code traps, so that the signal handler can see to it.
//! While the program uses GS, the handler sends every call to `save` instead, with the record in R11.
//!
//! A signal can arrive at any instruction. [`Position`] says what each one means to its handler.

use std::mem::offset_of;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::Release};

use super::numbers::Sysno;
use super::thread::{INSIDE, OUTSIDE, Registers, STATE_BYTES, ThreadState};
use crate::gate::arch::abi::PR_SET_SYSCALL_USER_DISPATCH;
use crate::sys::{guarded, vm};

/// What a call returns when it was not made, or is to be made again, because work is pending.
pub const RESTART: isize = -512;
/// SSE, AVX and AVX-512: the registers that compiled code may change.
const VECTOR_PARTS: u32 = 0xe6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Slow = 0,
    Direct = 1,
    /// Direct, unless its first argument may be a descriptor of the pager's.
    ByDescriptor = 2,
}

/// What the assembly finds by its address.
#[repr(C)]
struct Entry {
    /// An `extern "C" fn(&ThreadState)`.
    slow_path: AtomicUsize,
    /// Each call's route, by the low 16 bits of its number.
    routes: [AtomicU8; 1 << 16],
}

static ENTRY: Entry =
    Entry { slow_path: AtomicUsize::new(0), routes: [const { AtomicU8::new(0) }; 1 << 16] };

pub fn set_route(number: usize, route: Route) {
    ENTRY.routes[number].store(route as u8, Release);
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
        movzx ecx, di
        lea r11, [rip + {guarded}]
        movzx ecx, byte ptr [r11 + rcx]
        jrcxz 6f
        jmp pagecap_gate_slow
    6:  syscall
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
        jmp pagecap_gate_trap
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
    sys_sigreturn = const Sysno::rt_sigreturn as u16,
    direct = const Route::Direct as u8,
    entry = sym ENTRY,
    routes = const offset_of!(Entry, routes),
    slow_path = const offset_of!(Entry, slow_path),
    guarded = sym guarded::COUNTS,
);

macro_rules! labels {
    ($($(#[$meta:meta])* $visibility:vis fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        unsafe extern "C" {$(
            $(#[$meta])*
            #[link_name = concat!("pagecap_gate_", stringify!($name))]
            $visibility fn $name($($argument: $type),*) $(-> $result)?;
        )+}
    };
}

labels! {
    pub(super) fn enter();
    fn entered();
    fn returned();
    /// Takes a direct call that has been made to the slow path.
    pub(super) fn again();
    fn slow();
    pub(super) fn save();
    /// Goes to the program with the saved registers, and the vector registers as they are.
    pub fn leave(state: &ThreadState) -> !;
    fn left();
    fn interruptible(number: usize, arguments: &[usize; 6], state: &ThreadState) -> isize;
    fn interruptible_check();
    fn interruptible_done();
    fn interrupted();
    /// Returns from a signal, to the `UContext` at an address. It comes back only if work is pending.
    pub fn sigreturn(context: usize, state: &ThreadState);
    fn sigreturn_check();
    fn sigreturn_abort();
    /// What the gate's own handlers return to.
    pub fn restorer();
    fn clone(number: usize, arguments: &[usize; 6], child: usize, start: extern "C" fn(&'static ThreadState)) -> isize;
    fn exit(number: usize, status: usize, word: &AtomicU32) -> !;
    fn uninterruptible(number: usize, arguments: &[usize; 6]) -> isize;
    /// Returns how many bytes a fault kept it from copying.
    pub fn copy(to: usize, from: usize, len: usize) -> usize;
    fn copying();
    fn copied();
    fn touch(address: usize) -> usize;
    fn touching();
    fn end();
    fn trap();
    fn trapped();
}

/// The address of a label.
macro_rules! at {
    ($label:path) => {
        $label as *const () as usize
    };
}
pub(super) use at;

/// What an instruction means to the handler of a signal that arrived there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// The call has yet to be made, and its return address has yet to be saved.
    Entering,
    /// The call has yet to be made, or the kernel has set it to be made again.
    BeforeCall,
    AfterDirectCall,
    /// The slow path has ended, and the program's registers are back.
    Leaving,
    /// Inside, and about to make a call that a signal must cancel: it goes on at this address instead.
    Cancellable(usize),
    /// Inside, and just after the program's call.
    AfterSlowCall,
    /// Inside, touching the program's memory. After a bad address it goes on at this one.
    Touching(usize),
    Elsewhere,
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
    } else if within(at!(interruptible_check), at!(interruptible_done)) {
        Position::Cancellable(at!(interrupted))
    } else if within(at!(sigreturn_check), at!(sigreturn_abort)) {
        Position::Cancellable(at!(sigreturn_abort))
    } else if rip == at!(interruptible_done) {
        Position::AfterSlowCall
    } else if rip == at!(copying) || rip == at!(touching) {
        Position::Touching(at!(copied))
    } else {
        Position::Elsewhere
    }
}

/// Makes a call, or returns [`RESTART`] if work is pending before it starts or while it could start again.
///
/// # Safety
///
/// This and the four that follow have the contract of the call.
#[inline]
pub unsafe fn interruptible_call(
    state: &ThreadState,
    call: Sysno,
    arguments: &[usize; 6],
) -> isize {
    // SAFETY: as required.
    unsafe { interruptible(call as usize, arguments, state) }
}

#[inline]
pub unsafe fn uninterruptible_call(call: Sysno, arguments: &[usize; 6]) -> isize {
    // SAFETY: as required.
    unsafe { uninterruptible(call as usize, arguments) }
}

/// Makes a call on the gate's own behalf, inside the gate or not.
pub unsafe fn own_call<const N: usize>(call: Sysno, arguments: [usize; N]) -> isize {
    // SAFETY: as required.
    unsafe { uninterruptible_call(call, &std::array::from_fn(|i| *arguments.get(i).unwrap_or(&0))) }
}

/// Makes a call that starts a task in the same memory. That calls `start` on the call stack of `child`,
/// and leaves with its registers.
pub unsafe fn clone_task(
    call: Sysno,
    arguments: &[usize; 6],
    child: &'static ThreadState,
    start: extern "C" fn(&'static ThreadState),
) -> isize {
    // SAFETY: as required.
    unsafe { clone(call as usize, arguments, child.this, start) }
}

/// Clears a word, and then makes a call that exits, without touching a stack.
pub unsafe fn exit_task(call: Sysno, status: usize, word: &AtomicU32) -> ! {
    // SAFETY: as required.
    unsafe { exit(call as usize, status, word) }
}

/// Writes a byte without changing it. Returns false if that faults.
pub fn write_in_place(address: usize) -> bool {
    // SAFETY: the write is atomic, and changes nothing.
    unsafe { touch(address) == 0 }
}

/// Whether the gate can run on this processor and kernel. It switches this thread's dispatch on, with every
/// call allowed, and off again: `kernel.syscall_user_dispatch=0` refuses only the first.
#[cfg(not(standalone))]
pub fn has_dispatch() -> bool {
    static ALLOW: u8 = INSIDE;
    let switch = |on: usize| {
        let words = [PR_SET_SYSCALL_USER_DISPATCH, on, 0, 0, on * (&raw const ALLOW as usize), 0];
        // SAFETY: the selector lasts for ever.
        unsafe { vm::call(Sysno::prctl as _, words) }
    };
    std::arch::is_x86_feature_detected!("xsave")
        // Valgrind would pass the request on, and die of its own next call.
        && !super::valgrind::is_under_valgrind()
        // A gate that is on already answers EBUSY.
        && matches!(switch(1).and_then(|_| switch(0)), Ok(_) | Err(nix::Error::EBUSY))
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
    unsafe { vm::call(Sysno::prctl as _, on) }.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYSCALL: [u8; 2] = [0x0f, 0x05];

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
            assert_eq!(unsafe { ((after - 2) as *const [u8; 2]).read() }, SYSCALL);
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
