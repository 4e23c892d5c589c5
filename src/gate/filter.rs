//! Asks a seccomp filter, before it is installed, what it would do to the pager's own calls.

use libc::*;

use super::access;
use super::entry::PR_SET_SYSCALL_USER_DISPATCH;
use crate::collections::List;

/// Why a process is outside the cap. It reads on from "it".
pub const FORBIDS_PAGING: &str = "has a seccomp filter that forbids paging";

const UFFDIO_COPY: u64 = 0xc028_aa03;
const AUDIT_ARCH_X86_64: u32 = 0xc000_003e;
const MOST_INSTRUCTIONS: usize = 4096;

/// The calls that paging cannot do without, each with the second argument that it is made with.
const NEEDED: [(c_long, u64); 16] = [
    (SYS_ioctl, UFFDIO_COPY),
    (SYS_pread64, 0),
    (SYS_pwrite64, 0),
    (SYS_madvise, 0),
    (SYS_mincore, 0),
    (SYS_mmap, 0),
    (SYS_munmap, 0),
    (SYS_mprotect, 0),
    (SYS_futex, (FUTEX_WAIT | FUTEX_PRIVATE_FLAG) as u64),
    (SYS_clock_nanosleep, 0),
    (SYS_poll, 0),
    (SYS_epoll_wait, 0),
    (SYS_recvmsg, 0),
    (SYS_fstat, 0),
    (SYS_getrandom, 0),
    (SYS_rt_sigprocmask, 0),
];
/// Those that put a new thread or process behind the gate.
const ATTACHING: [c_long; 3] = [SYS_gettid, SYS_sigaltstack, SYS_prctl];
/// Those that may fail, as long as they do not kill.
const TRIED: [c_long; 29] = [
    SYS_userfaultfd,
    SYS_clone,
    SYS_getpid,
    SYS_rt_tgsigqueueinfo,
    SYS_io_uring_setup,
    SYS_io_uring_enter,
    SYS_io_setup,
    SYS_io_submit,
    SYS_io_getevents,
    SYS_io_destroy,
    SYS_eventfd2,
    SYS_process_madvise,
    SYS_pidfd_open,
    SYS_timerfd_create,
    SYS_timerfd_settime,
    SYS_epoll_create1,
    SYS_epoll_ctl,
    SYS_pipe2,
    SYS_socket,
    SYS_connect,
    SYS_sendmsg,
    SYS_memfd_create,
    SYS_openat,
    SYS_fcntl,
    SYS_fallocate,
    SYS_prlimit64,
    SYS_sysinfo,
    SYS_sched_yield,
    SYS_sched_getaffinity,
];

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    Harmless,
    StopsPaging,
    KillsPager,
    KillsGate,
}

/// Runs classic BPF on a call. `None` if the program is one that the kernel would refuse.
fn verdict(program: &[sock_filter], number: c_long, second: u64) -> Option<u32> {
    let mut data = [0u32; 16];
    (data[0], data[1], data[6], data[7]) =
        (number as u32, AUDIT_ARCH_X86_64, second as u32, (second >> 32) as u32);
    // Of these calls, only `prctl` has a first argument that a filter could know.
    data[4] = PR_SET_SYSCALL_USER_DISPATCH as u32;
    let (mut a, mut x, mut memory, mut next) = (0u32, 0u32, [0u32; 16], 0);
    loop {
        let &sock_filter { code, jt, jf, k } = program.get(next)?;
        let (code, word) = (u32::from(code), k as usize);
        let operand = if code & BPF_X != 0 { x } else { k };
        let loaded = || match code & 0xe0 {
            BPF_IMM => Some(k),
            BPF_ABS => data.get(word / 4).copied(),
            BPF_MEM => memory.get(word).copied(),
            _ => Some(size_of_val(&data) as u32),
        };
        next += 1;
        match (code & 7, code & 0xf0) {
            (BPF_LD, _) => a = loaded()?,
            (BPF_LDX, _) => x = loaded()?,
            (BPF_ST, _) => *memory.get_mut(word)? = a,
            (BPF_STX, _) => *memory.get_mut(word)? = x,
            (BPF_ALU, BPF_ADD) => a = a.wrapping_add(operand),
            (BPF_ALU, BPF_SUB) => a = a.wrapping_sub(operand),
            (BPF_ALU, BPF_MUL) => a = a.wrapping_mul(operand),
            (BPF_ALU, BPF_DIV) => a = a.checked_div(operand)?,
            (BPF_ALU, BPF_OR) => a |= operand,
            (BPF_ALU, BPF_AND) => a &= operand,
            (BPF_ALU, BPF_XOR) => a ^= operand,
            (BPF_ALU, BPF_LSH) => a = a.wrapping_shl(operand),
            (BPF_ALU, BPF_RSH) => a = a.wrapping_shr(operand),
            (BPF_ALU, _) => a = a.wrapping_neg(),
            (BPF_JMP, BPF_JA) => next += word,
            (BPF_JMP, test) => {
                let holds = match test {
                    BPF_JEQ => a == operand,
                    BPF_JGT => a > operand,
                    BPF_JGE => a >= operand,
                    _ => a & operand != 0,
                };
                next += usize::from(if holds { jt } else { jf });
            }
            (BPF_RET, source) => return Some(if source == BPF_A { a } else { k }),
            (_, BPF_TAX) => x = a,
            _ => a = x,
        }
    }
}

