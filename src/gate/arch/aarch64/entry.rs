//! The ways into the gate and out of it, in assembly.
//!
//! A call comes to `enter` from its site's stub, which has put X0, X1, X16 and X17 below the program's stack
//! pointer, and its own address in X17. The entry asks the kernel for the thread's signal stack, and so finds its
//! record. The registers are saved there, and the slow path runs on the thread's call stack. The thread leaves
//! through the stub, or if work is pending by a trap, so that the signal handler can see to it.
//! The handler sends a call that has trapped to `save`, with the record in X16.
//!
//! A signal can arrive at any instruction. [`Position`] says what each one means to its handler.

use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use super::thread::{Registers, STATE_BYTES, ThreadState};
use crate::gate::arch::labels::{
    OUTSIDE, Position, RESTART, Route, STACK_BYTES, at, copy, enter, interruptible, labels, last,
    left, position_in_call,
};
use crate::gate::arch::numbers::Sysno;

/// The parts of a stub, by their offsets.
pub(super) mod stub {
    /// The first instruction that follows the stores, and so has changed a register.
    pub const SPILLED: usize = 8;
    /// These two take X16 and X17 from the stack, and then trap, or make the call.
    pub const TO_TRAP: usize = 20;
    pub const TO_KERNEL: usize = 28;
    /// It takes them from the record, and jumps to the program.
    pub const BACK: usize = 40;
    /// The addresses of `enter`, and of the instruction after the call.
    pub const WORDS: usize = 48;
    pub const BYTES: usize = 64;
}

/// What the assembly finds by its address.
#[repr(C)]
struct Entry {
    /// An `extern "C" fn(&ThreadState)`.
    slow_path: AtomicUsize,
    /// Whether every call is to trap.
    traps: AtomicBool,
}

static ENTRY: Entry = Entry { slow_path: AtomicUsize::new(0), traps: AtomicBool::new(false) };

/// Every call takes the slow path here. Finding the record is most of its cost, and a direct call that a kick has
/// cut short would need that too.
pub fn set_route(_: usize, _: Route) {}

