//! The calls that change what a thread may do, or that would take from the gate something that it needs.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use libc::*;
use nix::errno::Errno;

use super::call::{Call, failure};
use super::dormant::{Dormant, HAS_RING};
use super::filter::{self, Effect};
use super::heap::{self, Heap};
use super::settings::{FILTERED, settings};
use super::support::has_userfaultfd;
use super::{entry, hold, world};
use crate::options::{Feature, Serve, Tracking};
use crate::sys::context::ARCH_SET_GS;
use crate::sys::marks;
use crate::sys::uffd::{Delivery, Uffd};
use crate::tenancy::link;

const DISPATCH: i32 = entry::PR_SET_SYSCALL_USER_DISPATCH as i32;
const ARCH_GET_GS: usize = 0x1004;
/// A thread counts for a moment after it has been joined.
const SETTLING: [Duration; 5] = {
    let millis = Duration::from_millis;
    [millis(1), millis(2), millis(5), millis(20), millis(100)]
};

/// Whether the swap folders, the kernel's faults or the process's own files in `/proc` may be out of reach after the call.
#[allow(non_upper_case_globals)]
fn loses_access(call: &Call) -> bool {
    let is_open_to_all = |folder: &std::path::PathBuf| {
        use std::os::unix::fs::MetadataExt;
        folder.metadata().is_ok_and(|found| found.mode() & 0o3 == 0o3)
    };
    match call.number {
        SYS_chroot | SYS_pivot_root | SYS_landlock_restrict_self => true,
        SYS_setuid | SYS_setreuid | SYS_setresuid | SYS_capset => {
            let needs_root = HAS_RING.load(SeqCst)
                || !has_userfaultfd()
                || !settings().options.swap_dirs.iter().all(is_open_to_all);
            needs_root && nix::unistd::geteuid().is_root()
        }
        _ => false,
    }
}

/// Makes a call while the pager has no thread. Some need the caller to be the only one. The others change
/// only the caller, and the pager's thread must not keep a right that the program has given up.
pub fn alone(call: Call) -> isize {
    let call = hold::arguments(call, 64 << 10);
    let wants_pager = |dormant: &mut Dormant| {
        // In another network namespace, the supervisor cannot be found.
        let flags = call.arguments[usize::from(call.number == SYS_setns)] as i32;
        if [SYS_unshare, SYS_setns].contains(&call.number) && flags & CLONE_NEWNET != 0 {
            dormant.join(false);
        }
        loses_access(&call)
    };
    heap::waking(call.task, wants_pager, |heap| {
        let Heap::Paged(pager) = heap else { return call.force() };
        if call.task.guest.get() {
            return call.force();
        }
        loses_access(&call).then(|| pager.prepare_store());
        pager.without_thread(|_, had_thread| {
            let mut result = call.force();
            for pause in SETTLING
                .into_iter()
                .filter(|_| had_thread && [SYS_unshare, SYS_setns].contains(&call.number))
            {
                if ![Errno::EINVAL, Errno::EUSERS].map(failure).contains(&result) {
                    break;
                }
                std::thread::sleep(pause);
                result = call.force();
            }
            result
        })
    })
}

/// Adds a seccomp filter, or enters the strict mode. If paging would not survive that, it ends first.
fn add_filter(call: Call, program: Option<usize>) -> isize {
    let effect = program.map_or(Effect::KillsGate, filter::effect_of);
    if effect != Effect::Harmless && !call.task.guest.get() {
        heap::with(call.task, |heap| heap.give_up(call.task, filter::FORBIDS_PAGING));
    }
    let result = alone(call);
    if result >= 0 && !call.task.guest.get() {
        FILTERED.store(true, SeqCst);
        link::MUTED.fetch_or(effect >= Effect::KillsPager, SeqCst);
        entry::ATTACHING_KILLS.fetch_or(effect == Effect::KillsGate, SeqCst);
    }
    result
}

pub fn seccomp(call: Call) -> isize {
    match call.arguments[0] as u32 {
        SECCOMP_SET_MODE_STRICT if call.arguments[1..3] == [0, 0] => add_filter(call, None),
        SECCOMP_SET_MODE_FILTER => add_filter(call, Some(call.arguments[2])),
        _ => hold::make(call),
    }
}

pub fn prctl(call: Call) -> isize {
    match call.arguments[0] as i32 {
        PR_SET_SECCOMP => add_filter(
            call,
            (call.arguments[1] as u32 != SECCOMP_MODE_STRICT).then_some(call.arguments[2]),
        ),
        // A run inside this one asks so, before it starts a program with a gate of its own.
        DISPATCH if call.arguments[1] == 0 => 0,
        DISPATCH => failure(Errno::EBUSY),
        // Its files in `/proc` will then be root's.
        PR_SET_DUMPABLE if call.arguments[1] == 0 => {
            heap::waking(call.task, |_| !has_userfaultfd(), |_| call.force())
        }
        _ => hold::make(call),
    }
}

pub fn arch_prctl(call: Call) -> isize {
    match call.arguments[0] {
        ARCH_SET_GS => failure(Errno::EPERM),
        ARCH_GET_GS => {
            super::call::raw(super::access::write(call.arguments[1], &0usize).map(|()| 0))
        }
        _ => hold::make(call),
    }
}

/// A ring touches memory after its calls have returned. That works only where the pager's thread can serve
/// the kernel's own faults. Elsewhere there is no io_uring, as in most containers.
pub fn io_uring_setup(call: Call) -> isize {
    let options = &settings().options;
    let may_have_faults = || {
        options.tracking == Tracking::Uffd
            && options.allows(Feature::KernelFaults)
            && options.allows(Feature::Userfaultfd)
            && Uffd::open(Delivery::AllMessages, None).is_ok_and(|uffd| uffd.kernel_faults)
    };
    let is_due = |heap: &mut Heap| {
        !matches!(heap, Heap::Unpaged) && !HAS_RING.load(SeqCst) && may_have_faults()
    };
    let switch = |heap: &mut Heap, due: bool| {
        let switched = match heap {
            Heap::Unpaged => return true,
            Heap::Paged(pager) if due && pager.shared.is_inline() => world::stop(call.task, || {
                pager.without_thread(|engine, _| engine.serve_by(Serve::Thread).is_ok())
            }),
            _ => due,
        };
        HAS_RING.fetch_or(switched, SeqCst) || switched
    };
    // A region's pager gives its ring only memory of its own.
    if marks::is_pager_thread() || heap::without_guests(call.task, is_due, switch) {
        hold::make(call)
    } else {
        failure(Errno::ENOSYS)
    }
}
