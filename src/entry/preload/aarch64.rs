//! The first and the last instructions of the loader.

/// Makes a function of the initial stack pointer the library's entry point. No loader has been there, so the
/// library first adds its own address to each pointer in its data.
macro_rules! entry_point {
    ($start:ident) => {
        std::arch::global_asm!(
            r#"
            .pushsection .text.pagecap_entry, "ax"
            .p2align 2
            .globl pagecap_entry
            .hidden pagecap_entry, __ehdr_start, _DYNAMIC
            pagecap_entry:
                adrp x8, __ehdr_start
                add x8, x8, :lo12:__ehdr_start
                adrp x1, _DYNAMIC
                add x1, x1, :lo12:_DYNAMIC
            2:  ldp x4, x5, [x1], #16
                cmp x4, #{table}
                csel x2, x5, x2, eq
                cmp x4, #{table_bytes}
                csel x3, x5, x3, eq
                cbnz x4, 2b
                add x2, x2, x8
                add x3, x3, x2
            3:  ldp x4, x5, [x2], #24
                cmp w5, #{relative}
                b.ne 4f
                ldur x5, [x2, #-8]
                add x5, x5, x8
                str x5, [x8, x4]
            4:  cmp x2, x3
                b.lo 3b
                mov x29, #0
                mov x0, sp
                bl {start}
            .popsection
            "#,
            table = const object::elf::DT_RELA,
            table_bytes = const object::elf::DT_RELASZ,
            relative = const object::elf::R_AARCH64_RELATIVE,
            start = sym $start,
        );
    };
}
pub(super) use entry_point;

/// Starts a program. As from the kernel, its registers are zeros, but for the one that the jump needs.
///
/// # Safety
///
/// The program must be mapped, and the stack must have its arguments.
#[unsafe(naked)]
pub unsafe extern "C" fn jump(entry: usize, stack: usize) -> ! {
    std::arch::naked_asm!(
        "mov sp, x1",
        "mov x16, x0",
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,17,18,19,20,21,22,23,24,25,26,27,28,29,30",
        "mov x\\n, #0",
        ".endr",
        "br x16",
    )
}
