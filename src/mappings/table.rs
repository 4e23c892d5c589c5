//! The areas of an address space. Neighbours that are alike are always joined.

use super::area::{Area, AreaState};
use crate::vm::page::{Page, PageRange};
use crate::vm::range_map::RangeMap;

#[derive(Default)]
pub struct Table {
    areas: RangeMap<Area>,
    /// Pages in areas that are locked, and in those that are dormant.
    locked: usize,
    dormant: usize,
}

impl Table {
    pub fn at(&self, page: Page) -> Option<(PageRange, Area)> {
        self.areas.at(page)
    }

    pub fn get(&self, page: Page) -> Option<Area> {
        self.at(page).map(|(_, area)| area)
    }

    /// The parts of areas that lie in a range, in order.
    pub fn iter_within(&self, pages: PageRange) -> impl Iterator<Item = (PageRange, Area)> {
        self.areas.within(pages)
    }

    pub fn within(&self, pages: PageRange) -> Vec<(PageRange, Area)> {
        self.iter_within(pages).collect()
    }

    /// A range cut into its areas and the gaps between them.
    pub fn pieces(&self, pages: PageRange) -> Vec<(PageRange, Option<Area>)> {
        let (mut pieces, mut next) = (Vec::new(), pages.start);
        for (range, area) in self.iter_within(pages) {
            pieces.push((PageRange { start: next, end: range.start }, None));
            pieces.push((range, Some(area)));
            next = range.end;
        }
        pieces.push((PageRange { start: next, ..pages }, None));
        pieces.retain(|(range, _)| !range.is_empty());
        pieces
    }

    pub fn overlaps(&self, pages: PageRange) -> bool {
        self.iter_within(pages).next().is_some()
    }

    pub fn covers(&self, pages: PageRange) -> bool {
        self.areas.covers(pages)
    }

    pub fn locked_pages(&self) -> usize {
        self.locked
    }

    pub fn locked_within(&self, pages: PageRange) -> impl Iterator<Item = PageRange> {
        let areas = (self.locked > 0).then(|| self.iter_within(pages)).into_iter().flatten();
        areas.filter(|(_, area)| area.locked).map(|(range, _)| range)
    }

    pub fn dormant_within(&self, pages: PageRange) -> impl Iterator<Item = PageRange> {
        let areas = (self.dormant > 0).then(|| self.iter_within(pages)).into_iter().flatten();
        areas.filter(|(_, area)| area.state == AreaState::Dormant).map(|(range, _)| range)
    }

    /// As `munmap`.
    pub fn remove(&mut self, pages: PageRange) {
        self.locked -= self.locked_within(pages).map(PageRange::len).sum::<usize>();
        self.dormant -= self.dormant_within(pages).map(PageRange::len).sum::<usize>();
        self.areas.remove(pages);
    }

    /// As `mmap`: it replaces whatever was there.
    pub fn set(&mut self, pages: PageRange, area: Area) {
        self.remove(pages);
        self.locked += if area.locked { pages.len() } else { 0 };
        self.dormant += if area.state == AreaState::Dormant { pages.len() } else { 0 };
        self.areas.set(pages, area);
    }

    /// The areas that `new` has once `mremap` has made it of `old`.
    pub fn remapped(&self, old: PageRange, new: PageRange) -> Vec<(PageRange, Area)> {
        let kept = PageRange::new(old.start, old.len().min(new.len()));
        let moved = |(range, area): (PageRange, Area)| {
            let start = new.start + (range.start - old.start);
            // What it grew by is like its last page.
            let end = if range.end == kept.end { new.end } else { start + range.len() };
            (PageRange { start, end }, area.moved(old.start, new.start))
        };
        self.iter_within(kept).map(moved).collect()
    }

    /// The pages that can be in memory with no pager's knowledge.
    pub fn dormant_pages(&self) -> usize {
        self.dormant
    }

    /// How many more could, if a range were made accessible.
    pub fn reserved_in(&self, pages: PageRange) -> usize {
        let areas = self.iter_within(pages).filter(|(_, area)| area.state == AreaState::Reserved);
        areas.map(|(range, _)| range.len()).sum()
    }

