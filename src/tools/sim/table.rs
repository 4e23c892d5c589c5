//! The simulator's page table: the page in each frame, and the frame of each page.
//!
//! A hash table whose chains run through the frames. Every fault removes a page and adds one,
//! which here takes a few loads and stores; a general map made that most of the simulator's time.

use crate::policy::{Frame, Page};

/// Ends a chain.
const END: u32 = u32::MAX;
/// While buckets fit the processor's cache, many to a frame keep most chains empty.
const SPARSE_BUCKETS: usize = 1 << 15;

#[derive(Clone, Copy)]
struct Entry {
    page: Page,
    next: u32,
}

pub struct PageTable {
    /// The first frame of each chain. The length is a power of two.
    buckets: Vec<u32>,
    frames: Vec<Entry>,
}

impl PageTable {
    pub fn new() -> Self {
        Self { buckets: vec![END; 2], frames: Vec::new() }
    }

    /// The frames that have ever held a page.
    pub fn frames_used(&self) -> usize {
        self.frames.len()
    }

    /// The page last put in `frame`.
    pub fn page_in(&self, frame: Frame) -> Option<Page> {
        self.frames.get(frame.index()).map(|entry| entry.page)
    }

    #[inline]
    fn bucket(&self, Page(page): Page) -> usize {
        // Folding the product's halves together spreads strided pages too.
        let product = u128::from(page) * 0x9e37_79b9_7f4a_7c15;
        let mixed = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93);
        (mixed >> 32) as usize & (self.buckets.len() - 1)
    }

    #[inline]
    pub fn find(&self, page: Page) -> Option<Frame> {
        let mut at = self.buckets[self.bucket(page)];
        loop {
            let entry = self.frames.get(at as usize)?;
            if entry.page == page {
                return Some(Frame(at));
            }
            at = entry.next;
        }
    }

    /// Puts `page` in a frame that was never used. No other frame may be empty.
    pub fn push(&mut self, page: Page) -> Frame {
        let used = self.frames.len();
        let wanted = (32 * used).min(SPARSE_BUCKETS).max(2 * used);
        if self.buckets.len() < wanted {
            self.buckets = vec![END; wanted.next_power_of_two()];
            (0..used).for_each(|at| self.fill(Frame(at as u32), self.frames[at].page));
        }
        self.frames.push(Entry { page, next: END });
        self.fill(Frame(used as u32), page);
        Frame(used as u32)
    }

    /// Puts `page` in a frame that was emptied.
    #[inline]
    pub fn fill(&mut self, frame: Frame, page: Page) {
        let bucket = self.bucket(page);
        let next = std::mem::replace(&mut self.buckets[bucket], frame.0);
        self.frames[frame.index()] = Entry { page, next };
    }

    /// Takes the page out of a frame that holds one.
    #[inline]
    pub fn empty(&mut self, frame: Frame) -> Page {
        let Entry { page, next } = self.frames[frame.index()];
        let bucket = self.bucket(page);
        let mut link = &mut self.buckets[bucket];
        while *link != frame.0 {
            let at = *link as usize;
            link = &mut self.frames[at].next;
        }
        *link = next;
        page
    }
}
