//! Detects Valgrind, under which the gate cannot run.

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