    /// As `mprotect` and `madvise`. Gaps stay as they are.
    pub fn change(&mut self, pages: PageRange, change: impl Fn(Area) -> Area) {
        for (range, area) in self.within(pages) {
            if change(area) != area {
                self.set(range, change(area));
            }
        }
    }

    /// As `mremap`. With `keeps_old`, the old mapping stays.
    pub fn remap(&mut self, old: PageRange, new: PageRange, keeps_old: bool) {
        let areas = self.remapped(old, new);
        if !keeps_old {
            self.remove(old);
        }
        self.remove(new);
        areas.into_iter().for_each(|(range, area)| self.set(range, area));
    }

    /// In a forked child.
    pub fn after_fork(&mut self) {
        for (range, area) in self.within(PageRange::ALL) {
            match area.inherited() {
                None => self.remove(range),
                Some(inherited) if inherited != area => self.set(range, inherited),
                Some(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use libc::{PROT_NONE, PROT_READ};

    use super::*;
    use crate::mappings::area::HEAP;

    const PAGES: usize = 40;

    /// What one page is: its area's flags, and its own offset.
    type Model = Option<(AreaState, i32, bool, bool, Option<usize>)>;

    fn of_page(area: Area, page: Page) -> Model {
        Some((area.state, area.prot, area.locked, area.dont_fork, area.offset_of(page)))
    }

    fn range(start: usize, len: usize) -> PageRange {
        PageRange::new(Page(start as u64), len)
    }

    fn any_change(table: &mut Table, model: &mut [Model; PAGES], random: &mut fastrand::Rng) {
        let [(start, len), (to, new_len)] = [(); 2].map(|()| {
            let start = random.usize(..PAGES);
            (start, random.usize(1..=PAGES - start))
        });
        let (pages, prot) = (range(start, len), [PROT_NONE, PROT_READ][random.usize(..2)]);
        match random.u8(..12) {
            0..5 => {
                let origin = Page(random.u64(..=start as u64));
                let area = [Area::dormant(prot), Area::of_source(HEAP, origin)][random.usize(..2)];
                let area = Area { locked: random.bool(), dont_fork: random.u8(..4) == 0, ..area };
                table.set(pages, area);
                pages.iter().for_each(|page| model[page.0 as usize] = of_page(area, page));
            }
            5..7 => {
                table.remove(pages);
                model[start..start + len].fill(None);
            }
            7..9 => {
                table.change(pages, |area| area.with_protection(prot));
                for (state, old, ..) in model[start..start + len].iter_mut().flatten() {
                    let opens = *state == AreaState::Reserved && prot != PROT_NONE;
                    (*state, *old) = (if opens { AreaState::Dormant } else { *state }, prot);
                }
            }
            9..11 => {
                let (before, keeps_old) = (*model, random.bool());
                table.remap(pages, range(to, new_len), keeps_old);
                model[start..start + if keeps_old { 0 } else { len }].fill(None);
                for index in 0..new_len {
                    let like = index.min(len - 1);
                    model[to + index] = before[start + like].map(|(a, b, c, d, offset)| {
                        (a, b, c, d, offset.map(|offset| offset + index - like))
                    });
                }
            }
            _ => {
                table.after_fork();
                *model = model.map(|page| {
                    page.filter(|page| !page.3).map(|(a, b, _, d, e)| (a, b, false, d, e))
                });
            }
        }
    }

    #[test]
    fn every_change_leaves_what_a_map_of_single_pages_would_have() {
        let (mut table, mut model) = (Table::default(), [None; PAGES]);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            any_change(&mut table, &mut model, &mut random);
            let pieces = table.pieces(range(0, PAGES));
            let pages = pieces.iter().flat_map(|(range, area)| {
                range.iter().map(|page| area.and_then(|area| of_page(area, page)))
            });
            assert!(pages.eq(model), "{pieces:?} is not {model:?}");
            assert!(pieces.windows(2).all(|pair| pair[0].1 != pair[1].1), "{pieces:?}");
            let count = |state| model.iter().flatten().filter(|page| page.0 == state).count();
            assert_eq!(table.dormant_pages(), count(AreaState::Dormant));
            assert_eq!(table.reserved_in(PageRange::ALL), count(AreaState::Reserved));
            assert_eq!(table.locked_pages(), model.iter().flatten().filter(|page| page.2).count());
        }
    }
}
