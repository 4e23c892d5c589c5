//! S3-FIFO (Yang and others): a small FIFO sheds pages used once, and a main FIFO gives the rest
//! one more round for each hit.

use super::bits::Bits;
use super::frame::{Frame, Page, entry};
use super::ghosts::Ghosts;
use super::interface::{HOLDS_A_FRAME, Policy, Watch};
use super::queue::Queue;

const HITS_TO_PROMOTE: u8 = 2;
const MOST_HITS: u8 = 3;

#[derive(Default)]
pub struct S3Fifo {
    small: Queue,
    main: Queue,
    ghosts: Ghosts,
    pages: Vec<Page>,
    hits: Vec<u8>,
}

impl S3Fifo {
    /// The length of the main queue and of the ghosts: nine tenths of the frames.
    fn main_share(&self) -> usize {
        (self.small.len() + self.main.len()) * 9 / 10
    }
}

impl Policy for S3Fifo {
    fn watch(&self) -> Watch {
        Watch::Switches
    }

    fn insert(&mut self, frame: Frame, page: Page, _: &mut Bits) {
        *entry(&mut self.pages, frame.index()) = page;
        *entry(&mut self.hits, frame.index()) = 0;
        match self.ghosts.take(page) {
            Some(()) => self.main.push(frame),
            None => self.small.push(frame),
        }
        self.ghosts.trim(self.main_share());
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        let hits = &mut self.hits[frame.index()];
        *hits = MOST_HITS.min(*hits + 1);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        if self.main.len() <= self.main_share() {
            while let Some(frame) = self.small.pop() {
                if std::mem::take(&mut self.hits[frame.index()]) < HITS_TO_PROMOTE {
                    self.ghosts.push(self.pages[frame.index()], ());
                    return frame;
                }
                self.main.push(frame);
            }
        }
        loop {
            let frame = self.main.pop().expect(HOLDS_A_FRAME);
            let Some(left) = self.hits[frame.index()].checked_sub(1) else { return frame };
            self.hits[frame.index()] = left;
            self.main.push(frame);
        }
    }

    fn remove(&mut self, frame: Frame) {
        self.small.remove(frame);
        self.main.remove(frame);
    }
}
