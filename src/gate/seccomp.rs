//! The program's seccomp filters. Each is run on the pager's own calls before it is installed, to see what
//! it would do to them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};

use libc::*;

use super::arch::{AUDIT_ARCH, PR_SET_SYSCALL_USER_DISPATCH, Sysno};
use super::uaccess;
use crate::tenancy::link;

/// Why a process is outside the cap. It reads on from "it".
pub const FORBIDS_PAGING: &str = "has a seccomp filter that forbids paging";

const UFFDIO_COPY: u64 = 0xc028_aa03;

/// The calls that paging cannot do without, each with the second argument that it is made with.
const NEEDED: [(Sysno, u64); 17] = [
    (Sysno::ioctl, UFFDIO_COPY),
    (Sysno::pread64, 0),
    (Sysno::pwrite64, 0),
    (Sysno::madvise, 0),
    (Sysno::mincore, 0),
    (Sysno::mmap, 0),
    (Sysno::munmap, 0),
    (Sysno::mprotect, 0),
    (Sysno::mremap, 0),
    (Sysno::futex, (FUTEX_WAIT | FUTEX_PRIVATE_FLAG) as u64),
    (Sysno::clock_nanosleep, 0),
    (Sysno::POLL, 0),
    (Sysno::EPOLL_WAIT, 0),
    (Sysno::recvmsg, 0),
    (Sysno::fstat, 0),
    (Sysno::getrandom, 0),
    (Sysno::rt_sigprocmask, 0),
];
/// Those that put a new thread or process behind the gate.
const ATTACHING: [Sysno; 3] = [Sysno::gettid, Sysno::sigaltstack, Sysno::prctl];
/// Those that may fail, as long as they do not kill.
const OPTIONAL: [Sysno; 35] = [
    Sysno::userfaultfd,
    Sysno::clone,
    Sysno::getpid,
    Sysno::rt_tgsigqueueinfo,
    Sysno::io_uring_setup,
    Sysno::io_uring_enter,
    Sysno::io_setup,
    Sysno::io_submit,
    Sysno::io_getevents,
    Sysno::io_destroy,
    Sysno::eventfd2,
    Sysno::process_madvise,
    Sysno::pidfd_open,
    Sysno::timer_create,
    Sysno::timer_settime,
    Sysno::timer_delete,
    Sysno::timerfd_create,
    Sysno::timerfd_settime,
    Sysno::epoll_create1,
    Sysno::epoll_ctl,
    Sysno::pipe2,
    Sysno::socket,
    Sysno::connect,
    Sysno::sendmsg,
    Sysno::memfd_create,
    Sysno::openat,
    Sysno::getdents64,
    Sysno::fstatfs,
    Sysno::fcntl,
    Sysno::fallocate,
    Sysno::ftruncate,
    Sysno::prlimit64,
    Sysno::sysinfo,
    Sysno::sched_yield,
    Sysno::sched_getaffinity,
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
fn verdict(program: &[sock_filter], number: Sysno, second: u64) -> Option<u32> {
    let mut data = [0u32; 16];
    (data[0], data[1], data[6], data[7]) =
        (number as u32, AUDIT_ARCH, second as u32, (second >> 32) as u32);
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
        .chain(OPTIONAL.into_iter().chain(ATTACHING).map(|number| (number, 0, Effect::Harmless)));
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
    let program = uaccess::read(address).and_then(|sock_fprog { len, filter }| {
        uaccess::read_array(filter as usize, usize::from(len).min(BPF_MAXINSNS as usize))
    });
    program.map_or(Effect::Harmless, |program| effect(&program))
}

/// What the filters that the program has installed do.
pub struct Filters {
    any: AtomicBool,
    kill_attaching: AtomicBool,
}

impl Filters {
    pub const fn new() -> Self {
        Self { any: AtomicBool::new(false), kill_attaching: AtomicBool::new(false) }
    }

    pub fn add(&self, effect: Effect) {
        self.any.store(true, SeqCst);
        link::MUTED.fetch_or(effect >= Effect::KillsPager, SeqCst);
        self.kill_attaching.fetch_or(effect == Effect::KillsGate, SeqCst);
    }

    /// If there is one, the gate makes no call that it can do without.
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub fn kill_pager(&self) -> bool {
        link::MUTED.load(SeqCst)
    }

    /// Whether a thread would be killed for the calls that put it behind the gate.
    pub fn kill_attaching(&self) -> bool {
        self.kill_attaching.load(SeqCst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It gives one call a verdict, if the low byte of its second argument is `low`.
    fn on(number: Sysno, low: u32, verdict: u32) -> Effect {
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
        assert_eq!(on(Sysno::reboot, 0, SECCOMP_RET_KILL_PROCESS), Effect::Harmless);
        assert_eq!(
            on(Sysno::ioctl, TIOCSTI as u32 & 0xff, SECCOMP_RET_KILL_PROCESS),
            Effect::Harmless
        );
        assert_eq!(on(Sysno::ioctl, 3, SECCOMP_RET_ERRNO | 1), Effect::StopsPaging);
        assert_eq!(on(Sysno::clone, 0, SECCOMP_RET_TRAP), Effect::Harmless);
        assert_eq!(on(Sysno::clone, 0, SECCOMP_RET_KILL_THREAD), Effect::KillsPager);
        assert_eq!(on(Sysno::prctl, 0, SECCOMP_RET_KILL_THREAD), Effect::KillsGate);
    }
}
