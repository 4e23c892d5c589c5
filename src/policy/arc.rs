//! ARC (Megiddo and Modha): an LRU of pages used once and one of pages used again. Faults on pages
//! that either has just lost move the border between them.

use super::bits::Bits;
use super::frame::{Frame, Page, entry};
use super::ghosts::Ghosts;
use super::interface::{HOLDS_A_FRAME, Policy, Watch};
use super::queue::Queue;

#[derive(Default)]
pub struct Arc {
    /// T1 and B1.
    recent: Queue,
    recent_ghosts: Ghosts,
    /// T2 and B2.
    frequent: Queue,
    frequent_ghosts: Ghosts,
    /// p: the number of frames that `recent` should have.
    target: f64,
    /// The page whose fault `evict` has already learnt from.
    adapted_to: Option<Page>,
    pages: Vec<Page>,
}

impl Arc {
    fn frames(&self) -> usize {
        self.recent.len() + self.frequent.len()
    }

    fn adapt(&mut self, page: Page) {
        if self.adapted_to.replace(page) == Some(page) {
            return;
        }
        let (b1, b2) = (self.recent_ghosts.len() as f64, self.frequent_ghosts.len() as f64);
        if self.recent_ghosts.contains(page) {
            self.target = (self.target + (b2 / b1).max(1.0)).min(self.frames() as f64);
        } else if self.frequent_ghosts.contains(page) {
            self.target = (self.target - (b1 / b2).max(1.0)).max(0.0);
        }
    }
}

impl Policy for Arc {
    fn watch(&self) -> Watch {
        Watch::Switches
    }

    fn insert(&mut self, frame: Frame, page: Page, _: &mut Bits) {
        *entry(&mut self.pages, frame.index()) = page;
        self.adapt(page);
        self.adapted_to = None;
        match self.recent_ghosts.take(page).or_else(|| self.frequent_ghosts.take(page)) {
            Some(()) => self.frequent.push(frame),
            None => self.recent.push(frame),
        }
        // With c frames, |T1| + |B1| <= c, and all four lists together hold at most 2c.
        self.recent_ghosts.trim(self.frequent.len());
        self.frequent_ghosts.trim(self.frames() - self.recent_ghosts.len());
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        if self.recent.remove(frame) || self.frequent.remove(frame) {
            self.frequent.push(frame);
        }
    }

    fn evict(&mut self, incoming: Option<Page>, _: &mut Bits) -> Frame {
        if let Some(page) = incoming {
            self.adapt(page);
        }
        let recent = self.recent.len() as f64;
        let was_frequent = incoming.is_some_and(|page| self.frequent_ghosts.contains(page));
        let over_target = recent > self.target || (was_frequent && recent == self.target);
        let (queue, ghosts) = if self.frequent.is_empty() || (over_target && recent > 0.0) {
            (&mut self.recent, &mut self.recent_ghosts)
        } else {
            (&mut self.frequent, &mut self.frequent_ghosts)
        };
        let victim = queue.pop().expect(HOLDS_A_FRAME);
        ghosts.push(self.pages[victim.index()], ());
        victim
    }

    fn remove(&mut self, frame: Frame) {
        self.recent.remove(frame);
        self.frequent.remove(frame);
    }
}