fn effect(program: &[sock_filter]) -> Effect {
    let needed = NEEDED.into_iter().map(|(number, second)| (number, second, Effect::StopsPaging));
    let calls = needed
        .chain(TRIED.into_iter().chain(ATTACHING).map(|number| (number, 0, Effect::Harmless)));
    let effects = calls.map(|(number, second, if_it_fails)| {
        match verdict(program, number, second).map(|verdict| verdict & SECCOMP_RET_ACTION_FULL) {
            Some(SECCOMP_RET_KILL_PROCESS | SECCOMP_RET_KILL_THREAD) => {
                if ATTACHING.contains(&number) { Effect::KillsGate } else { Effect::KillsPager }
            }
            Some(SECCOMP_RET_ERRNO | SECCOMP_RET_TRAP) => if_it_fails,
            _ => Effect::Harmless,
        }
    });
    effects.max().unwrap_or(Effect::Harmless)
}

/// The effect of the `sock_fprog` at an address. One that cannot be read will not be installed.
pub fn effect_of(address: usize) -> Effect {
    let Ok(sock_fprog { len, filter }) = access::read(address) else { return Effect::Harmless };
    let each = (0..usize::from(len).min(MOST_INSTRUCTIONS))
        .map(|index| access::read(filter.wrapping_add(index) as usize).ok());
    each.collect::<Option<List<sock_filter>>>().map_or(Effect::Harmless, |program| effect(&program))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It gives one call a verdict, if the low byte of its second argument is `low`.
    fn on(number: c_long, low: u32, verdict: u32) -> Effect {
        let step = |code: u32, k, jf| sock_filter { code: code as u16, jt: 0, jf, k };
        effect(&[
            step(BPF_LD | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ, number as u32, 4),
            step(BPF_LD | BPF_ABS, 24, 0),
            step(BPF_ALU | BPF_AND, 0xff, 0),
            step(BPF_JMP | BPF_JEQ, low, 1),
            step(BPF_RET, verdict, 0),
            step(BPF_RET, SECCOMP_RET_ALLOW, 0),
        ])
    }

    #[test]
    fn only_what_it_does_to_the_pagers_calls_counts() {
        assert_eq!(on(SYS_reboot, 0, SECCOMP_RET_KILL_PROCESS), Effect::Harmless);
        assert_eq!(
            on(SYS_ioctl, TIOCSTI as u32 & 0xff, SECCOMP_RET_KILL_PROCESS),
            Effect::Harmless
        );
        assert_eq!(on(SYS_ioctl, 3, SECCOMP_RET_ERRNO | 1), Effect::StopsPaging);
        assert_eq!(on(SYS_clone, 0, SECCOMP_RET_TRAP), Effect::Harmless);
        assert_eq!(on(SYS_clone, 0, SECCOMP_RET_KILL_THREAD), Effect::KillsPager);
        assert_eq!(on(SYS_prctl, 0, SECCOMP_RET_KILL_THREAD), Effect::KillsGate);
    }
}
