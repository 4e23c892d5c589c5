//! The functions that are written in assembly.

std::arch::global_asm!(include_str!("string_x86_64.s"));

// The new thread finds its function and its argument on its stack. An error is returned negated, and is not put
// in `errno`.
std::arch::global_asm!(
    r#"
    .pushsection .text.clone, "ax"
    .globl clone
    .hidden clone
    clone:
        and rsi, -16
        mov [rsi - 16], rdi
        mov [rsi - 8], rcx
        sub rsi, 16
        mov edi, edx
        mov rdx, r8
        mov r8, r9
        mov r10, [rsp + 8]
        mov eax, {clone}
        syscall
        test rax, rax
        jz 2f
        ret
    2:  pop rax
        pop rdi
        call rax
        mov edi, eax
        mov eax, {exit}
        syscall
    .popsection
    "#,
    clone = const libc::SYS_clone,
    exit = const libc::SYS_exit,
);
