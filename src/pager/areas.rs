//! The ranges of pages that the engine pages, and what is alike within each.

use std::collections::BTreeMap;
use std::ops::Range;

use super::pages::TenantId;
use crate::sys::vm::READ_WRITE;

#[derive(Clone, Copy, PartialEq, Eq)]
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

    /// Whether the engine itself can read a page that is mapped there.
    pub fn is_readable(self) -> bool {
        self.prot & READ_WRITE != 0
    }
}

/// Each area with its end, by its first page. Like neighbours are joined.
#[derive(Default)]
pub struct Areas(BTreeMap<u64, (u64, Area)>);

impl Areas {
    pub fn at(&self, page: u64) -> Option<(Range<u64>, Area)> {
        let (start, (end, area)) = self.0.range(..=page).next_back()?;
        (page < *end).then_some((*start..*end, *area))
    }

    pub fn get(&self, page: u64) -> Option<Area> {
        self.at(page).map(|(_, area)| area)
    }

    pub fn all(&self) -> Vec<(Range<u64>, Area)> {
        self.within(0..u64::MAX)
    }

    /// The parts of areas that lie in a range, in order.
    pub fn within(&self, pages: Range<u64>) -> Vec<(Range<u64>, Area)> {
        let first = self.at(pages.start).map_or(pages.start, |(range, _)| range.start);
        let found = self.0.range(first..pages.end.max(first));
        found
            .map(|(start, (end, area))| (pages.start.max(*start)..pages.end.min(*end), *area))
            .filter(|(range, _)| !range.is_empty())
            .collect()
    }

    /// A range cut into its areas and the gaps between them.
    pub fn pieces(&self, pages: Range<u64>) -> Vec<(Range<u64>, Option<Area>)> {
        let (mut pieces, mut next) = (Vec::new(), pages.start);
        for (range, area) in self.within(pages.clone()) {
            pieces.extend([(next..range.start, None), (range.clone(), Some(area))]);
            next = range.end;
        }
        pieces.push((next..pages.end, None));
        pieces.retain(|(range, _)| !range.is_empty());
        pieces
    }

    pub fn cover(&self, pages: Range<u64>) -> bool {
        self.pieces(pages).iter().all(|(_, area)| area.is_some())
    }

    pub fn remove(&mut self, pages: Range<u64>) {
        for (range, _) in self.within(pages) {
            let (whole, area) = self.at(range.start).expect("it was just found");
            self.0.remove(&whole.start);
            let rest = [whole.start..range.start, range.end..whole.end];
            self.0.extend(rest.iter().filter(|r| !r.is_empty()).map(|r| (r.start, (r.end, area))));
        }
    }

    /// Replaces whatever was there.
    pub fn set(&mut self, mut pages: Range<u64>, area: Area) {
        self.remove(pages.clone());
        for next in [pages.start.wrapping_sub(1), pages.end] {
            if let Some((range, _)) = self.at(next).filter(|(_, other)| *other == area) {
                self.0.remove(&range.start);
                pages = pages.start.min(range.start)..pages.end.max(range.end);
            }
        }
        self.0.insert(pages.start, (pages.end, area));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn areas_split_and_join_as_a_map_of_single_pages_would() {
        let (mut areas, mut model) = (Areas::default(), [None; 40]);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let start = random.u64(..40);
            let pages = start..random.u64(start + 1..=40);
            let area = random.bool().then(|| Area::new(TenantId(random.u16(..2))));
            model[pages.start as usize..pages.end as usize].fill(area);
            match area {
                Some(area) => areas.set(pages, area),
                None => areas.remove(pages),
            }
            let lengths = areas.pieces(0..40).into_iter().map(|(r, area)| (r.count(), area));
            assert!(lengths.eq(model.chunk_by(|a, b| a == b).map(|run| (run.len(), run[0]))));
        }
    }
}
