//! LRU: the page that has gone unused the longest.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::interface::{HOLDS_A_FRAME, Policy, Watch};
use super::queue::Queue;

#[derive(Default)]
pub struct Lru {
    by_use: Queue,
}

impl Policy for Lru {
    fn watch(&self) -> Watch {
        Watch::Switches
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.by_use.push(frame);
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        self.by_use.refresh(frame);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        self.by_use.pop().expect(HOLDS_A_FRAME)
    }

    fn remove(&mut self, frame: Frame) {
        self.by_use.remove(frame);
    }
}
