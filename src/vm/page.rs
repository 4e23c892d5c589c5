//! Numbered pages, and the other places that a page's bytes can be in memory.

use std::ops::{Add, Range, Sub};

/// A page's address divided by the pager's page size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Page(pub u64);

impl Add<usize> for Page {
    type Output = Self;

    fn add(self, pages: usize) -> Self {
        Self(self.0 + pages as u64)
    }
}

impl Sub for Page {
    type Output = usize;

    fn sub(self, earlier: Self) -> usize {
        (self.0 - earlier.0) as usize
    }
}

/// The pages from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRange {
    pub start: Page,
    pub end: Page,
}

impl PageRange {
    pub const ALL: Self = Self { start: Page(0), end: Page(1 << 62) };

    pub fn new(start: Page, len: usize) -> Self {
        Self { start, end: start + len }
    }

    pub fn single(page: Page) -> Self {
        Self::new(page, 1)
    }

    /// The pages of a size, which is a power of two, that hold some bytes.
    pub fn over(bytes: Range<usize>, page_size: usize) -> Self {
        let page = |address: usize| Page((address >> page_size.trailing_zeros()) as u64);
        let start = page(bytes.start);
        Self { start, end: if bytes.is_empty() { start } else { page(bytes.end - 1) + 1 } }
    }

    pub fn bytes(self, page_size: usize) -> Range<usize> {
        let start = self.start.0 as usize * page_size;
        start..start + self.len() * page_size
    }

    /// The aligned block of `len` pages that holds a page.
    pub fn block(page: Page, len: usize) -> Self {
        Self::new(Page(page.0 - page.0 % len as u64), len)
    }

    pub fn len(self) -> usize {
        self.end.0.saturating_sub(self.start.0) as usize
    }

    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }

    pub fn contains(self, page: Page) -> bool {
        (self.start..self.end).contains(&page)
    }

    /// The pages in both. If there are none, it is empty.
    pub fn intersect(self, other: Self) -> Self {
        let start = self.start.max(other.start);
        Self { start, end: self.end.min(other.end).max(start) }
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = Page> + Clone {
        (self.start.0..self.end.0).map(Page)
    }

    /// The runs that are left without `holes`, which rise and lie inside.
    pub fn gaps(self, holes: impl Iterator<Item = Page>) -> impl Iterator<Item = Self> {
        self.without(holes.map(Self::single))
    }

    /// The same for parts, which are in the order of their starts, and may overlap.
    pub fn without(self, parts: impl Iterator<Item = Self>) -> impl Iterator<Item = Self> {
        let mut next = self.start;
        let before = move |part: Self| {
            let start = next;
            next = next.max(part.end);
            Self { start, end: part.start }
        };
        parts.chain([Self::new(self.end, 0)]).map(before).filter(|run| run.start < run.end)
    }

    /// Joins rising pages into runs of neighbours.
    pub fn runs(pages: impl IntoIterator<Item = Page>) -> impl Iterator<Item = Self> {
        let mut pages = pages.into_iter().peekable();
        std::iter::from_fn(move || {
            let mut run = Self::single(pages.next()?);
            while pages.next_if_eq(&run.end).is_some() {
                run.end = run.end + 1;
            }
            Some(run)
        })
    }
}

/// A page's worth of the parking area, which holds resident pages that are unmapped from their homes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ParkingSlot(pub u32);

/// A page's worth of the buffers that transfers go through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BufferId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// Where the program sees it. It must be mapped, and readable.
    Home(Page),
    Parked(ParkingSlot),
    Buffer(BufferId),
    /// Only to be read.
    Zeros,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_join_into_runs() {
        let runs = PageRange::runs([1, 2, 3, 7, 9, 10].map(Page));
        assert!(runs.map(|run| (run.start.0, run.len())).eq([(1, 3), (7, 1), (9, 2)]));
    }

    #[test]
    fn holes_cut_a_range_into_gaps() {
        let gaps = PageRange::new(Page(1), 9).gaps([1, 4, 5].map(Page).into_iter());
        assert!(gaps.map(|run| (run.start.0, run.len())).eq([(2, 2), (6, 4)]));
    }
}
