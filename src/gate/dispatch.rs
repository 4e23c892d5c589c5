//! The slow path: it takes each call to its handler, and makes it again if only a kick cut it short.

use libc::*;
use nix::errno::Errno;

use super::access::{self, PAGE};
use super::call::{Call, failure, raw};
use super::entry::RESTART;
use super::heap::{self, Heap};
use super::settings::settings;
use super::table::{Use, Way, row};
use super::task::{Registers, Task};
use super::{
    clone, confine, descriptors, exec, futex, hold, memory, pins, ptrace, signals, transfer,
};
use crate::sys::guarded;

const NANOS: i128 = 1_000_000_000;
const UFFDIO_REGISTER: u32 = 0xc020_aa00;
const SYS_IO_PGETEVENTS: c_long = 333;
const SYS_MSEAL: c_long = 462;

pub extern "C" fn slow_path(task: &'static Task) {
    let registers = task.registers.get();
    let call =
        Call { task, number: task.number.get() as i32 as c_long, arguments: registers.arguments };
    let rax = match run(call, (task.tried.get() != 0).then_some(registers.rax as isize)) {
        RESTART => {
            // The signal is delivered first, and then the program's own instruction makes the call again.
            task.resume.set(task.resume.get() - 2);
            task.number.get()
        }
        result => result as usize,
    };
    task.registers.set(Registers { rax, ..task.registers.get() });
}

fn now() -> i128 {
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is valid, so the call cannot fail and set `errno`.
    unsafe { clock_gettime(CLOCK_MONOTONIC, &mut time) };
    i128::from(time.tv_sec) * NANOS + i128::from(time.tv_nsec)
}

/// How long a call was asked to wait: the argument that says so, and the time at which that ends.
fn deadline(call: &Call) -> Option<(Use, i128)> {
    let absolute =
        call.number == SYS_clock_nanosleep && call.arguments[1] as i32 & TIMER_ABSTIME != 0;
    let nanos = |one: &Use| match *one {
        Use::Millis(index) => {
            Some(i128::from(call.arguments[usize::from(index)] as i32) * 1_000_000)
        }
        Use::Span(index) if !absolute => {
            let time =
                access::read_optional::<timespec>(call.arguments[usize::from(index)]).ok()??;
            Some(i128::from(time.tv_sec) * NANOS + i128::from(time.tv_nsec))
        }
        _ => None,
    };
    let (one, nanos) = row(call.number)?.iter().find_map(|one| Some((*one, nanos(one)?)))?;
    (nanos > 0).then(|| (one, now() + nanos))
}

/// `tried` is the result of a direct call that a kick came to.
fn run(mut call: Call, tried: Option<isize>) -> isize {
    let (task, mut done, mut left) = (call.task, 0, timespec { tv_sec: 0, tv_nsec: 0 });
    let deadline = deadline(&call);
    let mut result = match tried {
        Some(moved @ 1..)
            if transfer::shape(&call).is_some_and(|shape| shape.is_exhaustive(&call)) =>
        {
            done = moved as usize;
            RESTART
        }
        Some(result) => result,
        None => attempt(call, &mut done),
    };
    // `close` has closed its descriptor, even if it was interrupted.
    while (result == RESTART || (result == failure(Errno::EINTR) && call.number != SYS_close))
        && task.was_disturbed_in_vain()
    {
        heap::answer_kick(task);
        task.update_attention();
        if futex::is_timed_wait(&call) {
            return 0;
        }
        let nanos = deadline.map_or(0, |(_, end)| (end - now()).max(0));
        (left.tv_sec, left.tv_nsec) = ((nanos / NANOS) as i64, (nanos % NANOS) as i64);
        call = match deadline {
            Some((Use::Millis(index), _)) => {
                call.with(index.into(), (nanos as usize).div_ceil(1_000_000))
            }
            Some((Use::Span(index), _)) => call.pointing(index.into(), &raw const left),
            _ => call,
        };
        result = attempt(call, &mut done);
    }
    if done > 0 { done as isize } else { result }
}

fn attempt(call: Call, done: &mut usize) -> isize {
    if settings().evicts_always && heap::pager().is_some() {
        heap::with(call.task, |heap| {
            if let Heap::Paged(pager) = heap {
                heap::in_space(pager, |space| space.park_all());
            }
        });
    }
    ptrace::before_call(call);
    let result = handle(call, done);
    hold::release(call.task);
    result
}

