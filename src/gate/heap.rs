//! The process's heap: dormant at first, and under a pager from when its mappings outgrow its share.

use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::dormant::{Dormant, HAS_RING, STATUS_PAGE, bytes_of, pages_over};
use super::routes::{self, Level};
use super::settings::settings;
use super::task::Task;
use super::world;
use crate::error::Result;
use crate::options::Serve;
use crate::paging::areas::Area;
use crate::runtime::address_space::AddressSpace;
use crate::runtime::on_demand::{GUESTS, OnDemand};
use crate::runtime::parts::Parts;
use crate::sys::paged_map::may_be_paged;
use crate::sys::{context, isolation, stderr};
use crate::tenancy::link::report_uncapped;
use crate::vm::page::PageRange;

/// How long to wait for a child of `vfork` to exec.
const PATIENCE: Duration = Duration::from_secs(2);

pub enum Heap {
    /// The gate is only for regions, or the process could not have a pager.
    Unpaged,
    Dormant(Box<Dormant>),
    Paged(&'static OnDemand),
}

// SAFETY: behind the gate, every thread has the same descriptors.
unsafe impl Send for Heap {}

/// It also orders all changes to the address space, forks and execs.
static HEAP: Mutex<Heap> = Mutex::new(Heap::Unpaged);
static PAGER: AtomicPtr<OnDemand> = AtomicPtr::new(null_mut());

#[inline]
pub fn pager() -> Option<&'static OnDemand> {
    // SAFETY: a pager is never freed.
    unsafe { PAGER.load(SeqCst).as_ref() }
}

fn lock(task: &Task) -> MutexGuard<'static, Heap> {
    HEAP.try_lock().unwrap_or_else(|_| {
        world::quietly(task, || HEAP.lock().unwrap_or_else(PoisonError::into_inner))
    })
}

/// Runs `work` in a context, with the heap's lock.
pub fn with<T>(task: &Task, work: impl FnOnce(&mut Heap) -> T) -> T {
    context::run(|| work(&mut lock(task)))
}

/// The same, but if `is_due`, it first waits a while for there to be no guests. `work` is told whether
/// it is due and there are none.
pub fn without_guests<T>(
    task: &Task,
    mut is_due: impl FnMut(&mut Heap) -> bool,
    work: impl FnOnce(&mut Heap, bool) -> T,
) -> T {
    context::run(|| {
        let (mut heap, mut start) = (lock(task), None);
        while !task.guest.get() && is_due(&mut heap) {
            if GUESTS.load(SeqCst) == 0 {
                return work(&mut heap, true);
            }
            if start.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                break;
            }
            drop(heap);
            world::quietly(task, || std::thread::sleep(Duration::from_micros(100)));
            heap = lock(task);
        }
        work(&mut heap, false)
    })
}

/// As [`with`], but a dormant heap first gets its pager if it `wants` one.
pub fn waking<T>(
    task: &Task,
    mut wants: impl FnMut(&mut Dormant) -> bool,
    work: impl FnOnce(&mut Heap) -> T,
) -> T {
    let is_due =
        |heap: &mut Heap| if let Heap::Dormant(dormant) = heap { wants(dormant) } else { false };
    without_guests(task, is_due, |heap, due| {
        if due && let Err(error) = heap.wake(task) {
            report_uncapped(settings().run_key, &format!("has no pager: {error}"));
        }
        work(heap)
    })
}

/// Call it in the handler of the supervisor's kick.
pub fn acknowledge_kick() {
    STATUS_PAGE.get().inspect(|status_page| status_page.kick.taken());
}

/// Sees to a kick, if there has been one.
pub fn answer_kick(task: &Task) {
    if task.kicked.swap(false, SeqCst) {
        world::quietly(task, || ());
        if task.summoned.swap(false, SeqCst) {
            waking(
                task,
                |dormant| !dormant.still_fits(),
                |_| pager().inspect(|pager| pager.notify()),
            );
        }
    }
}

/// Stops paging the pages that hold some bytes, as the kernel may touch them at any time.
pub fn unpage(task: &Task, at: usize, len: usize) {
    if at != 0 && may_be_paged(at, len) {
        with(task, |heap| heap.unpage(pages_over(at, len)));
    }
}

