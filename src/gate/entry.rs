//! The ways into the gate and out of it, in assembly. The kernel lets system calls in this code through.
//!
//! A call comes to `enter` from a patched site or from the SIGSYS handler, with its return address in
//! R11. If its route is direct, it is made at once, with no stack and no flag changed. Otherwise the
//! registers are saved, and the slow path runs on the thread's call stack.
//!
//! A signal can arrive at any instruction. [`Position`] says what each one means to its handler.

use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize, Ordering::SeqCst};

use super::task::{INSIDE, Local, OUTSIDE, Registers, Task, VECTORS};
use crate::sys::{context, guarded, vm};

/// What a call returns when it was not made, or is to be made again, because something needs attention.
pub const RESTART: isize = -512;
/// SSE, AVX and AVX-512: the registers that compiled code may change.
const VECTOR_PARTS: u32 = 0xe6;
pub const PR_SET_SYSCALL_USER_DISPATCH: usize = 59;

#[derive(Clone, Copy)]
pub enum Route {
    Slow = 0,
    Direct = 1,
    /// Direct, unless its first argument may be a descriptor of the pager's.
    ByDescriptor = 2,
}

/// Each call's route, by the low 16 bits of its number.
pub static ROUTES: [AtomicU8; 1 << 16] = [const { AtomicU8::new(0) }; 1 << 16];
/// An `extern "C" fn(&Task)`.
pub static SLOW_PATH: AtomicUsize = AtomicUsize::new(0);
/// Set once a seccomp filter would kill a thread for the calls of [`attach`].
pub static ATTACHING_KILLS: AtomicBool = AtomicBool::new(false);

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
        lea r11, [rip + {routes}]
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
        mov byte ptr gs:[{tried}], 1
        jmp 2f
    pagecap_label slow
        mov byte ptr gs:[{selector}], {inside}
        mov byte ptr gs:[{tried}], 0
    2:  mov gs:[{rsp}], rsp
        mov rsp, gs:[{this}]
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
        call qword ptr [rip + {slow_path}]
    3:  mov eax, {vector_parts}
        xor edx, edx
        xrstor64 [rsp + {vectors}]
    pagecap_label leave
        mov rcx, gs:[{this}]
        mov rax, [rcx + {rax}]
        .set pagecap_at, {arguments}
        .irp register, rdi, rsi, rdx, r10, r8, r9, rbx, rbp, r12, r13, r14, r15
            mov \register, [rcx + pagecap_at]
            .set pagecap_at, pagecap_at + 8
        .endr
        push qword ptr [rcx + {flags}]
        popfq
        mov rsp, [rcx + {rsp}]
        mov byte ptr gs:[{selector}], {outside}
    pagecap_label left
        movzx ecx, byte ptr gs:[{attention}]
        jrcxz 4f
        jmp pagecap_gate_attend
    4:  jmp qword ptr gs:[{resume}]

    pagecap_label interruptible
        pagecap_load_arguments
    pagecap_label interruptible_check
        cmp byte ptr gs:[{attention}], 0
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
        cmp byte ptr gs:[{attention}], 0
        jne pagecap_gate_sigreturn_abort
        mov byte ptr gs:[{selector}], {outside}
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
    pagecap_label attend
        syscall
    pagecap_label attended
        ud2
    .purgem pagecap_label
    .purgem pagecap_load_arguments
    .popsection
    "#,
    selector = const offset_of!(Local, selector),
    attention = const offset_of!(Local, attention),
    tried = const offset_of!(Local, tried),
    number = const offset_of!(Local, number),
    resume = const offset_of!(Local, resume),
    rax = const offset_of!(Local, registers) + offset_of!(Registers, rax),
    arguments = const offset_of!(Local, registers) + offset_of!(Registers, arguments),
    rsp = const offset_of!(Local, registers) + offset_of!(Registers, rsp),
    flags = const offset_of!(Local, registers) + offset_of!(Registers, flags),
    this = const offset_of!(Task, this),
    vectors = const VECTORS,
    vector_parts = const VECTOR_PARTS,
    inside = const INSIDE,
    outside = const OUTSIDE,
    restart = const RESTART,
    sys_sigreturn = const libc::SYS_rt_sigreturn,
    direct = const Route::Direct as u8,
    routes = sym ROUTES,
    guarded = sym guarded::COUNTS,
    slow_path = sym SLOW_PATH,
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
    pub fn enter();
    fn entered();
    fn returned();
    /// Takes a direct call that has been made to the slow path.
    pub fn again();
    fn slow();
    /// Goes to the program with the saved registers, and the vector registers as they are.
    pub fn leave() -> !;
    fn left();
    /// Makes a call, unless something needs attention before it starts or while it could start again.
    pub fn interruptible(number: usize, arguments: &[usize; 6]) -> isize;
    fn interruptible_check();
    fn interruptible_done();
    fn interrupted();
    /// Returns only if something needs attention.
    pub fn sigreturn(context: usize);
    fn sigreturn_check();
    fn sigreturn_abort();
    pub fn restorer();
    /// The child calls `start` on the call stack of `child`, and leaves with that one's registers.
    pub fn clone(number: usize, arguments: &[usize; 6], child: usize, start: extern "C" fn(&'static Task)) -> isize;
    /// Clears a word, and exits without touching a stack.
    pub fn exit(number: usize, status: usize, word: &AtomicU32) -> !;
    pub fn uninterruptible(number: usize, arguments: &[usize; 6]) -> isize;
    /// Returns how many bytes a fault kept it from copying.
    pub fn copy(to: usize, from: usize, len: usize) -> usize;
    fn copying();
    fn copied();
    /// Writes a byte without changing it. Returns 0, unless that faults.
    pub fn touch(address: usize) -> usize;
    fn touching();
    fn end();
    fn attend();
    fn attended();
}

/// The address of a label.
macro_rules! at {
    ($label:path) => {
        $label as *const () as usize
    };
}
pub(super) use at;

/// What an instruction means to the handler of a signal that arrived there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Position {
    /// The call has yet to be made, and its return address is in R11.
    Entering,
    /// The call has yet to be made, or the kernel has set it to be made again.
    BeforeCall,
    AfterDirectCall,
    /// The slow path has ended, and the program's registers are back.
    Leaving,
    /// Inside, and about to make a call that must give way: it goes on at this address instead.
    GivesWayTo(usize),
    /// Inside, and just after the program's call.
    AfterSlowCall,
    /// Inside, touching the program's memory. After a bad address it goes on at this one.
    Touching(usize),
    Elsewhere,
}

