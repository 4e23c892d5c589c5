//! Third chance: R=1 loses R; (0, 1) becomes (0, 0), but is still written when evicted; (0, 0) goes.

use super::frame_set::Dial;
use super::{Bits, Frame, Page, Policy};

#[derive(Default)]
pub struct ThirdChance {
    dial: Dial,
}

impl Policy for ThirdChance {
    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.dial.held.insert(frame);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        loop {
            let frame = self.dial.advance();
            if !bits.take_referenced(frame) && !bits.take_written(frame) {
                return self.dial.take(frame);
            }
        }
    }

    fn remove(&mut self, frame: Frame) {
        self.dial.held.remove(frame);
    }

    fn hand(&self) -> Option<Frame> {
        self.dial.peek()
    }
}
