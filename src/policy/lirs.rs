//! LIRS (Jiang and Zhang): pages reused after a short distance (LIR) keep 99% of the frames, and
//! the others (HIR) pass through the rest.
//!
//! The paper's stack is implicit. A page is on it if it was used after the oldest LIR page was, so
//! one time stamp a page replaces the pruning.

use super::bits::Bits;
use super::frame::{Frame, Page, entry};
use super::ghosts::Ghosts;
use super::interface::{HOLDS_A_FRAME, Policy, Watch};
use super::queue::Queue;

#[derive(Default)]
pub struct Lirs {
    lir: Queue,
    hir: Queue,
    /// Evicted HIR pages with their last use; at most as many as there are frames.
    ghosts: Ghosts<u64>,
    pages: Vec<Page>,
    last_use: Vec<u64>,
    now: u64,
    /// Until the first eviction, every page is LIR.
    has_evicted: bool,
}

impl Lirs {
    fn frames(&self) -> usize {
        self.lir.len() + self.hir.len()
    }

    fn on_stack(&self, last_use: u64) -> bool {
        self.lir.front().is_none_or(|bottom| last_use > self.last_use[bottom.index()])
    }

    /// Stamps a frame that is in neither queue, and puts it in one.
    fn admit(&mut self, frame: Frame, as_lir: bool) {
        self.now += 1;
        *entry(&mut self.last_use, frame.index()) = self.now;
        if as_lir {
            self.lir.push(frame)
        } else {
            self.hir.push(frame)
        }
        if self.has_evicted {
            self.demote();
        }
    }

    /// Turns the oldest LIR pages into HIR pages until those have their share.
    fn demote(&mut self) {
        while self.hir.len() < (self.frames() / 100).max(1) {
            let bottom = self.lir.pop().expect(HOLDS_A_FRAME);
            self.hir.push(bottom);
        }
    }
}

impl Policy for Lirs {
    fn watch(&self) -> Watch {
        Watch::Switches
    }

    fn insert(&mut self, frame: Frame, page: Page, _: &mut Bits) {
        *entry(&mut self.pages, frame.index()) = page;
        let reused = self.ghosts.take(page).is_some_and(|last_use| self.on_stack(last_use));
        self.admit(frame, reused || !self.has_evicted);
        self.ghosts.trim(self.frames());
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        let as_lir = self.lir.remove(frame) || self.on_stack(self.last_use[frame.index()]);
        self.hir.remove(frame);
        self.admit(frame, as_lir);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        self.has_evicted = true;
        self.demote();
        let victim = self.hir.pop().expect(HOLDS_A_FRAME);
        let last_use = self.last_use[victim.index()];
        if self.on_stack(last_use) {
            self.ghosts.push(self.pages[victim.index()], last_use);
        }
        victim
    }

    fn remove(&mut self, frame: Frame) {
        self.lir.remove(frame);
        self.hir.remove(frame);
    }
}
