//! The instructions by which this crate makes system calls without libc. They lie together, so that the gate can
//! leave them alone when it rewrites all others.

use std::ffi::c_void;

macro_rules! functions {
    (call: [$($call:literal),+], spawn: [$($spawn:literal),+]) => {
        std::arch::global_asm!(
            ".pushsection .text.pagecap_raw, \"ax\", @progbits",
            ".irp name, pagecap_raw_call, pagecap_raw_spawn, pagecap_raw_end",
            ".globl \\name",
            ".hidden \\name",
            ".endr",
            ".p2align 4",
            "pagecap_raw_call:", $($call,)+
            "pagecap_raw_spawn:", $($spawn,)+
            "pagecap_raw_end:",
            ".popsection",
            clone = const libc::SYS_clone,
            exit = const libc::SYS_exit,
        );
    };
}

// The new thread finds its function and its argument on its stack.
#[cfg(target_arch = "x86_64")]
functions! {
    call: ["mov r10, rcx", "mov rax, [rsp + 8]", "syscall", "ret"],
    spawn: [
        "sub rsi, 16", "mov [rsi], r8", "mov [rsi + 8], r9", "mov r10, rdx", "mov r8, rcx",
        "mov eax, {clone}", "syscall", "test rax, rax", "jz 2f", "ret",
        "2: xor ebp, ebp", "pop rax", "pop rdi", "call rax", "mov eax, {exit}", "xor edi, edi", "syscall"
    ]
}
#[cfg(target_arch = "aarch64")]
functions! {
    call: ["mov x8, x6", "svc 0", "ret"],
    spawn: [
        "stp x4, x5, [x1, #-16]!", "mov x4, x2", "mov x8, #{clone}", "svc 0", "cbz x0, 2f", "ret",
        "2: mov x29, #0", "ldp x1, x0, [sp], #16", "blr x1", "mov x8, #{exit}", "mov x0, #0", "svc 0"
    ]
}

unsafe extern "C" {
    /// Makes any call, and returns what the kernel does.
    #[link_name = "pagecap_raw_call"]
    pub fn call(
        a: usize,
        b: usize,
        c: usize,
        d: usize,
        e: usize,
        f: usize,
        number: libc::c_long,
    ) -> usize;

    /// `clone`, for a thread that calls `start` on the stack that ends at `top`, and exits. That must be aligned to 16
    /// bytes. `running` is the word for `CLONE_CHILD_CLEARTID`. An error is returned negated.
    #[link_name = "pagecap_raw_spawn"]
    pub fn spawn(
        flags: usize,
        top: usize,
        running: *mut u32,
        thread_pointer: usize,
        start: extern "C" fn(*mut c_void),
        argument: *mut c_void,
    ) -> isize;

    fn pagecap_raw_end();
}

pub fn contains(instruction: usize) -> bool {
    (call as *const () as usize..pagecap_raw_end as *const () as usize).contains(&instruction)
}
