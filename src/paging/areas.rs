//! The ranges of pages that are paged, what is alike within each, and which are pinned.

use super::tenants::TenantId;
use crate::collections::List;
use crate::vm::page::{Page, PageRange};
use crate::vm::range_map::RangeMap;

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
    map: RangeMap<Area>,
    /// Pages in locked areas.
    locked: usize,
    /// These may overlap. Each is with the thread that holds it for a system call, if one does.
    pins: List<(PageRange, Option<Holder>)>,
    /// Changes whenever the pinned or the locked pages do.
    pins_version: u64,
}

impl Areas {
    pub fn at(&self, page: Page) -> Option<(PageRange, Area)> {
        self.map.at(page)
    }

    pub fn get(&self, page: Page) -> Option<Area> {
        self.at(page).map(|(_, area)| area)
    }

    pub fn tenant_of(&self, page: Page) -> TenantId {
        self.get(page).expect("a page that is paged lies in an area").tenant
    }

    /// The parts of areas that lie in a range, in order.
    pub fn iter_within(&self, pages: PageRange) -> impl Iterator<Item = (PageRange, Area)> {
        self.map.within(pages)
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
        self.map.covers(pages)
    }

    fn locked_within(&self, pages: PageRange) -> impl Iterator<Item = PageRange> {
        let areas = (self.locked > 0).then(|| self.iter_within(pages)).into_iter().flatten();
        areas.filter(|(_, area)| area.locked).map(|(range, _)| range)
    }

    pub fn remove(&mut self, pages: PageRange) {
        let unlocked: usize = self.locked_within(pages).map(PageRange::len).sum();
        self.locked -= unlocked;
        self.pins_version += u64::from(unlocked > 0);
        self.map.remove(pages);
    }

    /// Replaces whatever was there.
    pub fn set(&mut self, pages: PageRange, area: Area) {
        self.remove(pages);
        self.locked += if area.locked { pages.len() } else { 0 };
        self.pins_version += u64::from(area.locked);
        self.map.set(pages, area);
    }

    /// Keeps pages from being closed or evicted.
    pub fn pin(&mut self, pages: PageRange) {
        self.pins_version += 1;
        self.pins.push((pages, None));
    }

    pub fn unpin(&mut self, pages: PageRange) {
        self.pins_version += 1;
        if let Some(index) = self.pins.iter().position(|pin| *pin == (pages, None)) {
            self.pins.swap_remove(index);
        }
    }

    /// Pins pages until all that their holder has is released.
    pub fn hold(&mut self, pages: PageRange, holder: Holder) {
        self.pins_version += 1;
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
        self.pins_version += 1;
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

    /// All that is pinned or locked.
    pub fn all_pinned(&self) -> impl Iterator<Item = PageRange> {
        self.pins.iter().map(|(pin, _)| *pin).chain(self.locked_within(PageRange::ALL))
    }

    pub fn pins_version(&self) -> u64 {
        self.pins_version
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
