//! Clock: the first frame with R=0 from the hand, clearing R on the way.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::frame_set::Dial;
use super::interface::Policy;

#[derive(Default)]
pub struct Clock {
    dial: Dial,
}

impl Policy for Clock {
    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.dial.held.insert(frame);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        loop {
            let frame = self.dial.advance();
            if !bits.take_referenced(frame) {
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
