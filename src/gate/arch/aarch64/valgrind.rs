//! Detects Valgrind, under which the gate cannot run.

/// Asks by Valgrind's own sequence of instructions, which does nothing on a real processor.
pub fn is_under_valgrind() -> bool {
    const RUNNING_ON_VALGRIND: usize = 0x1001;
    let (request, mut depth) = ([RUNNING_ON_VALGRIND, 0, 0, 0, 0, 0], 0usize);
    // SAFETY: the rotations add up to two full turns, and Valgrind only reads the request.
    unsafe {
        std::arch::asm!(
            "ror x12, x12, #3", "ror x12, x12, #13", "ror x12, x12, #51", "ror x12, x12, #61",
            "orr x10, x10, x10",
            in("x4") &raw const request, inout("x3") depth, options(nostack, readonly),
        );
    }
    depth != 0
}
