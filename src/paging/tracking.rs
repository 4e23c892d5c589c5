//! Reference tracking: which pages to close, so that their next touch traps and reaches the policy.
//!
//! It is paced by evictions, so it costs nothing until memory is short.

use std::collections::VecDeque;

use super::memory::Memory;
use super::pages::State;
use super::park::{Park, Purpose};
use super::protection;
use super::table::FrameId;
use crate::policy::interface::Watch;
use crate::vm::interface::{Access, Vm};

/// Pages that may be closed for each eviction. Pacing keeps a policy that clears every R at once
/// from stalling the program, and from closing pages that were only just read ahead.
const CLOSES_PER_EVICTION: usize = 16;

pub struct Tracker {
    watch: Watch,
    /// Pages whose R was cleared, still to be closed.
    cleared: VecDeque<FrameId>,
    /// Whether each frame is among those. R can be cleared many times before closing has its turn.
    is_cleared: Vec<bool>,
    /// For a policy that wants every hit: open pages, oldest first, each with the number of its opening.
    window: VecDeque<(FrameId, u32)>,
    /// Each frame's latest opening.
    latest: Vec<u32>,
    openings: u32,
    /// How many pages may be closed now.
    credit: usize,
}

impl Tracker {
    pub fn new(watch: Watch) -> Self {
        let (cleared, is_cleared, window, latest) = Default::default();
        Self { watch, cleared, is_cleared, window, latest, openings: 0, credit: 0 }
    }

    pub fn on_opened(&mut self, id: FrameId) {
        if matches!(self.watch, Watch::Switches | Watch::Every) {
            self.openings = self.openings.wrapping_add(1);
            self.latest.resize(self.latest.len().max(id.index() + 1), 0);
            self.latest[id.index()] = self.openings;
            self.window.push_back((id, self.openings));
            if self.window.len() > 2 * self.latest.len() + 2 {
                self.window.retain(|(id, opening)| self.latest[id.index()] == *opening);
            }
        }
    }

    pub fn on_cleared(&mut self, ids: impl Iterator<Item = FrameId>) {
        for id in ids {
            self.is_cleared.resize(self.is_cleared.len().max(id.index() + 1), false);
            if !std::mem::replace(&mut self.is_cleared[id.index()], true) {
                self.cleared.push_back(id);
            }
        }
    }

    /// `frames` bounds what can be saved up.
    pub fn on_evicted(&mut self, pages: usize, frames: usize) {
        self.credit = (self.credit + CLOSES_PER_EVICTION * pages).min(frames);
    }

    /// The next page that should be closed, leaving `open` pages in the window.
    pub fn next_due(
        &mut self,
        open: usize,
        is_unreferenced: impl Fn(FrameId) -> bool,
    ) -> Option<FrameId> {
        let cleared = std::iter::from_fn(|| self.cleared.pop_front())
            .inspect(|id| self.is_cleared[id.index()] = false)
            .find(|id| is_unreferenced(*id));
        cleared.or_else(|| {
            let mut oldest = std::iter::from_fn(|| {
                (self.window.len() > open).then(|| self.window.pop_front())?
            });
            oldest.find(|(id, opening)| self.latest[id.index()] == *opening).map(|(id, _)| id)
        })
    }

    /// Whether so many pages whose R was cleared may be closed now.
    pub fn has_paid_for(&self, pages: usize) -> bool {
        self.cleared.len().min(self.credit) >= pages
    }

    /// The same, if evictions have paid for it.
    pub fn next_paid_for(
        &mut self,
        open: usize,
        is_unreferenced: impl Fn(FrameId) -> bool,
    ) -> Option<FrameId> {
        let credit = self.credit.checked_sub(1)?;
        self.next_due(open, is_unreferenced).inspect(|_| self.credit = credit)
    }
}

/// Closes those of these pages that are open and not pinned. Any that `mprotect` cannot close are parked.
pub fn close(mut ids: Vec<FrameId>, memory: &mut Memory, vm: &impl Vm) -> Option<Park> {
    ids.retain(|id| {
        let frame = &memory.pages[*id];
        frame.state == State::Mapped
            && frame.access != Access::None
            && !memory.areas.is_pinned(frame.page)
    });
    ids.sort_unstable_by_key(|id| memory.pages[*id].page);
    ids.dedup();
    let runs: Vec<&[FrameId]> =
        ids.chunk_by(|a, b| memory.pages[*a].page + 1 == memory.pages[*b].page).collect();
    protection::close_together(&runs, memory, vm);
    let mut rest = Vec::new();
    for run in runs {
        if !protection::restrict(run, Access::None, memory, vm) {
            // One that is restricted already takes nothing more from the budget.
            let open = |id: &&FrameId| {
                memory.pages[**id].access == Access::Full
                    || !protection::restrict(&[**id], Access::None, memory, vm)
            };
            rest.extend(run.iter().filter(open).map(|id| (*id, Purpose::Track)));
        }
    }
    // Parking would make a copy, for which there may be no room.
    rest.retain(|(id, _)| !memory.pages.is_borrowed(*id));
    Park::begin(rest, memory, vm)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paid_for(tracker: &mut Tracker, open: usize) -> Vec<u32> {
        std::iter::from_fn(|| tracker.next_paid_for(open, |id| id.0 != 3)).map(|id| id.0).collect()
    }

    #[test]
    fn nothing_is_closed_until_evictions_pay_for_it() {
        let mut tracker = Tracker::new(Watch::Bits);
        tracker.on_cleared((0..100).map(FrameId));
        assert_eq!(paid_for(&mut tracker, 0), [0u32; 0]);
        tracker.on_evicted(1, 1000);
        let closed = paid_for(&mut tracker, 0);
        assert!(closed.len() == CLOSES_PER_EVICTION && !closed.contains(&3), "{closed:?}");
    }

    #[test]
    fn a_page_waits_to_be_closed_only_once() {
        let mut tracker = Tracker::new(Watch::Bits);
        for _ in 0..2 {
            tracker.on_cleared([5, 1, 5, 5, 1].into_iter().map(FrameId));
            tracker.on_evicted(1, 1000);
            assert_eq!(paid_for(&mut tracker, 0), [5, 1]);
        }
    }

    #[test]
    fn a_policy_that_wants_every_hit_keeps_only_the_latest_pages_open() {
        let mut tracker = Tracker::new(Watch::Switches);
        [1, 2, 4, 1, 5].into_iter().for_each(|id| tracker.on_opened(FrameId(id)));
        tracker.on_evicted(10, 1000);
        assert_eq!(paid_for(&mut tracker, 2), [2, 4]);
    }
}
