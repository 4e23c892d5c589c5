//! Memory that a device writes to after the call has returned.
//!
//! `UFFDIO_MOVE` refuses a page that the kernel has pinned. A pager that copies pages out cannot tell, and
//! would lose what the device writes. So there the buffers of direct AIO reads are held until their events
//! are collected, and a process that lends its memory to a driver for good is not paged at all.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use libc::*;

use super::call::Call;
use super::heap;
use super::support::{has_userfaultfd, sees_pins};
use super::task::Task;
use super::{access, hold};
use crate::collections::List;
use crate::paging::areas::Holder;
use crate::sys::aio::Event;
use crate::sys::context;

const READ: u16 = 0;
const READ_VECTOR: u16 = 7;
/// It reads on from "it".
const LENDS_MEMORY: &str = "lets a driver keep its pages, which only userfaultfd could tell";

/// Whether the program has an AIO context, and its reads need holding.
static WATCHING: AtomicBool = AtomicBool::new(false);
/// The direct reads in flight: each one's context, and its request's address, which names its holder. It
/// is locked only under the heap's lock, so that no fork finds it taken.
static READS: Mutex<Vec<(usize, usize)>> = Mutex::new(Vec::new());

fn reads() -> MutexGuard<'static, Vec<(usize, usize)>> {
    READS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// In a forked child, which has none of its parent's contexts.
pub fn forget_requests() {
    reads().clear();
}

/// Whether a request goes to a driver that pins memory: RDMA, VFIO, video capture or NVIDIA's.
fn is_for_pinning_driver(call: &Call) -> bool {
    const KINDS: [u8; 4] = [0x1b, b';', b'V', b'F'];
    /// Consoles and frame buffers use the same letters.
    const HARMLESS_MAJORS: [u32; 3] = [4, 5, 29];
    let is_device = || {
        // SAFETY: it is plain data.
        let mut file: stat = unsafe { std::mem::zeroed() };
        Call { number: SYS_fstat, ..*call }.pointing(1, &raw mut file).force() == 0
            && file.st_mode & S_IFMT == S_IFCHR
            && !HARMLESS_MAJORS.contains(&major(file.st_rdev))
    };
    KINDS.contains(&((call.arguments[1] >> 8) as u8)) && is_device()
}

#[allow(non_upper_case_globals)]
pub fn before_call(call: Call) {
    const REGISTERS_BUFFERS: [usize; 4] = [0, 15, 16, 22];
    let lends = match call.number {
        SYS_ioctl => is_for_pinning_driver(&call),
        SYS_io_uring_register => REGISTERS_BUFFERS.contains(&(call.arguments[1] & 0xff)),
        _ => false,
    };
    if lends && !call.task.guest.get() && !context::run(has_userfaultfd) {
        heap::with(call.task, |heap| heap.give_up(call.task, LENDS_MEMORY));
    }
}

pub fn io_setup(call: Call) -> isize {
    // A pager's thread reads only into buffers of its own.
    if !crate::sys::marks::is_pager_thread() && !context::run(sees_pins) {
        // A pager that started later would not know what is in flight.
        heap::waking(
            call.task,
            |dormant| dormant.barred.is_none(),
            |_| WATCHING.store(true, SeqCst),
        );
    }
    hold::make(call)
}

/// The addresses of some requests of `io_submit`.
fn requests(call: &Call) -> impl Iterator<Item = usize> {
    hold::elements(call.arguments[2], call.arguments[1].min(isize::MAX as usize))
}

/// Holds the buffers of a request, if it is a direct read. The call's own hold has brought them in.
fn hold_read(call: &Call, address: usize) -> bool {
    let Ok(request) = access::read::<iocb>(address) else { return false };
    let (at, len) = (request.aio_buf as usize, request.aio_nbytes as usize);
    let buffers: List<[usize; 2]> = match request.aio_lio_opcode {
        READ => [[at, len]].into_iter().collect(),
        READ_VECTOR => hold::elements(at, len.min(UIO_MAXIOV as usize)).collect(),
        _ => return false,
    };
    let arguments = [request.aio_fildes as usize, F_GETFL as usize, 0, 0, 0, 0];
    let flags = Call { number: SYS_fcntl, arguments, ..*call }.force();
    let is_direct = flags >= 0 && flags as i32 & O_DIRECT != 0;
    if let Some(pager) = heap::pager().filter(|_| is_direct) {
        heap::with(call.task, |_| {
            reads().push((call.arguments[0], address));
            for [at, len] in buffers {
                pager.shared.hold(at..at.saturating_add(len), Holder(address));
            }
        });
    }
    is_direct
}

/// Ends one read for each of these addresses. A program may use one request for many at once.
fn release(task: &Task, context: usize, addresses: &[usize]) {
    heap::with(task, |_| {
        let mut reads = reads();
        for &address in addresses {
            let Some(index) = reads.iter().position(|read| *read == (context, address)) else {
                continue;
            };
            reads.swap_remove(index);
            if reads.iter().all(|(_, other)| *other != address) {
                heap::pager().inspect(|pager| pager.shared.release(Holder(address)));
            }
        }
    });
}

/// It takes as many calls as are needed to hold little at a time.
pub fn io_submit(call: Call) -> isize {
    let ([context, count, list, ..], mut done) = (call.arguments, 0);
    loop {
        let rest = call.with(1, count - done).with(2, list.wrapping_add(done * size_of::<usize>()));
        let part = hold::arguments(rest, 0);
        let watched = requests(&part).enumerate().take_while(|_| WATCHING.load(SeqCst));
        let held: List<(usize, usize)> = watched.filter(|(_, at)| hold_read(&part, *at)).collect();
        let result = if done == 0 { part.make() } else { part.force() };
        let started = result.max(0) as usize;
        let refused = held.into_iter().filter(|(nth, _)| *nth >= started).map(|(_, at)| at);
        let refused: List<usize> = refused.collect();
        (!refused.is_empty()).then(|| release(call.task, context, &refused));
        hold::release(call.task);
        done += started;
        if result as usize != part.arguments[1] || done == count {
            return if done > 0 { done as isize } else { result };
        }
    }
}

/// Is given the result of `io_getevents` or `io_pgetevents`, and returns it.
pub fn on_events(call: Call, result: isize) -> isize {
    if result > 0 && WATCHING.load(SeqCst) {
        let events = hold::elements::<Event>(call.arguments[3], result as usize);
        let addresses: List<usize> = events.map(|[_, request, ..]| request as usize).collect();
        release(call.task, call.arguments[0], &addresses);
    }
    result
}

pub fn io_destroy(call: Call) -> isize {
    let (context, result) = (call.arguments[0], call.make());
    if result == 0 && WATCHING.load(SeqCst) && !crate::sys::marks::is_pager_thread() {
        let left: List<usize> = heap::with(call.task, |_| {
            reads().iter().filter(|(other, _)| *other == context).map(|(_, at)| *at).collect()
        });
        release(call.task, context, &left);
    }
    result
}
