//! Third chance: R=1 loses R; (0, 1) becomes (0, 0), but is still written when evicted; (0, 0) goes.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::frame_set::CircularScan;
use super::interface::{Policy, Watch};

#[derive(Default)]
pub struct ThirdChance {
    scan: CircularScan,
    exact: bool,
}

impl ThirdChance {
    /// A dirty page that a read has reopened takes writes without a trap, so a live pager misses
    /// them. Counts that follow the definition to the letter need every reference.
    #[cfg(feature = "cli")]
    pub fn exact() -> Self {
        Self { exact: true, ..Self::default() }
    }
}

impl Policy for ThirdChance {
    fn watch(&self) -> Watch {
        if self.exact { Watch::Every } else { Watch::Bits }
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.scan.held.insert(frame);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        loop {
            let frame = self.scan.advance();
            if !bits.take_referenced(frame) && !bits.take_written(frame) {
                return self.scan.take(frame);
            }
        }
    }

    fn remove(&mut self, frame: Frame) {
        self.scan.held.remove(frame);
    }

    fn hand(&self) -> Option<Frame> {
        self.scan.peek()
    }
}
