//! Brings in and holds the memory that the kernel will touch in a call. A page that is *held* is pinned
//! until the call ends.

use super::shape::Direction;
use crate::gate::arch::page_size;
use crate::gate::first_touch;
use crate::gate::process::{in_context, process};
use crate::gate::task::Task;
use crate::gate::uaccess;
use crate::runtime::holds::{Limit, NoRoom};
use crate::runtime::inline;
use crate::runtime::shared::Shared;
use crate::sys::marks;
use crate::sys::paged_map::may_be_paged;

/// No pointer is lower.
pub const LOWEST_ADDRESS: usize = 64 << 10;
/// Memory that is not paged is tested by writing to it, which fills it. Beyond this, it is taken on trust.
const MOST_PROBED: usize = 1 << 20;

/// The pager that may have some bytes.
#[inline]
pub fn pager_of(at: usize, len: usize) -> Option<&'static Shared> {
    if !process().routes.is_paging() || at < LOWEST_ADDRESS || len == 0 {
        return None;
    }
    // A pager's thread makes sure of its own pages, and may have the lock.
    let region = inline::pager_of(at).filter(|_| !marks::is_pager_thread());
    let heap = || process().pager().filter(|_| may_be_paged(at, len)).map(|pager| &*pager.shared);
    region.map(|runtime| &*runtime.shared).or_else(heap)
}

/// Holds some bytes until [`release`], if the budget has room. What is not there, or not writable, is left
/// for the kernel to find.
pub fn within(
    limit: Limit,
    task: &Task,
    [at, len]: [usize; 2],
    direction: Direction,
) -> Result<(), NoRoom> {
    let Some(shared) = pager_of(at, len) else { return Ok(()) };
    if direction == Direction::Out {
        first_touch::copy_files(task, at, len);
    }
    let mut holding = task.holding.get();
    let is_free =
        |other: &&mut Option<&Shared>| other.is_none_or(|other| std::ptr::eq(other, shared));
    let Some(place) = holding.iter_mut().find(is_free) else { return Err(NoRoom) };
    let bytes = at..at.saturating_add(len);
    if let Some(held) = in_context(|| shared.hold(bytes, task.holder(), limit))? {
        *place = Some(shared);
        task.holding.set(holding);
        uaccess::page_starts(held).all(|at| uaccess::touch(at, direction == Direction::Out));
    }
    Ok(())
}

/// The same, whatever the budget.
pub fn bytes(task: &Task, at: usize, len: usize, direction: Direction) {
    let _ = within(Limit::Unlimited, task, [at, len], direction);
}

#[inline]
pub fn release(task: &Task) {
    if task.holding.get()[0].is_some() {
        let holding = task.holding.take();
        in_context(|| holding.into_iter().flatten().for_each(|it| it.release(task.holder())));
    }
}

/// The cap of the pager that has an address, or else of the heap's.
pub fn cap_for(at: usize) -> Option<usize> {
    let shared = pager_of(at, 1).or_else(|| process().pager().map(|pager| &*pager.shared));
    shared.map(Shared::cap_bytes)
}

/// How many of some bytes the kernel could touch before it met a bad address. It brings in nothing.
pub fn accessible([at, len]: [usize; 2], direction: Direction) -> usize {
    let (end, mut next, mut probed) = (at.saturating_add(len), at, 0);
    let needed = match direction {
        Direction::In => libc::PROT_READ | libc::PROT_WRITE,
        Direction::Out => libc::PROT_WRITE,
    };
    while next < end {
        let paged = pager_of(next, 1).and_then(|it| in_context(|| it.protection_at(next..end)));
        next += match (paged, direction) {
            (Some((prot, len)), _) if prot & needed != 0 => len,
            (None, Direction::Out) if probed >= MOST_PROBED => end - next,
            (None, Direction::Out) if uaccess::is_writable(next) => {
                probed += page_size();
                page_size() - next % page_size()
            }
            (_, Direction::In) if uaccess::touch(next, false) => page_size() - next % page_size(),
            _ => break,
        };
    }
    next.min(end) - at
}
