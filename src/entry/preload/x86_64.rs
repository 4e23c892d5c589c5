//! The first and the last instructions of the loader.

/// Makes a function of the initial stack pointer the library's entry point. No loader has been there, so the
/// library first adds its own address to each pointer in its data.
macro_rules! entry_point {
    ($start:ident) => {
        std::arch::global_asm!(
            r#"
            .pushsection .text.pagecap_entry, "ax"
            .globl pagecap_entry
            .hidden pagecap_entry
            pagecap_entry:
                lea r8, [rip + __ehdr_start]
                lea rcx, [rip + _DYNAMIC]
            2:  mov rax, [rcx]
                cmp rax, {table}
                cmove rsi, [rcx + 8]
                cmp rax, {table_bytes}
                cmove rdx, [rcx + 8]
                add rcx, 16
                test rax, rax
                jnz 2b
                add rsi, r8
                add rdx, rsi
            3:  cmp dword ptr [rsi + 8], {relative}
                jne 4f
                mov rcx, [rsi]
                mov rax, [rsi + 16]
                add rax, r8
                mov [r8 + rcx], rax
            4:  add rsi, 24
                cmp rsi, rdx
                jb 3b
                xor ebp, ebp
                mov rdi, rsp
                call {start}
            .popsection
            "#,
            table = const object::elf::DT_RELA,
            table_bytes = const object::elf::DT_RELASZ,
            relative = const object::elf::R_X86_64_RELATIVE,
            start = sym $start,
        );
    };
}
pub(super) use entry_point;

/// Starts a program. As from the kernel, its registers are zeros: one that is not is a function to call at exit.
///
/// # Safety
///
/// The program must be mapped, and the stack must have its arguments.
#[unsafe(naked)]
pub unsafe extern "C" fn jump(entry: usize, stack: usize) -> ! {
    std::arch::naked_asm!(
        "mov rsp, rsi",
        "mov [rsp - 8], rdi",
        ".irp register, eax, ebx, ecx, edx, esi, edi, ebp, r8d, r9d, r10d, r11d, r12d, r13d, r14d, r15d",
        "xor \\register, \\register",
        ".endr",
        "jmp qword ptr [rsp - 8]",
    )
}