#[allow(non_upper_case_globals)]
fn handle(mut call: Call, done: &mut usize) -> isize {
    // A call that is newer than the table could touch anything. Programs expect older kernels.
    let Some(uses) = row(call.number) else { return failure(Errno::ENOSYS) };
    let (task, [first, second, third, ..]) = (call.task, call.arguments);
    if uses[0] == Use::Fd && guarded::is_listed(first as i32) {
        call.arguments[0] = usize::MAX;
    }
    if let Some(shape) = transfer::shape(&call) {
        return transfer::run(call, shape, done);
    }
    pins::before_call(call);
    match call.number {
        SYS_mmap => memory::mmap(call),
        SYS_munmap => memory::munmap(call),
        SYS_mremap => memory::mremap(call),
        SYS_mprotect | SYS_pkey_mprotect => memory::mprotect(call),
        SYS_madvise => memory::madvise(call),
        SYS_brk => memory::brk(call),
        SYS_shmat => memory::shmat(call),
        SYS_mlock | SYS_mlock2 | SYS_munlock => memory::mlock(call),
        SYS_munlockall => memory::munlockall(call),
        // A cap and locking everything cannot both hold.
        SYS_mlockall => memory::refuse(call, Errno::EPERM),
        // The pager could not read a page that has a protection key.
        SYS_pkey_alloc => memory::refuse(call, Errno::ENOSPC),
        // These would drop pages behind the pager's back. `madvise` does the same.
        SYS_process_madvise
            if ![MADV_COLD, MADV_PAGEOUT, MADV_WILLNEED].contains(&(call.arguments[3] as i32)) =>
        {
            memory::refuse(call, Errno::EINVAL)
        }
        SYS_futex => futex::futex(call),
        SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork => clone::clone(call),
        SYS_exit | SYS_exit_group => clone::exit(call),
        SYS_execve | SYS_execveat => exec::exec(call),
        SYS_rt_sigaction => raw(signals::sigaction(call)),
        SYS_sigaltstack => raw(signals::sigaltstack(call)),
        SYS_rt_sigprocmask => signals::sigprocmask(call),
        SYS_rt_sigpending => signals::sigpending(call),
        SYS_rt_sigtimedwait => signals::sigtimedwait(call),
        SYS_signalfd | SYS_signalfd4 => signals::signalfd(call),
        SYS_rt_sigreturn => {
            signals::sigreturn(task).map_or_else(|_| signals::die_of_bad_frame(), |()| RESTART)
        }
        SYS_close_range => descriptors::close_range(call),
        SYS_dup2 | SYS_dup3 => descriptors::dup2(call),
        SYS_prctl => confine::prctl(call),
        SYS_arch_prctl => confine::arch_prctl(call),
        SYS_ptrace => ptrace::ptrace(call),
        SYS_seccomp => confine::seccomp(call),
        SYS_io_uring_setup => confine::io_uring_setup(call),
        SYS_unshare
        | SYS_setns
        | SYS_chroot
        | SYS_pivot_root
        | SYS_landlock_restrict_self
        | SYS_capset
        | SYS_setuid
        | SYS_setgid
        | SYS_setreuid
        | SYS_setregid
        | SYS_setresuid
        | SYS_setresgid
        | SYS_setgroups => confine::alone(call),
        SYS_io_setup => pins::io_setup(call),
        SYS_io_submit => pins::io_submit(call),
        SYS_io_getevents | SYS_IO_PGETEVENTS => pins::on_events(call, with_own_mask(call, uses)),
        SYS_io_destroy => pins::io_destroy(call),
        // The kernel keeps these addresses, and touches them when it pleases.
        SYS_set_tid_address | SYS_set_robust_list | SYS_rseq => {
            heap::unpage(
                task,
                first,
                if call.number == SYS_set_tid_address {
                    4
                } else {
                    (second as u32 as usize).min(PAGE)
                },
            );
            let result = call.make();
            (result == 0 && call.number == SYS_set_robust_list)
                .then(|| task.robust_list.set(first));
            result
        }
        // The program takes these ranges for itself.
        SYS_MSEAL => {
            heap::unpage(task, first, second);
            call.make()
        }
        SYS_ioctl if second as u32 == UFFDIO_REGISTER => {
            access::read::<[usize; 2]>(third)
                .into_iter()
                .for_each(|[at, len]| heap::unpage(task, at, len));
            hold::make(call)
        }
        SYS_process_vm_readv | SYS_process_vm_writev => {
            if first as i32 == std::process::id() as i32 {
                let way = if call.number == SYS_process_vm_readv { Way::In } else { Way::Out };
                hold::vector(task, call.arguments[3], call.arguments[4], way);
            }
            hold::make(call)
        }
        _ => with_own_mask(call, uses),
    }
}

/// Any other call. If it waits under a signal mask of its own, the reserved signals stay open.
fn with_own_mask(call: Call, uses: &[Use]) -> isize {
    const IORING_ENTER_EXT_ARG: usize = 8;
    match uses.iter().find(|one| matches!(one, Use::Mask(_) | Use::MaskPair(_))) {
        _ if call.number == SYS_io_uring_enter && call.arguments[3] & IORING_ENTER_EXT_ARG != 0 => {
            hold::make(call)
        }
        Some(&Use::Mask(index)) => {
            signals::with_mask(call.task, call.arguments[usize::from(index)], |mask| {
                hold::make(call.with(index.into(), mask))
            })
        }
        Some(&Use::MaskPair(index)) => {
            match access::read_optional::<[usize; 2]>(call.arguments[usize::from(index)]) {
                Ok(Some([at, size])) => signals::with_mask(call.task, at, |mask| {
                    hold::make(call.pointing(index.into(), &[mask, size]))
                }),
                _ => hold::make(call),
            }
        }
        _ => hold::make(call),
    }
}
