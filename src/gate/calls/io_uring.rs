//! io_uring. A ring touches memory after its calls have returned. That works only where the pager's thread
//! can serve the kernel's own faults. Elsewhere there is no io_uring, as in most containers.

use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::call::Call;
use super::{arguments, devices, plain};
use crate::gate::heap::Heap;
use crate::gate::heap_lock::{stop_others, without_vm_sharers};
use crate::gate::kernel::failure;
use crate::gate::process::process;
use crate::gate::threads::is_regions_thread;
use crate::options::{Options, Serve, Tracking};
use crate::vm::kernel::Mechanism;
use crate::vm::page::PageRange;

const ENTER_EXT_ARG: usize = 8;
/// The operations of `io_uring_register` that pin memory.
const REGISTERS_BUFFERS: [usize; 4] = [0, 15, 16, 22];

fn may_serve_kernel_faults() -> bool {
    let options = Options { serve: Serve::Thread, ..process().settings().options.clone() };
    options.tracking == Tracking::Uffd
        && Mechanism::userfaultfd(&options, process().host())
            .is_ok_and(|mechanism| mechanism.capabilities().kernel_faults)
}

pub fn setup(call: Call) -> isize {
    let has_ring = &process().has_ring;
    let is_first = |heap: &mut Heap| {
        !matches!(heap, Heap::Unpaged) && !has_ring.load(SeqCst) && may_serve_kernel_faults()
    };
    let allows_ring = |heap: &mut Heap, is_first: bool| {
        let switched = match heap {
            Heap::Unpaged => return true,
            Heap::Paged(pager) if is_first && pager.shared.is_inline() => {
                stop_others(call.task, || {
                    pager.without_thread(|engine, _| engine.serve_by(Serve::Thread).is_ok())
                })
            }
            _ => is_first,
        };
        if switched {
            // The kernel's own write to a file that is watched for writes would fail.
            process().deferred.release(heap, PageRange::ALL);
        }
        has_ring.fetch_or(switched, SeqCst) || switched
    };
    // A region's pager gives its ring only memory of its own.
    if is_regions_thread() || without_vm_sharers(call.task, is_first, allows_ring) {
        arguments::make(call)
    } else {
        failure(Errno::ENOSYS)
    }
}

pub fn enter(call: Call) -> isize {
    // With this flag, the argument is no signal mask.
    if call.arguments[3] & ENTER_EXT_ARG != 0 { arguments::make(call) } else { plain::make(call) }
}

pub fn register(call: Call) -> isize {
    if REGISTERS_BUFFERS.contains(&(call.arguments[1] & 0xff)) {
        devices::before_long_term_pin(call.task);
    }
    arguments::make(call)
}
