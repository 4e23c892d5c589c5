//! Frames ordered by a key that changes.

use super::frame::Frame;
use super::interface::HOLDS_A_FRAME;

#[derive(Clone, Copy)]
struct Entry {
    key: u64,
    load: u64,
    frame: Frame,
}

impl Entry {
    fn rank(&self) -> (u64, u64) {
        (self.key, self.load)
    }
}

/// A binary heap that knows where each frame is. The lowest key is first; ties go to the oldest.
#[derive(Default)]
pub struct Ranking {
    heap: Vec<Entry>,
    places: Vec<u32>,
    loads: u64,
}

impl Ranking {
    pub fn len(&self) -> usize {
        self.heap.len()
    }

    pub fn insert(&mut self, frame: Frame, key: u64) {
        self.loads += 1;
        super::frame::entry(&mut self.places, frame.index());
        self.heap.push(Entry { key, load: self.loads, frame });
        self.rise(self.heap.len() - 1);
    }

    pub fn update(&mut self, frame: Frame, change: impl FnOnce(u64) -> u64) {
        let at = self.places[frame.index()] as usize;
        self.heap[at].key = change(self.heap[at].key);
        self.settle(at);
    }

    /// Changes every key, in time linear in the number of frames.
    pub fn update_all(&mut self, mut change: impl FnMut(Frame, u64) -> u64) {
        for entry in &mut self.heap {
            entry.key = change(entry.frame, entry.key);
        }
        for at in (0..self.heap.len() / 2).rev() {
            self.sink(at);
        }
    }

    pub fn pop(&mut self) -> Frame {
        let frame = self.heap.first().expect(HOLDS_A_FRAME).frame;
        self.remove(frame);
        frame
    }

    pub fn remove(&mut self, frame: Frame) {
        let at = self.places[frame.index()] as usize;
        self.heap.swap_remove(at);
        if at < self.heap.len() {
            self.settle(at);
        }
    }

    fn settle(&mut self, at: usize) {
        let at = self.rise(at);
        self.sink(at);
    }

    fn rise(&mut self, mut at: usize) -> usize {
        let entry = self.heap[at];
        while at > 0 && entry.rank() < self.heap[(at - 1) / 2].rank() {
            self.place(at, self.heap[(at - 1) / 2]);
            at = (at - 1) / 2;
        }
        self.place(at, entry);
        at
    }

    fn sink(&mut self, mut at: usize) {
        let entry = self.heap[at];
        loop {
            let children = 2 * at + 1..self.heap.len().min(2 * at + 3);
            let least = children.min_by_key(|&child| self.heap[child].rank());
            let Some(child) = least.filter(|&child| self.heap[child].rank() < entry.rank()) else {
                return self.place(at, entry);
            };
            self.place(at, self.heap[child]);
            at = child;
        }
    }

    fn place(&mut self, at: usize, entry: Entry) {
        self.heap[at] = entry;
        self.places[entry.frame.index()] = at as u32;
    }
}
