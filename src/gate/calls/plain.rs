//! The handler of a call that needs only what its shape says.

use nix::errno::Errno;

use super::call::Call;
use super::hold;
use super::shape::{Arg, Direction};
use super::structs::{sigset, sigset_argpack};
use crate::gate::arch::RESTART;
use crate::gate::kernel::{self, failure};
use crate::gate::signals::set::RESERVED_MASK;
use crate::gate::task::Task;
use crate::gate::uaccess;

/// If it waits under a signal mask of its own, the reserved signals stay open.
pub fn make(call: Call) -> isize {
    for fact in call.shape.iter() {
        match fact {
            Arg::Mask(index) => {
                let make = |mask| hold::make(call.with(index, mask));
                return with_mask(call.task, call.argument(index), make);
            }
            Arg::MaskPair(index) => {
                let pair = uaccess::read_optional::<sigset_argpack>(call.argument(index));
                let Ok(Some([at, size])) = pair else { break };
                let make = |mask| hold::make(call.pointing(index, &[mask, size]));
                return with_mask(call.task, at, make);
            }
            _ => {}
        }
    }
    hold::make(call)
}

/// Makes a call that waits under the mask at an address. `make` is given the address of one to use instead.
fn with_mask(task: &Task, at: usize, make: impl FnOnce(usize) -> isize) -> isize {
    let Ok(Some(mask)) = uaccess::read_optional::<sigset>(at) else { return make(at) };
    let signals = &task.signals;
    if signals.has_deliverable_under(signals.blocked()) {
        return RESTART;
    }
    signals.call_mask.set(Some(mask));
    task.update_work_pending();
    let real = mask & !RESERVED_MASK;
    let result = make(&raw const real as usize);
    let unblocked_one = result == RESTART && signals.deferred.get().is_none();
    if (unblocked_one || result == failure(Errno::EINTR)) && signals.has_deliverable_under(mask) {
        // The handler runs under the call's mask.
        return failure(Errno::EINTR);
    }
    signals.call_mask.set(None);
    result
}

/// The remote side is this process's memory too, if it names itself.
fn process_vm(call: Call, remote: Direction) -> isize {
    let [id, _, _, at, count, _] = call.arguments;
    if id as i32 == kernel::process_id() {
        hold::vector(call.task, at, count, remote);
    }
    hold::make(call)
}

pub fn process_vm_readv(call: Call) -> isize {
    process_vm(call, Direction::In)
}

pub fn process_vm_writev(call: Call) -> isize {
    process_vm(call, Direction::Out)
}
