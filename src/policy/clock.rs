//! Clock: the first frame with R=0 from the hand, clearing R on the way.

use std::collections::BTreeSet;

use super::{Bits, Frame, Page, Policy};

#[derive(Default)]
pub struct Clock {
    held: BTreeSet<Frame>,
    hand: u32,
}

impl Policy for Clock {
    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.held.insert(frame);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        let mut lap = self.held.range(Frame(self.hand)..).chain(self.held.iter().cycle());
        let victim = *lap.find(|frame| !bits.take_referenced(**frame)).expect("a frame is held");
        self.hand = victim.0 + 1;
        self.remove(victim);
        victim
    }

    fn remove(&mut self, frame: Frame) {
        self.held.remove(&frame);
    }
}
