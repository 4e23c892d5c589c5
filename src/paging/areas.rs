//! The ranges of pages that are paged, what is alike within each, and which are pinned.

use std::collections::BTreeMap;

use super::tenants::TenantId;
use crate::collections::List;
use crate::vm::page::{Page, PageRange};

const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Area {
    pub tenant: TenantId,
    /// What the program has allowed itself, as `PROT_*` bits.
    pub prot: i32,
    /// By `mlock`: its pages stay mapped.
    pub locked: bool,
    /// By `madvise`: a forked child has a hole there, or zeros.
    pub dont_fork: bool,
    pub wipe_on_fork: bool,
}

impl Area {
    pub fn new(tenant: TenantId) -> Self {
        Self { tenant, prot: READ_WRITE, locked: false, dont_fork: false, wipe_on_fork: false }
    }

    /// Whether the pager itself can read a page that is mapped there.
    pub fn is_readable(self) -> bool {
        self.prot & READ_WRITE != 0
    }

    /// Whether the kernel can move a page out of it.
    pub fn is_movable(self) -> bool {
        self.prot == READ_WRITE
    }
}

/// A number that tells a thread from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder(pub usize);

#[derive(Default)]
pub struct Areas {
    /// Each area with its end, by its first page. Like neighbours are joined.
    map: BTreeMap<Page, (Page, Area)>,
    /// Pages in locked areas.
    locked: usize,
    /// These may overlap. Each is with the thread that holds it for a system call, if one does.
    pins: List<(PageRange, Option<Holder>)>,
}

impl Areas {
    pub fn at(&self, page: Page) -> Option<(PageRange, Area)> {
        let (&start, &(end, area)) = self.map.range(..=page).next_back()?;
        (page < end).then_some((PageRange { start, end }, area))
    }

    pub fn get(&self, page: Page) -> Option<Area> {
        self.at(page).map(|(_, area)| area)
    }

    pub fn tenant_of(&self, page: Page) -> TenantId {
        self.get(page).expect("a page that is paged lies in an area").tenant
    }

    /// The parts of areas that lie in a range, in order.
    pub fn iter_within(&self, pages: PageRange) -> impl Iterator<Item = (PageRange, Area)> {
        let first = self.at(pages.start).map_or(pages.start, |(range, _)| range.start);
        let found = self.map.range(first..pages.end.max(first));
        found
            .map(move |(&start, &(end, area))| (PageRange { start, end }.intersect(pages), area))
            .filter(|(range, _)| !range.is_empty())
    }

    pub fn within(&self, pages: PageRange) -> Vec<(PageRange, Area)> {
        self.iter_within(pages).collect()
    }

    /// A range cut into its areas and the gaps between them.
    pub fn pieces(&self, pages: PageRange) -> Vec<(PageRange, Option<Area>)> {
        let (mut pieces, mut next) = (Vec::new(), pages.start);
        for (range, area) in self.iter_within(pages) {
            pieces
                .extend([(PageRange { start: next, end: range.start }, None), (range, Some(area))]);
            next = range.end;
        }
        pieces.push((PageRange { start: next, ..pages }, None));
        pieces.retain(|(range, _)| !range.is_empty());
        pieces
    }

    pub fn cover(&self, pages: PageRange) -> bool {
        self.iter_within(pages).map(|(range, _)| range.len()).sum::<usize>() == pages.len()
    }

    pub fn remove(&mut self, pages: PageRange) {
        for (range, area) in self.within(pages) {
            let (whole, _) = self.at(range.start).expect("it was just found");
            self.map.remove(&whole.start);
            self.locked -= if area.locked { range.len() } else { 0 };
            let rest = [(whole.start, range.start), (range.end, whole.end)].into_iter();
            self.map.extend(
                rest.filter(|(start, end)| start < end).map(|(start, end)| (start, (end, area))),
            );
        }
    }

    /// Replaces whatever was there.
    pub fn set(&mut self, mut pages: PageRange, area: Area) {
        self.remove(pages);
        self.locked += if area.locked { pages.len() } else { 0 };
        for next in [Page(pages.start.0.wrapping_sub(1)), pages.end] {
            if let Some((range, _)) = self.at(next).filter(|(_, other)| *other == area) {
                self.map.remove(&range.start);
                pages = PageRange {
                    start: pages.start.min(range.start),
                    end: pages.end.max(range.end),
                };
            }
        }
        self.map.insert(pages.start, (pages.end, area));
    }

    /// Keeps pages from being closed or evicted.
    pub fn pin(&mut self, pages: PageRange) {
        self.pins.push((pages, None));
    }

    pub fn unpin(&mut self, pages: PageRange) {
        if let Some(index) = self.pins.iter().position(|pin| *pin == (pages, None)) {
            self.pins.swap_remove(index);
        }
    }

    /// Pins pages until all that their holder has is released.
    pub fn hold(&mut self, pages: PageRange, holder: Holder) {
        match self.pins.last_mut() {
            Some((last, by))
                if *by == Some(holder) && (last.start..=last.end).contains(&pages.start) =>
            {
                last.end = last.end.max(pages.end);
            }
            _ => self.pins.push((pages, Some(holder))),
        }
    }

    pub fn release(&mut self, is_done: impl Fn(Holder) -> bool) {
        self.pins.retain(|(_, holder)| !holder.is_some_and(&is_done));
    }

    /// The parts of pins that lie in a range.
    pub fn pins_within(&self, pages: PageRange) -> Vec<PageRange> {
        self.pins
            .iter()
            .map(|(pin, _)| pin.intersect(pages))
            .filter(|pin| !pin.is_empty())
            .collect()
    }

    pub fn is_pinned(&self, page: Page) -> bool {
        self.pins.iter().any(|(pin, _)| pin.contains(page))
            || (self.locked > 0 && self.get(page).is_some_and(|area| area.locked))
    }

    /// The pages that are pinned or locked. One that is so twice counts twice.
    pub fn pinned(&self) -> usize {
        self.pins.iter().map(|(pin, _)| pin.len()).sum::<usize>() + self.locked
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
        assert_eq!(areas.pinned(), 6);
        areas.release(|holder| holder == Holder(1));
        assert_eq!(areas.pins_within(PageRange::ALL), [range(0, 1), range(9, 1)]);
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
