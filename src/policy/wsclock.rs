//! WSClock (Carr and Hennessy): from the hand, the first clean page outside the working set.
//!
//! Time is counted in loads, and the window is half as many loads as there are frames.

use super::bits::Bits;
use super::frame::{Frame, Page, entry};
use super::frame_set::CircularScan;
use super::interface::Policy;

/// How many unreferenced frames one sweep looks at before it settles for the best of them.
const CANDIDATES: usize = 16;

#[derive(Default)]
pub struct WsClock {
    scan: CircularScan,
    last_use: Vec<u64>,
    now: u64,
}

impl Policy for WsClock {
    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.now += 1;
        *entry(&mut self.last_use, frame.index()) = self.now;
        self.scan.held.insert(frame);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        let frames = self.scan.held.len();
        let mut oldest: Option<Frame> = None;
        let mut seen = 0;
        loop {
            let frame = self.scan.advance();
            if bits.take_referenced(frame) {
                self.last_use[frame.index()] = self.now;
                continue;
            }
            let used = self.last_use[frame.index()];
            if self.now - used > frames as u64 / 2 && !bits.modified(frame) {
                return self.scan.take(frame);
            }
            let best = oldest.filter(|old| self.last_use[old.index()] <= used).unwrap_or(frame);
            oldest = Some(best);
            seen += 1;
            if seen >= CANDIDATES.min(frames) {
                return self.scan.take(best);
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
