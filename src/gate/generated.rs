//! Without dispatch: the calls in code that a program has written itself, or maps in a way that cannot be rewritten.
//!
//! A seccomp filter traps those by their address. It needs `no_new_privs`, and both outlive `execve`. So it is
//! installed only once there is such code, and covers the addresses that a heap's mappings are given, where the kernel
//! puts nothing by itself. No child can die of it there. Anywhere else, it covers only code that is seen to have a call.

use std::ops::Range;

use libc::*;

use super::arch::{self, AUDIT_ARCH, Sysno, own_call, page_size};
use super::process::in_context;
use super::uaccess;
use crate::collections::List;
use crate::executable::code::Place;
use crate::sys::memory::not_resident;
use crate::sys::paged_map::may_be_paged;

/// The data of the filter's verdict, and the option of `prctl` that asks whether it has set `no_new_privs`.
pub const MARK: u32 = 0x7063;
/// Code is searched in pieces of this size, each with so much of what comes before.
const PIECE: usize = 64 << 10;
const LEAD: usize = 512;

/// Whether this process or an ancestor has given up setuid programs for a filter's sake.
#[cfg(standalone)]
pub fn has_given_up_privileges() -> bool {
    // SAFETY: the kernel knows no such option.
    unsafe { own_call(Sysno::prctl, [MARK as usize]) == -EALREADY as isize }
}

fn filter(code: &Range<usize>, is_marked: bool) -> [sock_filter; 20] {
    const NUMBER: u32 = 0;
    const ARCH: u32 = 4;
    const LOW: u32 = 8;
    const HIGH: u32 = 12;
    const FIRST_ARGUMENT: u32 = 16;
    const ALLOW: u8 = 19;

    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let (load, give) = (|k| step(BPF_LD | BPF_W | BPF_ABS, k, 0, 0), |k| step(BPF_RET, k, 0, 0));
    // From the step with this index, to one of two others.
    let jump =
        |from: u8, test, k, yes: u8, no: u8| step(BPF_JMP | test, k, yes - from - 1, no - from - 1);
    // The kernel gives the address after the call.
    let [(start_high, start_low), (end_high, end_low)] =
        [code.start, code.end].map(|it| ((it >> 32) as u32, it as u32));
    [
        load(ARCH),
        jump(1, BPF_JEQ, AUDIT_ARCH, 2, ALLOW),
        load(HIGH),
        jump(3, BPF_JGT, start_high, 7, 4),
        jump(4, BPF_JEQ, start_high, 5, 13),
        load(LOW),
        jump(6, BPF_JGT, start_low, 7, 13),
        load(HIGH),
        jump(8, BPF_JGT, end_high, 13, 9),
        jump(9, BPF_JEQ, end_high, 10, 12),
        load(LOW),
        jump(11, BPF_JGT, end_low, 13, 12),
        give(SECCOMP_RET_TRAP | MARK),
        load(NUMBER),
        jump(14, BPF_JEQ, Sysno::prctl as u32, 15, ALLOW),
        load(FIRST_ARGUMENT),
        jump(16, BPF_JEQ, MARK, 17, ALLOW),
        step(BPF_JMP | BPF_JA, (!is_marked).into(), 0, 0),
        give(SECCOMP_RET_ERRNO | EALREADY as u32),
        give(SECCOMP_RET_ALLOW),
    ]
}

/// Has every thread's calls from a range trap, if the kernel allows it.
pub fn trap_calls_in(code: &Range<usize>) {
    let install = |is_marked: bool| {
        let mut steps = filter(code, is_marked);
        let program = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        // It confines nothing, so it needs no defence against speculation.
        let flags = SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_SPEC_ALLOW;
        let words = [SECCOMP_SET_MODE_FILTER as usize, flags as usize, &raw const program as usize];
        // SAFETY: the program outlives the call, and the gate takes the signal.
        unsafe { own_call(Sysno::seccomp, words) }
    };
    if install(false) == -EACCES as isize {
        // SAFETY: the call takes only numbers.
        unsafe { own_call(Sysno::prctl, [PR_SET_NO_NEW_PRIVS as usize, 1]) };
        install(true);
    }
}

/// Whether some memory has what looks like a call. What has never been touched is not read, as that could take memory.
pub fn has_calls(code: &Range<usize>) -> bool {
    let mut copy: List<u8> = std::iter::repeat_n(0, LEAD + PIECE).collect();
    code.clone().step_by(PIECE).any(|start| {
        let (first, end) =
            (code.start.max(start.saturating_sub(LEAD)), code.end.min(start + PIECE));
        if !may_be_paged(start, 1)
            && not_resident(start..end).count() == (end - start) / page_size()
        {
            return false;
        }
        // SAFETY: it fits.
        let len = unsafe { uaccess::copy_some(copy.as_mut_ptr() as usize, first, end - first) };
        let part = len.min((start - first).saturating_sub(1))..len;
        // Unoptimised, the decoder needs a larger stack than the gate's.
        in_context(|| arch::calls_in(&copy[..len], part, |_| Place::Unknown).next().is_some())
    })
}