/// Has the engine do `work` on the address space.
pub fn in_space<T: Send>(
    pager: &OnDemand,
    work: impl FnOnce(&mut AddressSpace<'_>) -> T + Send + 'static,
) -> T {
    pager.call(move |engine| work(&mut AddressSpace::of(engine)))
}

impl Heap {
    /// Gives a dormant heap its pager. After an error it is unpaged for good.
    pub fn wake(&mut self, task: &Task) -> Result<()> {
        let Self::Dormant(mut dormant) = std::mem::replace(self, Self::Unpaged) else {
            unreachable!("it is dormant")
        };
        if let Some(reason) = dormant.barred {
            report_uncapped(settings().run_key, reason);
            return Ok(());
        }
        isolation::isolate_pager(settings().this.as_ref());
        dormant.join(false);
        let mut options = settings().options.clone();
        if HAS_RING.load(SeqCst) {
            options.serve = Serve::Thread;
        }
        let parts = Parts::for_heap(options, settings().run_key)?;
        let (parts, mut notices) =
            (Parts { membership: dormant.membership.take(), ..parts }, Vec::new());
        let pager: &OnDemand = Box::leak(Box::new(OnDemand::new(parts, &mut notices)?));
        let used = |(pages, area)| (pages, area, dormant.opened_in(pages).collect());
        let areas: Vec<(PageRange, Area, Vec<PageRange>)> =
            dormant.areas.iter_within(PageRange::ALL).map(used).collect();
        world::stop(task, || {
            routes::raise(Level::Paging);
            PAGER.store(std::ptr::from_ref(pager).cast_mut(), SeqCst);
            in_space(pager, move |space| {
                for (pages, area, used) in areas {
                    if let Err(cause) = space.adopt(pages, area, &used) {
                        stderr::say(&format!(
                            "{:#x?} is outside the cap: {cause}",
                            bytes_of(pages)
                        ));
                    }
                }
            });
        });
        pager.shared.status_page.counters.mapped_bytes.set(0);
        *self = Self::Paged(pager);
        Ok(())
    }

    /// Makes sure that no pager runs from now on. `reason` is given if that breaks the cap.
    pub fn give_up(&mut self, task: &Task, reason: &'static str) {
        match self {
            Self::Unpaged => {}
            Self::Dormant(dormant) => {
                dormant.barred = Some(reason);
                dormant.membership.iter().for_each(|joined| joined.status_page.threadless.set(0));
            }
            Self::Paged(pager) => {
                report_uncapped(settings().run_key, reason);
                world::stop(task, || {
                    in_space(pager, |space| space.unpage(PageRange::ALL));
                    pager.stop_thread_for_good();
                });
                pager.shared.status_page.threadless.set(0);
                self.abandon();
            }
        }
    }

    /// For a process that has all of its heap in memory.
    pub fn abandon(&mut self) {
        PAGER.store(null_mut(), SeqCst);
        *self = Self::Unpaged;
    }

    /// Whether any of a range is, or would be, paged.
    pub fn has(&self, pages: PageRange) -> bool {
        match self {
            Self::Unpaged => false,
            Self::Dormant(dormant) => dormant.areas.iter_within(pages).next().is_some(),
            Self::Paged(pager) => {
                pager.shared.lock().paging.memory().areas.iter_within(pages).next().is_some()
            }
        }
    }

    /// Takes on a mapping that is new.
    pub fn add(&mut self, pages: PageRange, area: Area) {
        match self {
            Self::Unpaged => {}
            Self::Dormant(dormant) => dormant.add(pages, area),
            // It fails only if the process is out of mappings. The bytes stay right.
            Self::Paged(pager) => _ = in_space(pager, move |space| space.adopt(pages, area, &[])),
        }
    }

    /// Makes a call that takes a range away, or puts something else there. `succeeded` judges its result.
    pub fn replace(
        &mut self,
        pages: PageRange,
        call: impl FnOnce() -> isize + Send + 'static,
        succeeded: impl FnOnce(isize) -> bool + Send + 'static,
    ) -> isize {
        let paged = self.has(pages);
        match self {
            Self::Paged(pager) if paged => {
                in_space(pager, move |space| space.replace(pages, call, succeeded))
            }
            _ => {
                let result = call();
                if let (Self::Dormant(dormant), true) = (self, succeeded(result)) {
                    dormant.remove(pages);
                }
                result
            }
        }
    }

    pub fn unpage(&mut self, pages: PageRange) {
        let paged = self.has(pages);
        match self {
            Self::Dormant(dormant) => dormant.remove(pages),
            Self::Paged(pager) if paged => in_space(pager, move |space| space.unpage(pages)),
            _ => {}
        }
    }
}
