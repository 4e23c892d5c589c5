//! Takes the heap's lock, and under it starts or ends the heap's pager.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::arch::page_size;
use super::dormant::Dormant;
use super::heap::{Heap, in_space, pages_over};
use super::process::{in_context, process};
use super::routes::Level;
use super::task::Task;
use crate::error::Result;
use crate::options::Serve;
use crate::runtime::on_demand::OnDemand;
use crate::runtime::parts::Parts;
use crate::sys::paged_map::may_be_paged;
use crate::sys::{isolation, stderr};
use crate::tenancy::link::report_uncapped;
use crate::vm::page::PageRange;

/// How long to wait for a child of `vfork` to exec.
const VFORK_TIMEOUT: Duration = Duration::from_secs(2);

fn lock(task: &Task) -> MutexGuard<'static, Heap> {
    let (heap, safepoint) = (&process().heap, &process().safepoint);
    let wait = || heap.lock().unwrap_or_else(PoisonError::into_inner);
    heap.try_lock().unwrap_or_else(|_| safepoint.during(task, wait))
}

/// Runs `work` in a context, with the heap's lock.
pub fn with_heap<T>(task: &Task, work: impl FnOnce(&mut Heap) -> T) -> T {
    in_context(|| work(&mut lock(task)))
}

/// The same, but if `is_wanted`, it first waits a while until only threads share the memory. `work` is
/// told whether that was wanted, and has come about.
pub fn without_vm_sharers<T>(
    task: &Task,
    mut is_wanted: impl FnMut(&mut Heap) -> bool,
    work: impl FnOnce(&mut Heap, bool) -> T,
) -> T {
    in_context(|| {
        let (mut heap, mut start) = (lock(task), None);
        while !task.is_vm_sharer.get() && is_wanted(&mut heap) {
            if process().tasks.vm_sharers.load(SeqCst) == 0 {
                return work(&mut heap, true);
            }
            if start.get_or_insert_with(Instant::now).elapsed() > VFORK_TIMEOUT {
                break;
            }
            drop(heap);
            process().safepoint.during(task, || std::thread::sleep(Duration::from_micros(100)));
            heap = lock(task);
        }
        work(&mut heap, false)
    })
}

/// As [`with_heap`], but a dormant heap first gets its pager if it `needs_pager`.
pub fn with_pager_if<T>(
    task: &Task,
    mut needs_pager: impl FnMut(&mut Dormant) -> bool,
    work: impl FnOnce(&mut Heap) -> T,
) -> T {
    let is_wanted = |heap: &mut Heap| match heap {
        Heap::Dormant(dormant) => needs_pager(dormant),
        _ => false,
    };
    without_vm_sharers(task, is_wanted, |heap, is_due| {
        if is_due && let Err(error) = start_pager(heap, task) {
            report_uncapped(process().settings().run_key, &format!("has no pager: {error}"));
        }
        work(heap)
    })
}

/// Runs `work` while the program's other threads wait. The caller has the heap's lock.
pub fn stop_others<T>(task: &Task, work: impl FnOnce() -> T) -> T {
    process().safepoint.stop_others(&process().tasks, task, work)
}

/// Stops paging the pages that hold some bytes, as the kernel may touch them at any time.
pub fn unpage(task: &Task, at: usize, len: usize) {
    if at != 0 && may_be_paged(at, len) {
        with_heap(task, |heap| {
            process().deferred.release(heap, pages_over(at, len));
            heap.unpage(pages_over(at, len));
        });
    }
}

/// Gives a dormant heap its pager. After an error it is unpaged for good.
pub fn start_pager(heap: &mut Heap, task: &Task) -> Result<()> {
    let Heap::Dormant(mut dormant) = std::mem::replace(heap, Heap::Unpaged) else {
        unreachable!("it is dormant")
    };
    let (process, settings) = (process(), process().settings());
    if let Some(reason) = dormant.uncappable {
        report_uncapped(settings.run_key, reason);
        return Ok(());
    }
    isolation::isolate_pager(settings.this.as_ref());
    dormant.join();
    dormant.announce_pager();
    let mut options = settings.options.clone();
    if process.has_ring.load(SeqCst) {
        options.serve = Serve::Thread;
    }
    let parts = Parts::for_heap(options, settings.run_key, process.host())?;
    let parts = Parts { membership: dormant.membership.take(), helper: settings.helper, ..parts };
    let pager: &OnDemand = Box::leak(Box::new(OnDemand::new(parts, &process.tasks.vm_sharers)?));
    let areas = dormant.table().within(PageRange::ALL);
    stop_others(task, || {
        process.routes.raise(Level::Paging);
        process.set_pager(Some(pager));
        in_space(pager, move |space| {
            for (pages, area) in areas {
                if let Err(cause) = space.adopt(pages, area) {
                    let bytes = pages.bytes(page_size());
                    stderr::say(&format!("{bytes:#x?} is outside the cap: {cause}"));
                }
            }
        });
        *heap = Heap::Paged(pager);
        process.deferred.watch_files(heap, PageRange::ALL);
    });
    pager.shared.status_page.counters.mapped_bytes.set(0);
    Ok(())
}

/// Leaves the stacks and the files that are not yet heap to the kernel.
fn release_deferred(heap: &mut Heap) {
    process().main_stack.unwatch();
    process().deferred.release(heap, PageRange::ALL);
}

/// Makes sure that no pager runs from now on. `reason` is given if that breaks the cap.
pub fn stop_paging(task: &Task, reason: &'static str) {
    with_heap(task, release_deferred);
    with_heap(task, |heap| match heap {
        Heap::Unpaged => {}
        Heap::Dormant(dormant) => {
            dormant.uncappable = Some(reason);
            dormant.membership.iter().for_each(|joined| joined.status_page.threadless.set(0));
        }
        Heap::Paged(pager) => {
            report_uncapped(process().settings().run_key, reason);
            stop_others(task, || {
                in_space(pager, |space| space.unpage(PageRange::ALL));
                pager.stop_thread_for_good();
            });
            pager.shared.status_page.threadless.set(0);
            forget_pager(heap);
        }
    })
}

/// For a process that has all of its heap in memory.
pub fn forget_pager(heap: &mut Heap) {
    process().set_pager(None);
    *heap = Heap::Unpaged;
    release_deferred(heap);
}
