//! The memory of pages that were evicted not long ago.

use rustc_hash::FxHashMap;

use super::frame::{Frame, Page};
use super::queue::Queue;

/// Evicted pages in order of eviction, each with a note. Its frames only number its own entries.
#[derive(Default)]
pub struct Ghosts<Note = ()> {
    places: FxHashMap<Page, Frame>,
    entries: Vec<(Page, Note)>,
    order: Queue,
    free: Vec<Frame>,
}

impl<Note: Copy + Default> Ghosts<Note> {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn contains(&self, page: Page) -> bool {
        self.places.contains_key(&page)
    }

    pub fn push(&mut self, page: Page, note: Note) {
        let place = self.free.pop().unwrap_or(Frame(self.entries.len() as u32));
        *super::frame::entry(&mut self.entries, place.index()) = (page, note);
        self.order.push(place);
        if let Some(earlier) = self.places.insert(page, place) {
            self.release(earlier);
        }
    }

    /// Forgets a page, and returns its note if it was remembered.
    pub fn take(&mut self, page: Page) -> Option<Note> {
        let place = self.places.remove(&page)?;
        self.release(place);
        Some(self.entries[place.index()].1)
    }

    /// Forgets the oldest pages until at most `limit` are left.
    pub fn trim(&mut self, limit: usize) {
        while let Some(oldest) = self.order.front().filter(|_| self.len() > limit) {
            self.take(self.entries[oldest.index()].0);
        }
    }

    fn release(&mut self, place: Frame) {
        self.order.remove(place);
        self.free.push(place);
    }
}
