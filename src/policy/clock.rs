//! Clock: the first frame with R=0 from the hand, clearing R on the way.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::frame_set::CircularScan;
use super::interface::Policy;

#[derive(Default)]
pub struct Clock {
    scan: CircularScan,
}

impl Policy for Clock {
    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.scan.held.insert(frame);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        loop {
            let frame = self.scan.advance();
            if !bits.take_referenced(frame) {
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
