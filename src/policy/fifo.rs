//! FIFO: the page that was loaded first.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::interface::{HOLDS_A_FRAME, Policy, Watch};
use super::queue::Queue;

#[derive(Default)]
pub struct Fifo {
    by_load: Queue,
}

impl Policy for Fifo {
    fn watch(&self) -> Watch {
        Watch::Nothing
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.by_load.push(frame);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        self.by_load.pop().expect(HOLDS_A_FRAME)
    }

    fn remove(&mut self, frame: Frame) {
        self.by_load.remove(frame);
    }
}
