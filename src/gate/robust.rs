//! Robust mutexes. When a thread ends, the kernel follows its list of them, and stops at an absent page.
//!
//! After SIGKILL nothing can be brought in. Then only the mutexes that other processes share matter, and those
//! are not paged. So the paged ones that come before one of them in a list stay held. A lock makes no call, so
//! the lists are looked at before a call that the owner makes, and every few faults.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::kernel::{swap_mask, yield_processor};
use super::process::{in_context, process};
use super::signals::set::bit;
use super::task::Task;
use super::uaccess;
use crate::collections::List;
use crate::paging::areas::Holder;
use crate::runtime::holds::Limit;
use crate::runtime::shared::Shared;
use crate::sys::paged_map::may_be_paged;

/// The kernel's `ROBUST_LIST_LIMIT`.
const MOST_MUTEXES: usize = 2048;
/// Far fewer than it takes for a page that was just written to be evicted.
const FAULTS_BETWEEN_LOOKS: usize = 32;

/// The places that the kernel touches for one mutex.
#[derive(Clone, Copy, Hash)]
pub struct Mutex {
    pub link: usize,
    pub word: usize,
}

/// A thread's mutexes, in the kernel's order.
pub fn mutexes(task: &Task) -> impl Iterator<Item = Mutex> {
    let head = task.robust_list.load(Relaxed);
    let found = uaccess::read_optional::<[usize; 3]>(head).ok().flatten();
    let [first, offset, pending] = found.unwrap_or([head, 0, 0]);
    // The low bit marks a mutex with priority inheritance.
    let next = |entry: &usize| uaccess::read_optional::<usize>(*entry & !1).ok()?;
    let list = std::iter::successors(Some(first), next).take_while(move |entry| *entry != head);
    let links = list.take(MOST_MUTEXES).chain([pending]).map(|entry| entry & !1);
    links.filter(|link| *link != 0).map(move |link| Mutex { link, word: link.wrapping_add(offset) })
}

/// The paged mutexes that lead to one which is not.
fn links_to_keep(task: &Task) -> impl Iterator<Item = Mutex> {
    let is_paged = |mutex: &Mutex| {
        may_be_paged(mutex.link, 1) && {
            let at = mutex.link..mutex.link + 1;
            process().pager().is_some_and(|it| in_context(|| it.shared.protection_at(at)).is_some())
        }
    };
    let all: List<(Mutex, bool)> = mutexes(task).map(|mutex| (mutex, is_paged(&mutex))).collect();
    let needed = all.iter().rposition(|(_, is_paged)| !is_paged).unwrap_or(0);
    all.into_iter().take(needed).filter_map(|(mutex, is_paged)| is_paged.then_some(mutex))
}

/// Holds what every thread's list needs, in place of what was held. The caller has set `is_busy`.
fn renew_holds(task: &'static Task, shared: &Shared) {
    let (tasks, mut hasher) = (&process().tasks, DefaultHasher::new());
    let (state, kept): (_, List<Mutex>) =
        (&tasks.robust, tasks.others(task).chain([task]).flat_map(links_to_keep).collect());
    kept[..].hash(&mut hasher);
    let digest = if kept.is_empty() { 0 } else { hasher.finish() };
    if state.digest.swap(digest, SeqCst) != digest {
        // Two holders take turns, so that no page is ever without one.
        let holder = |turn: bool| Holder(std::ptr::from_ref(state) as usize + usize::from(turn));
        let turn = state.turn.fetch_not(SeqCst);
        for at in kept.into_iter().flat_map(|mutex| [mutex.link, mutex.word]) {
            let _ = in_context(|| {
                shared.hold(at..at.saturating_add(1), holder(turn), Limit::Unlimited)
            });
            uaccess::touch(at, true);
        }
        in_context(|| shared.release(holder(!turn)));
    }
    state.is_busy.store(false, SeqCst);
}

#[inline]
pub fn before_call(task: &'static Task) {
    if let Some(pager) = process().pager()
        && mutexes(task).nth(1).is_some()
    {
        while process().tasks.robust.is_busy.swap(true, SeqCst) {
            yield_processor();
        }
        renew_holds(task, &pager.shared);
    }
}

/// In the handler of a fault of the program's, which has every signal blocked.
pub fn after_fault(task: &'static Task) {
    let state = &process().tasks.robust;
    if let Some(pager) = process().pager()
        && state.faults.fetch_add(1, Relaxed).is_multiple_of(FAULTS_BETWEEN_LOOKS)
        && !state.is_busy.swap(true, SeqCst)
    {
        // The lists may lead to absent pages.
        let mask = swap_mask(!(bit(libc::SIGBUS) | bit(libc::SIGSEGV)));
        renew_holds(task, &pager.shared);
        swap_mask(mask);
    }
}
