//! The calls that change who a thread is, or what it may reach.
//!
//! Each is made while the pager has no thread. Some need the caller to be the only one. The others change
//! only the caller, and the pager's thread must not keep a right that the program has given up.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::errno::Errno;

use super::arguments;
use super::call::Call;
use crate::gate::dormant::Dormant;
use crate::gate::heap::Heap;
use crate::gate::heap_lock::with_pager_if;
use crate::gate::kernel::failure;
use crate::gate::process::process;
use crate::sys::info::has_kernel_swap;

/// The kernel counts a thread for a moment after it has been joined.
const RETRY_MILLIS: [u64; 5] = [1, 2, 5, 20, 100];

#[derive(Clone, Copy)]
enum Change {
    /// It takes nothing that a pager needs.
    Harmless,
    /// The swap folders may be out of reach afterwards.
    Files,
    /// Root may lose the swap folders, the kernel's faults, or its `pagemap`.
    User,
    /// It needs a single thread. These are its `CLONE_*` flags.
    Namespaces(i32),
}

impl Change {
    fn loses_access(self) -> bool {
        let is_open_to_all =
            |folder: &PathBuf| folder.metadata().is_ok_and(|found| found.mode() & 0o3 == 0o3);
        let needs_root = || {
            process().has_ring.load(SeqCst)
                || has_kernel_swap()
                || !process().settings().options.swap_dirs.iter().all(is_open_to_all)
        };
        match self {
            Self::Files => true,
            Self::User => needs_root() && nix::unistd::geteuid().is_root(),
            // The helper of a remote store can be found only in the run's network namespace.
            Self::Namespaces(flags) => {
                flags & libc::CLONE_NEWNET != 0 && process().settings().options.store.is_some()
            }
            Self::Harmless => false,
        }
    }
}

fn make(call: Call, change: Change) -> isize {
    arguments::hold_all(&call);
    let needs_pager = |dormant: &mut Dormant| {
        // In another network namespace, the supervisor cannot be found.
        if matches!(change, Change::Namespaces(flags) if flags & libc::CLONE_NEWNET != 0) {
            dormant.join();
        }
        change.loses_access()
    };
    with_pager_if(call.task, needs_pager, |heap| {
        let (Heap::Paged(pager), false) = (heap, call.task.is_vm_sharer.get()) else {
            return call.force();
        };
        if change.loses_access() {
            pager.prepare_store();
        }
        pager.without_thread(|_, had_thread| {
            let may_retry = had_thread && matches!(change, Change::Namespaces(_));
            let mut result = call.force();
            for millis in RETRY_MILLIS {
                if !may_retry || ![Errno::EINVAL, Errno::EUSERS].map(failure).contains(&result) {
                    break;
                }
                std::thread::sleep(Duration::from_millis(millis));
                result = call.force();
            }
            result
        })
    })
}

/// For a change that the pager's thread must inherit, and that takes nothing from it.
pub fn inherited(call: Call) -> isize {
    make(call, Change::Harmless)
}

pub fn files(call: Call) -> isize {
    make(call, Change::Files)
}

pub fn user(call: Call) -> isize {
    make(call, Change::User)
}

pub fn unshare(call: Call) -> isize {
    make(call, Change::Namespaces(call.arguments[0] as i32))
}

pub fn setns(call: Call) -> isize {
    make(call, Change::Namespaces(call.arguments[1] as i32))
}
