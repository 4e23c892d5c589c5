//! 2Q (Johnson and Shasha): new pages pass through a FIFO, and join an LRU only if they come back.

use super::bits::Bits;
use super::frame::{Frame, Page, entry};
use super::ghosts::Ghosts;
use super::interface::{HOLDS_A_FRAME, Policy, Watch};
use super::queue::Queue;

#[derive(Default)]
pub struct TwoQ {
    /// A1in, which may keep a quarter of the frames.
    probation: Queue,
    /// Am.
    main: Queue,
    /// A1out, half as long as there are frames.
    ghosts: Ghosts,
    pages: Vec<Page>,
}

impl TwoQ {
    fn frames(&self) -> usize {
        self.probation.len() + self.main.len()
    }
}

impl Policy for TwoQ {
    fn watch(&self) -> Watch {
        Watch::Switches
    }

    fn insert(&mut self, frame: Frame, page: Page, _: &mut Bits) {
        *entry(&mut self.pages, frame.index()) = page;
        match self.ghosts.take(page) {
            Some(()) => self.main.push(frame),
            None => self.probation.push(frame),
        }
        self.ghosts.trim(self.frames().div_ceil(2));
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        self.main.refresh(frame);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        if self.probation.len() <= self.frames() / 4 {
            return self.main.pop().expect(HOLDS_A_FRAME);
        }
        let victim = self.probation.pop().expect(HOLDS_A_FRAME);
        self.ghosts.push(self.pages[victim.index()], ());
        victim
    }

    fn remove(&mut self, frame: Frame) {
        self.probation.remove(frame);
        self.main.remove(frame);
    }
}
