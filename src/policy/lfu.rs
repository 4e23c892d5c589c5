//! LFU: the lowest count of references since loading; ties go to the oldest load.

use std::num::NonZeroU64;

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::interface::{Policy, Watch};
use super::ranking::Ranking;

/// Evicts the least frequently used page. By default, counts never decay.
#[derive(Default)]
pub struct Lfu {
    counts: Ranking,
    period: Option<NonZeroU64>,
    references: u64,
}

impl Lfu {
    /// Halves every count after each `period` references, so that pages once hot can leave.
    /// Halving visits every frame: choose a period no shorter than the number of frames.
    pub fn with_decay(period: NonZeroU64) -> Self {
        Self { period: Some(period), ..Self::default() }
    }

    fn tick(&mut self) {
        self.references += 1;
        if self.period.is_some_and(|period| self.references == period.get()) {
            self.references = 0;
            self.counts.update_all(|_, count| count / 2);
        }
    }
}

impl Policy for Lfu {
    fn watch(&self) -> Watch {
        Watch::Every
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.counts.insert(frame, 1);
        self.tick();
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        self.counts.update(frame, |count| count + 1);
        self.tick();
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        self.counts.pop()
    }

    fn remove(&mut self, frame: Frame) {
        self.counts.remove(frame);
    }
}