pub fn position(rip: usize) -> Position {
    let within = |start: usize, end: usize| (start..end).contains(&rip);
    if within(at!(enter), at!(entered)) {
        Position::Entering
    } else if within(at!(entered), at!(returned)) || rip == at!(slow) {
        Position::BeforeCall
    } else if rip == at!(returned) || rip == at!(again) {
        Position::AfterDirectCall
    } else if within(at!(left), at!(interruptible)) || rip == at!(attend) || rip == at!(attended) {
        Position::Leaving
    } else if within(at!(interruptible_check), at!(interruptible_done)) {
        Position::GivesWayTo(at!(interrupted))
    } else if within(at!(sigreturn_check), at!(sigreturn_abort)) {
        Position::GivesWayTo(at!(sigreturn_abort))
    } else if rip == at!(interruptible_done) {
        Position::AfterSlowCall
    } else if rip == at!(copying) || rip == at!(touching) {
        Position::Touching(at!(copied))
    } else {
        Position::Elsewhere
    }
}

/// Makes a call on the gate's own behalf, inside the gate or not.
///
/// # Safety
///
/// It has the contract of the call.
pub unsafe fn own_call<const N: usize>(number: libc::c_long, arguments: [usize; N]) -> isize {
    // SAFETY: as required.
    unsafe {
        uninterruptible(number as usize, &std::array::from_fn(|i| *arguments.get(i).unwrap_or(&0)))
    }
}

/// Sets the real signal mask, and returns the one before.
pub fn swap_mask(mask: u64) -> u64 {
    let mut before = 0u64;
    let words = [libc::SIG_SETMASK as usize, &raw const mask as usize, &raw mut before as usize, 8];
    // SAFETY: both sets outlive the call.
    unsafe { own_call(libc::SYS_rt_sigprocmask, words) };
    before
}

/// Asks by Valgrind's own sequence of instructions, which does nothing on a real processor.
pub fn is_under_valgrind() -> bool {
    const RUNNING_ON_VALGRIND: usize = 0x1001;
    let (request, mut depth) = ([RUNNING_ON_VALGRIND, 0, 0, 0, 0, 0], 0usize);
    // SAFETY: the rotations add up to two full turns, and Valgrind only reads the request.
    unsafe {
        std::arch::asm!(
            "rol rdi, 3", "rol rdi, 13", "rol rdi, 61", "rol rdi, 51", "xchg rbx, rbx",
            in("rax") &raw const request, inout("rdx") depth, options(nostack, readonly),
        );
    }
    depth != 0
}

/// Whether the kernel has dispatch, and lets this process use it. It switches this thread's off.
pub fn has_dispatch() -> bool {
    // Valgrind would pass the request on, and die of its own next call.
    !is_under_valgrind()
        // SAFETY: the call takes only numbers.
        && unsafe { vm::call(libc::SYS_prctl, [PR_SET_SYSCALL_USER_DISPATCH, 0, 0, 0, 0, 0]) }.is_ok()
}

/// Makes a record the running thread's, and has its calls come to the gate whenever it is outside.
///
/// # Safety
///
/// The record must be no other thread's, and every signal must be blocked.
pub unsafe fn attach(task: &'static Task) -> nix::Result<()> {
    let (stack, selector) = (task.signal_stack(), task.selector.as_ptr() as usize);
    // SAFETY: the stack and the selector last for ever.
    unsafe {
        context::set_gs(task.this);
        if ATTACHING_KILLS.load(SeqCst) {
            // Its heap is not paged, so it can do without.
            return Ok(());
        }
        task.id.store(own_call(libc::SYS_gettid, []) as i32, SeqCst);
        vm::call(libc::SYS_sigaltstack, [&raw const stack as usize, 0, 0, 0, 0, 0])?;
        let words =
            [PR_SET_SYSCALL_USER_DISPATCH, 1, at!(enter), at!(end) - at!(enter), selector, 0];
        vm::call(libc::SYS_prctl, words).map(drop)
    }
}
