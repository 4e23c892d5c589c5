//! Enhanced Clock: one lap for (R=0, M=0), changing nothing; then one lap for (0, 1), clearing R on
//! the way; repeat.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::frame_set::{CircularScan, FrameSet};
use super::interface::Policy;

#[derive(Default)]
pub struct EnhancedClock {
    scan: CircularScan,
    /// The frames in class (0, 0), so that the first lap is a look-up.
    idle_and_clean: FrameSet,
}

impl Policy for EnhancedClock {
    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.scan.held.insert(frame);
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        self.idle_and_clean.remove(frame);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        loop {
            if let Some(frame) = self.idle_and_clean.next_around(self.scan.hand) {
                self.idle_and_clean.remove(frame);
                return self.scan.take(frame);
            }
            // Each step clears an R that a reference set, so references pay for this lap.
            for _ in 0..self.scan.held.len().max(1) {
                let frame = self.scan.advance();
                if !bits.take_referenced(frame) {
                    return self.scan.take(frame);
                }
                if !bits.modified(frame) {
                    self.idle_and_clean.insert(frame);
                }
            }
        }
    }

    fn remove(&mut self, frame: Frame) {
        self.scan.held.remove(frame);
        self.idle_and_clean.remove(frame);
    }

    fn hand(&self) -> Option<Frame> {
        self.scan.peek()
    }
}
