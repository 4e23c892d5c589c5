//! System V segments. One that is on the disk is attached out of the program's sight, so that the kernel counts
//! that, and its disk file is mapped where the program expects it.

use std::os::fd::AsRawFd;

use libc::*;
use nix::errno::Errno;

use crate::gate::arch::{Sysno, own_call, page_size};
use crate::gate::calls::call::Call;
use crate::gate::calls::{deferred, mapping, plain};
use crate::gate::deferred::may_be_deferred;
use crate::gate::heap::pages_over;
use crate::gate::heap_lock::with_heap;
use crate::gate::kernel::{checked, failure};
use crate::gate::process::{in_context, process};
use crate::gate::sharing::requests::{Replied, ask, join};
use crate::mappings::deferred::{Kind, Part};
use crate::sys::files::Status;
use crate::sys::vm;
use crate::tenancy::sharing::messages::{Reply, Request};
use crate::tenancy::sharing::{LEAST_BYTES, ipc_namespace};

/// The `libc` crate lacks it.
const SHM_STAT: i32 = 13;

/// A segment on the disk has its permissions for as long as the reply is kept.
fn visit(call: &Call, id: usize, may_move: bool) -> Option<Replied> {
    process().shares_in()?;
    ask(
        call.task,
        Request::Segment { id: id as i32, namespace: in_context(ipc_namespace), may_move },
        &[],
    )
}

pub fn shmget(call: Call) -> isize {
    let ([key, len, ..], flags) = (call.arguments, call.arguments[2] as i32);
    let result = call.force();
    if result == failure(Errno::EACCES) && process().shares_in().is_some() {
        // SAFETY: with no flags, the call only finds it.
        let _visit =
            checked(unsafe { own_call(Sysno::shmget, [key]) }).map(|id| visit(&call, id, true));
        return call.force();
    }
    if result >= 0 && len as u64 > LEAST_BYTES {
        visit(&call, result as usize, flags & SHM_HUGETLB == 0);
    }
    result
}

pub fn shmctl(call: Call) -> isize {
    let is_about_permissions =
        [IPC_STAT, IPC_SET, SHM_STAT].contains(&(call.arguments[1] as i32 & 0xff));
    let _visit = is_about_permissions.then(|| visit(&call, call.arguments[0], true));
    plain::make(call.forced())
}

pub fn shmat(call: Call) -> isize {
    let ([id, ..], flags) = (call.arguments, call.arguments[2] as i32);
    let visit = visit(&call, id, true);
    let file = match &visit {
        Some(Replied { reply: Reply::Failed { errno }, .. }) => return -*errno as isize,
        Some(Replied { file: Some(file), .. }) => file.as_raw_fd(),
        _ => return mapping::shmat(call.forced()),
    };
    join(call.task);
    let result = mapping::shmat(call.forced());
    let (Ok(at), len) = (checked(result), Status::of(file).size as usize) else { return result };
    let prot = PROT_READ
        | if flags & SHM_RDONLY == 0 { PROT_WRITE } else { 0 }
        | if flags & SHM_EXEC == 0 { 0 } else { PROT_EXEC };
    // SAFETY: the program has yet to be told of the address, and never is of the other.
    unsafe {
        let hidden = checked(own_call(Sysno::shmat, [id, 0, SHM_RDONLY as usize]));
        match hidden.and_then(|hidden| {
            vm::map((at, len), prot, MAP_SHARED | MAP_FIXED, (file, 0)).map(|_| hidden)
        }) {
            Ok(hidden) => {
                let moved_by = (hidden as u64 / page_size() as u64)
                    .wrapping_sub(at as u64 / page_size() as u64);
                let part = Part { kind: Kind::Segment { moved_by }, prot };
                with_heap(call.task, |heap| {
                    process().deferred.add(heap, pages_over(at, len), part)
                });
                result
            }
            Err(cause) => {
                hidden.into_iter().chain([at]).for_each(|at| _ = vm::unmap(at, len));
                failure(cause)
            }
        }
    }
}

pub fn shmdt(call: Call) -> isize {
    let at = call.arguments[0];
    let find = |_: &mut _| process().deferred.table().segment_at(pages_over(at, 1).start);
    match (at.is_multiple_of(page_size()) && may_be_deferred(at, 1))
        .then(|| with_heap(call.task, find))
        .flatten()
    {
        Some(pages) => {
            deferred::forget(call.task, (at, pages.len() * page_size()), false);
            // SAFETY: the program has asked for it.
            unsafe { own_call(Sysno::munmap, [at, pages.len() * page_size()]) }
        }
        None => call.force(),
    }
}
