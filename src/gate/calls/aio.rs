//! Linux AIO. A device writes to the buffer of a direct read after the call has returned.
//!
//! `UFFDIO_MOVE` refuses a page that the kernel has pinned. A pager that copies pages out cannot tell, so
//! there such buffers are held until their events are collected.

use libc::{O_DIRECT, UIO_MAXIOV, iocb};

use super::arguments::{self, Holds};
use super::call::Call;
use super::structs::{AIO_READ, AIO_READ_VECTOR, io_event, iovec};
use super::{hold, plain};
use crate::collections::List;
use crate::gate::capabilities::capabilities;
use crate::gate::heap_lock::{with_heap, with_pager_if};
use crate::gate::process::{in_context, process};
use crate::gate::task::Task;
use crate::gate::threads::is_regions_thread;
use crate::gate::{kernel, uaccess};
use crate::paging::areas::Holder;
use crate::runtime::holds::Limit;

const MOST_AT_ONCE: usize = 1024;

pub fn setup(call: Call) -> isize {
    // A pager's thread reads only into buffers of its own.
    if !is_regions_thread() && !in_context(capabilities).sees_pins {
        // A pager that started later would not know what is in flight.
        let track = |_: &mut _| process().direct_reads.start_tracking();
        with_pager_if(call.task, |dormant| dormant.uncappable.is_none(), track);
    }
    arguments::make(call)
}

/// Holds the buffers of a request, if it is a direct read. The call's own hold has brought them in.
fn hold_read(task: &Task, context: usize, address: usize) -> bool {
    let Ok(request) = uaccess::read::<iocb>(address) else { return false };
    let (at, len) = (request.aio_buf as usize, request.aio_nbytes as usize);
    let buffers: List<iovec> = match request.aio_lio_opcode {
        AIO_READ => [[at, len]].into_iter().collect(),
        AIO_READ_VECTOR => uaccess::elements(at, len.min(UIO_MAXIOV as usize)).collect(),
        _ => return false,
    };
    let is_direct = kernel::file_flags(request.aio_fildes as usize) & O_DIRECT != 0;
    if let Some(pager) = process().pager().filter(|_| is_direct) {
        with_heap(task, |_| {
            process().direct_reads.begin(context, address);
            for [at, len] in buffers {
                let bytes = at..at.saturating_add(len);
                let _ = pager.shared.hold(bytes, Holder(address), Limit::Unlimited);
            }
        });
    }
    is_direct
}

/// Ends one read for each of these requests.
fn release(task: &Task, context: usize, requests: &[usize]) {
    with_heap(task, |_| {
        for &address in requests.iter().filter(|at| process().direct_reads.end(context, **at)) {
            process().pager().inspect(|pager| pager.shared.release(Holder(address)));
        }
    });
}

/// Holds the first of some requests, and as many more as the budget has room for. Returns how many.
fn hold_requests(task: &Task, list: usize, count: usize) -> usize {
    if !process().routes.is_paging() || count as isize <= 0 {
        return count;
    }
    let fits = |nth: &usize| {
        let holds = Holds { task, limit: if *nth == 0 { Limit::Unlimited } else { Limit::Brief } };
        holds.aio_request(list.wrapping_add(nth * size_of::<usize>())).is_ok()
    };
    (0..count.min(MOST_AT_ONCE)).take_while(fits).count().max(1)
}

/// It takes as many calls as are needed to hold little at a time.
pub fn submit(call: Call) -> isize {
    let ([context, count, list, ..], mut done) = (call.arguments, 0);
    loop {
        let rest = list.wrapping_add(done * size_of::<usize>());
        let part = call.with(1, hold_requests(call.task, rest, count - done)).with(2, rest);
        let tracked = if process().direct_reads.is_tracking() { part.arguments[1] } else { 0 };
        let requests = uaccess::elements(rest, tracked.min(isize::MAX as usize)).enumerate();
        let held: List<(usize, usize)> =
            requests.filter(|(_, at)| hold_read(call.task, context, *at)).collect();
        let result = if done == 0 { part.make_prepared() } else { part.force() };
        let started = result.max(0) as usize;
        let refused = held.into_iter().filter(|(nth, _)| *nth >= started).map(|(_, at)| at);
        let refused: List<usize> = refused.collect();
        if !refused.is_empty() {
            release(call.task, context, &refused);
        }
        hold::release(call.task);
        done += started;
        if result as usize != part.arguments[1] || done == count {
            return if done > 0 { done as isize } else { result };
        }
    }
}

pub fn get_events(call: Call) -> isize {
    let result = plain::make(call);
    if result > 0 && process().direct_reads.is_tracking() {
        let events = uaccess::elements::<io_event>(call.arguments[3], result as usize);
        let requests: List<usize> = events.map(|[_, request, ..]| request as usize).collect();
        release(call.task, call.arguments[0], &requests);
    }
    result
}

pub fn destroy(call: Call) -> isize {
    let (context, result, reads) = (call.arguments[0], call.make(), &process().direct_reads);
    if result == 0 && reads.is_tracking() && !is_regions_thread() {
        release(call.task, context, &with_heap(call.task, |_| reads.requests_of(context)));
    }
    result
}
