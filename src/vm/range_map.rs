//! A map from ranges of pages to values. Neighbours with equal values are joined.

use std::collections::BTreeMap;

use super::page::{Page, PageRange};

/// Each range's end and value, by its first page. Only changes allocate.
pub struct RangeMap<T>(BTreeMap<Page, (Page, T)>);

impl<T> Default for RangeMap<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> RangeMap<T> {
    pub const fn new() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Copy + PartialEq> RangeMap<T> {
    pub fn at(&self, page: Page) -> Option<(PageRange, T)> {
        let (&start, &(end, value)) = self.0.range(..=page).next_back()?;
        (page < end).then_some((PageRange { start, end }, value))
    }

    /// The parts that lie in a range, in order.
    pub fn within(&self, pages: PageRange) -> impl Iterator<Item = (PageRange, T)> {
        let first = self.at(pages.start).map_or(pages.start, |(range, _)| range.start);
        let found = self.0.range(first..pages.end.max(first));
        found
            .map(move |(&start, &(end, value))| (PageRange { start, end }.intersect(pages), value))
            .filter(|(range, _)| !range.is_empty())
    }

    pub fn covers(&self, pages: PageRange) -> bool {
        self.within(pages).map(|(range, _)| range.len()).sum::<usize>() == pages.len()
    }

    pub fn remove(&mut self, pages: PageRange) {
        for (range, value) in self.within(pages).collect::<Vec<_>>() {
            let (whole, _) = self.at(range.start).expect("it was just found");
            self.0.remove(&whole.start);
            let rest = [(whole.start, range.start), (range.end, whole.end)].into_iter();
            self.0.extend(
                rest.filter(|(start, end)| start < end).map(|(start, end)| (start, (end, value))),
            );
        }
    }

    /// Replaces whatever was there.
    pub fn set(&mut self, mut pages: PageRange, value: T) {
        self.remove(pages);
        for next in [Page(pages.start.0.wrapping_sub(1)), pages.end] {
            if let Some((range, _)) = self.at(next).filter(|(_, other)| *other == value) {
                self.0.remove(&range.start);
                pages = PageRange {
                    start: pages.start.min(range.start),
                    end: pages.end.max(range.end),
                };
            }
        }
        self.0.insert(pages.start, (pages.end, value));
    }
}