pub fn set_sharing_flag(_: &'static AtomicU64) {}

/// It is called with the thread's saved registers, and leaves in them what the program is to see.
pub fn set_slow_path(slow_path: extern "C" fn(&'static ThreadState)) {
    ENTRY.slow_path.store(slow_path as usize, Relaxed);
}

pub fn has_dispatch() -> bool {
    false
}

/// # Safety
///
/// It has no requirements here.
pub unsafe fn enable_dispatch(_: &'static ThreadState) -> nix::Result<()> {
    Err(nix::Error::EINVAL)
}

pub(super) fn enter_by_trap() {
    ENTRY.traps.store(true, SeqCst);
}

std::arch::global_asm!(
    r#"
    .macro pagecap_label name
        .globl pagecap_gate_\name
        .hidden pagecap_gate_\name
        pagecap_gate_\name:
    .endm
    .macro pagecap_load_arguments
        mov x8, x0
        ldp x4, x5, [x1, #32]
        ldp x2, x3, [x1, #16]
        ldp x0, x1, [x1]
    .endm
    // With the record in X16: all general registers but that and X17.
    .macro pagecap_general pair, single
        \pair x0, x1, [x16, #{x}]
        \pair x2, x3, [x16, #{x} + 16]
        \pair x4, x5, [x16, #{x} + 32]
        \pair x6, x7, [x16, #{x} + 48]
        \pair x8, x9, [x16, #{x} + 64]
        \pair x10, x11, [x16, #{x} + 80]
        \pair x12, x13, [x16, #{x} + 96]
        \pair x14, x15, [x16, #{x} + 112]
        \pair x18, x19, [x16, #{x} + 144]
        \pair x20, x21, [x16, #{x} + 160]
        \pair x22, x23, [x16, #{x} + 176]
        \pair x24, x25, [x16, #{x} + 192]
        \pair x26, x27, [x16, #{x} + 208]
        \pair x28, x29, [x16, #{x} + 224]
        \single x30, [x16, #{x} + 240]
    .endm
    // With the record at the stack pointer. It leaves X1 at the place of FPSR.
    .macro pagecap_vectors single
        add x1, sp, #{vectors}
        .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
            \single q\n, [x1], #16
        .endr
    .endm

    // What each stub is a copy of. It spares 64 bytes below the stack pointer: Go keeps its frame pointer
    // there, and the arguments of a new thread.
    .pushsection .rodata.pagecap_stub, "a"
    .p2align 6
    pagecap_label stub
    1:  stp x16, x17, [sp, #-80]
        stp x0, x1, [sp, #-128]
    .org 1b + {stub_spilled}
        adr x17, 1b
        ldr x16, [x17, #{stub_words}]
        br x16
    .org 1b + {to_trap}
        ldp x16, x17, [sp, #-80]
        dc zva, xzr
    .org 1b + {to_kernel}
        ldp x16, x17, [sp, #-80]
        svc 0
        nop
    .org 1b + {back}
        ldp x16, x17, [x16, #{x} + 128]
        nop
    .org 1b + {stub_bytes}
    .popsection

    .pushsection .text.pagecap_gate, "ax", @progbits
    .p2align 6
    pagecap_label enter
        str x8, [sp, #-112]
        adrp x16, {entry} + {traps}
        ldrb w16, [x16, :lo12:{entry} + {traps}]
        cbnz w16, 2f
        // The stack may be paged out again, and then the call fails.
    1:  sub x1, sp, #104
        stp xzr, xzr, [x1]
        str xzr, [x1, #16]
        mov x0, #0
        mov x8, #{sys_sigaltstack}
        svc 0
        add x16, x0, #{bad_address}
        cbz x16, 1b
        cbnz x0, 2f
        // A thread with no such stack is a pager's. Its calls go to the kernel, as do those from inside the gate.
        ldr x16, [x1]
        cbz x16, 3f
        add x16, x16, #{record_offset}
        ldrb w0, [x16, #{selector}]
        cbnz w0, 5f
    3:  add x17, x17, #{to_kernel}
        b 4f
    2:  add x17, x17, #{to_trap}
    4:  ldp x0, x1, [sp, #-128]
        ldr x8, [sp, #-112]
        br x17
    5:  ldp x0, x1, [sp, #-80]
        stp x0, x1, [x16, #{x} + 128]
        ldr x0, [x17, #{stub_words} + 8]
        str x0, [x16, #{pc}]
        add x0, x17, #{back}
        str x0, [x16, #{way_back}]
        ldp x0, x1, [sp, #-128]
        ldr x8, [sp, #-112]
        strb wzr, [x16, #{selector}]
    pagecap_label save
        pagecap_general stp, str
        mov x0, sp
        str x0, [x16, #{sp}]
        mrs x0, nzcv
        str x0, [x16, #{flags}]
        mov sp, x16
        pagecap_vectors str
        mrs x0, fpsr
        str x0, [x1]
        mov x0, sp
        adrp x16, {entry} + {slow_path}
        ldr x16, [x16, :lo12:{entry} + {slow_path}]
        blr x16
    6:  pagecap_vectors ldr
        ldr x0, [x1]
        msr fpsr, x0
        mov x0, sp
    pagecap_label leave
        mov x16, x0
        ldr x0, [x16, #{flags}]
        msr nzcv, x0
        ldr x0, [x16, #{sp}]
        mov sp, x0
        pagecap_general ldp, ldr
        mov w17, #{outside}
        strb w17, [x16, #{selector}]
    pagecap_label left
        ldrb w17, [x16, #{work_pending}]
        cbnz w17, 7f
        ldr x17, [x16, #{way_back}]
        cbz x17, 7f
        br x17
    7:  dc zva, xzr

    pagecap_label interruptible
        mov x9, x2
        pagecap_load_arguments
    pagecap_label interruptible_check
        ldrb w10, [x9, #{work_pending}]
        cbnz w10, pagecap_gate_interrupted
        svc 0
    pagecap_label interruptible_done
        ret
    pagecap_label interrupted
        mov x0, #{restart}
        ret

    pagecap_label sigreturn
        mov x9, sp
        sub sp, x0, #{info_bytes}
    pagecap_label sigreturn_check
        ldrb w10, [x1, #{work_pending}]
        cbnz w10, pagecap_gate_sigreturn_abort
        mov w10, #{outside}
        strb w10, [x1, #{selector}]
        mov x8, #{sys_sigreturn}
        svc 0
    pagecap_label sigreturn_abort
        mov sp, x9
        ret

    pagecap_label restorer
        mov x8, #{sys_sigreturn}
        svc 0

    pagecap_label clone
        mov x9, x2
        mov x10, x3
        pagecap_load_arguments
        svc 0
        cbnz x0, 8f
        mov sp, x9
        mov x0, x9
        blr x10
        b 6b
    8:  ret

    pagecap_label exit
        stlr wzr, [x2]
        mov x8, x0
        mov x0, x1
        svc 0

    pagecap_label uninterruptible
        pagecap_load_arguments
        svc 0
        ret

    // After a fault it goes on in smaller steps, to find just where the bad address starts.
    pagecap_label copy
        cmp x2, #32
        b.lo pagecap_gate_copy_words
        ldp q0, q1, [x1]
        stp q0, q1, [x0]
        add x0, x0, #32
        add x1, x1, #32
        sub x2, x2, #32
        b pagecap_gate_copy
    pagecap_label copy_words
        cmp x2, #8
        b.lo pagecap_gate_copy_bytes
        ldr x3, [x1]
        str x3, [x0]
        add x0, x0, #8
        add x1, x1, #8
        sub x2, x2, #8
        b pagecap_gate_copy_words
    pagecap_label copy_bytes
        cbz x2, pagecap_gate_copied
        ldrb w3, [x1], #1
        strb w3, [x0], #1
        sub x2, x2, #1
        b pagecap_gate_copy_bytes
    pagecap_label copied
        mov x0, x2
        ret

    pagecap_label touch
        mov x2, #1
    pagecap_label touching
        ldxrb w3, [x0]
        stxrb w4, w3, [x0]
        cbnz w4, pagecap_gate_touching
        mov x0, #0
        ret
    pagecap_label last
    .purgem pagecap_label
    .purgem pagecap_load_arguments
    .purgem pagecap_general
    .purgem pagecap_vectors
    .popsection
    "#,
    selector = const offset_of!(ThreadState, selector),
    work_pending = const offset_of!(ThreadState, work_pending),
    way_back = const offset_of!(ThreadState, way_back),
    x = const offset_of!(ThreadState, registers) + offset_of!(Registers, x),
    sp = const offset_of!(ThreadState, registers) + offset_of!(Registers, sp),
    pc = const offset_of!(ThreadState, registers) + offset_of!(Registers, pc),
    flags = const offset_of!(ThreadState, registers) + offset_of!(Registers, flags),
    vectors = const STATE_BYTES,
    record_offset = const 2 * STACK_BYTES,
    outside = const OUTSIDE,
    restart = const RESTART,
    bad_address = const libc::EFAULT,
    info_bytes = const size_of::<libc::siginfo_t>(),
    sys_sigaltstack = const Sysno::sigaltstack as u16,
    sys_sigreturn = const Sysno::rt_sigreturn as u16,
    stub_spilled = const stub::SPILLED,
    to_trap = const stub::TO_TRAP,
    to_kernel = const stub::TO_KERNEL,
    back = const stub::BACK,
    stub_words = const stub::WORDS,
    stub_bytes = const stub::BYTES,
    entry = sym ENTRY,
    traps = const offset_of!(Entry, traps),
    slow_path = const offset_of!(Entry, slow_path),
);

unsafe extern "C" {
    /// Its two jumps to the program, and its words, are left to be filled in.
    #[link_name = "pagecap_gate_stub"]
    pub(super) safe static STUB: [u8; stub::BYTES];
}

labels! {
    pub(super) fn save();
    fn copy_bytes();
    fn copied();
    fn touching();
}

pub(super) fn position(pc: usize) -> Position {
    let within = |start: usize, end: usize| (start..end).contains(&pc);
    if within(at!(enter), at!(save)) {
        Position::Spilled
    } else if within(at!(left), at!(interruptible)) {
        Position::Leaving
    } else if within(at!(copy), at!(copy_bytes)) {
        Position::Touching(at!(copy_bytes))
    } else if within(at!(copy_bytes), at!(copied)) || within(at!(touching), at!(last)) {
        Position::Touching(at!(copied))
    } else {
        position_in_call(pc)
    }
}
