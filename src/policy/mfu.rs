//! MFU: the highest count of references since loading; ties go to the oldest load.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::interface::{Policy, Watch};
use super::ranking::Ranking;

#[derive(Default)]
pub struct Mfu {
    /// Counts run down from the top, because the lowest key goes first.
    counts: Ranking,
}

impl Policy for Mfu {
    fn watch(&self) -> Watch {
        Watch::Every
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.counts.insert(frame, u64::MAX);
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        self.counts.update(frame, |key| key - 1);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        self.counts.pop()
    }

    fn remove(&mut self, frame: Frame) {
        self.counts.remove(frame);
    }
}
