//! The table of what is paged, and which of those pages are pinned.

use std::ops::Deref;

use crate::collections::List;
use crate::mappings::area::{Area, TenantId};
use crate::mappings::table::Table;
use crate::store::storage::Place;
use crate::vm::page::{Page, PageRange};

/// A number that tells a thread from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder(pub usize);

#[derive(Default)]
pub struct Areas {
    table: Table,
    /// These may overlap. Each is with the thread that holds it for a system call, if one does.
    pins: List<(PageRange, Option<Holder>)>,
    /// The pages in those that have a holder, and in the others.
    held: usize,
    kept: usize,
    /// Changes whenever the pinned or the locked pages do.
    pins_version: u64,
}

impl Deref for Areas {
    type Target = Table;

    fn deref(&self) -> &Table {
        &self.table
    }
}

impl Areas {
    fn area_of(&self, page: Page) -> Area {
        self.get(page).expect("a page that is paged lies in an area")
    }

    pub fn tenant_of(&self, page: Page) -> TenantId {
        self.area_of(page).tenant
    }

    /// Where a page is in its tenant's source.
    pub fn source_place(&self, page: Page) -> Place {
        let area = self.area_of(page);
        let index = area.offset_of(page).expect("the tenant has a source");
        Place::Source { tenant: area.tenant.index(), index }
    }

    /// From the first page of a range that is paged to the last.
    pub fn span_within(&self, pages: PageRange) -> Option<PageRange> {
        let parts = self.iter_within(pages).map(|(range, _)| range);
        parts.reduce(|first, last| PageRange { end: last.end, ..first })
    }

    fn has_locked(&self, pages: PageRange) -> bool {
        self.locked_within(pages).next().is_some()
    }

    pub fn remove(&mut self, pages: PageRange) {
        self.pins_version += u64::from(self.has_locked(pages));
        self.table.remove(pages);
    }

    /// Replaces whatever was there.
    pub fn set(&mut self, pages: PageRange, area: Area) {
        self.pins_version += u64::from(area.locked || self.has_locked(pages));
        self.table.set(pages, area);
    }

    /// Keeps pages from being closed or evicted.
    pub fn pin(&mut self, pages: PageRange) {
        self.pins_version += 1;
        self.kept += pages.len();
        self.pins.push((pages, None));
    }

    pub fn unpin(&mut self, pages: PageRange) {
        self.pins_version += 1;
        if let Some(index) = self.pins.iter().position(|pin| *pin == (pages, None)) {
            self.kept -= self.pins.swap_remove(index).0.len();
        }
    }

    /// Pins pages until all that their holder has is released.
    pub fn hold(&mut self, pages: PageRange, holder: Holder) {
        self.pins_version += 1;
        match self.pins.last_mut() {
            Some((last, by))
                if *by == Some(holder) && (last.start..=last.end).contains(&pages.start) =>
            {
                self.held -= last.len();
                last.end = last.end.max(pages.end);
                self.held += last.len();
            }
            _ => {
                self.held += pages.len();
                self.pins.push((pages, Some(holder)));
            }
        }
    }

    pub fn release(&mut self, is_done: impl Fn(Holder) -> bool) {
        self.pins_version += 1;
        self.pins.retain(|(pages, holder)| {
            let goes = holder.is_some_and(&is_done);
            self.held -= if goes { pages.len() } else { 0 };
            !goes
        });
    }

    /// The pages that system calls hold. One that is held twice counts twice.
    pub fn held(&self) -> usize {
        self.held
    }

    /// The parts of pins that lie in a range.
    pub fn pins_within(&self, pages: PageRange) -> Vec<PageRange> {
        self.pins
            .iter()
            .map(|(pin, _)| pin.intersect(pages))
            .filter(|pin| !pin.is_empty())
            .collect()
    }

    /// All that is pinned or locked.
    pub fn all_pinned(&self) -> impl Iterator<Item = PageRange> {
        self.pins.iter().map(|(pin, _)| *pin).chain(self.locked_within(PageRange::ALL))
    }

    pub fn pins_version(&self) -> u64 {
        self.pins_version
    }

    pub fn is_pinned(&self, page: Page) -> bool {
        self.pins.iter().any(|(pin, _)| pin.contains(page))
            || (self.locked_pages() > 0 && self.get(page).is_some_and(|area| area.locked))
    }

    /// The pages that are pinned or locked. One that is so twice counts twice.
    pub fn pinned(&self) -> usize {
        self.held + self.kept + self.locked_pages()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holders_pins_join_and_go_together_and_leave_the_others() {
        let (mut areas, range) = (Areas::default(), |start, len| PageRange::new(Page(start), len));
        areas.pin(range(0, 1));
        [range(2, 2), range(3, 2), range(9, 1)]
            .into_iter()
            .for_each(|pages| areas.hold(pages, Holder(1)));
        areas.hold(range(9, 1), Holder(2));
        assert_eq!((areas.pinned(), areas.held()), (6, 5));
        areas.release(|holder| holder == Holder(1));
        assert_eq!((areas.pinned(), areas.held()), (2, 1));
        assert_eq!(areas.pins_within(PageRange::ALL), [range(0, 1), range(9, 1)]);
    }

    #[test]
    fn a_pages_place_in_its_source_counts_from_the_start_of_the_mapping() {
        let mut areas = Areas::default();
        areas.set(PageRange::new(Page(500), 9), Area::of_source(TenantId(2), Page(500)));
        areas.remove(PageRange::new(Page(500), 2));
        assert_eq!(areas.source_place(Page(503)), Place::Source { tenant: 2, index: 3 });
    }

    #[test]
    fn areas_split_and_join_as_a_map_of_single_pages_would() {
        let (mut areas, mut model) = (Areas::default(), [None; 40]);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let start = random.usize(..40);
            let len = random.usize(1..=40 - start);
            let area = Area { locked: random.bool(), ..Area::new(TenantId(0)) };
            let (pages, area) =
                (PageRange::new(Page(start as u64), len), random.bool().then_some(area));
            model[start..start + len].fill(area);
            match area {
                Some(area) => areas.set(pages, area),
                None => areas.remove(pages),
            }
            let pieces = areas.pieces(PageRange::new(Page(0), 40));
            let lengths = pieces.into_iter().map(|(range, area)| (range.len(), area));
            assert!(lengths.eq(model.chunk_by(|a, b| a == b).map(|run| (run.len(), run[0]))));
            assert_eq!(areas.pinned(), model.iter().flatten().filter(|area| area.locked).count());
        }
    }
}
