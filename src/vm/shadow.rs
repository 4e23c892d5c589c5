//! A page table in software, for paging with `mprotect` alone.
//!
//! It has two protections for each page: the one that paging has *granted*, and the one that the kernel has
//! been told. The second is never wider than the first, and may be narrower: a touch then traps, and only
//! puts it right. So the kernel's mappings are a cache, as a TLB is, and can be given up at any time.
//!
//! An absent page is closed, unless it is *guarded*. A touch of it then traps whatever its protection is, so it
//! can share one mapping with the open pages round it.

use super::interface::Access;
use super::page::{Page, PageRange};
use super::range_map::RangeMap;
use super::sparse::SparseMap;
use crate::collections::List;

/// `PROT_*` bits.
pub type Protection = u8;

pub const NONE: Protection = 0;
const READ: Protection = libc::PROT_READ as u8;
const WRITE: Protection = libc::PROT_WRITE as u8;
const EXECUTE: Protection = libc::PROT_EXEC as u8;

/// One trap opens no more than this aligned block of pages.
const BLOCK: usize = 512;
/// Pages that would take more mappings than this to [coalesce](Shadow::coalesced) are opened only for reading.
const FEW_RUNS: usize = 8;
/// Entries that are changed in one go.
const BATCH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Whether it has all of its bytes, and is not on its way out.
    pub present: bool,
    pub write_protected: bool,
    pub access: Access,
    /// Only an absent page is.
    pub guarded: bool,
    /// What the kernel has been told.
    actual: Protection,
}

const ABSENT: Entry = Entry {
    present: false,
    write_protected: false,
    access: Access::Full,
    guarded: false,
    actual: NONE,
};

impl Entry {
    /// `allowed` is what the program has asked for.
    fn granted(self, allowed: Protection) -> Protection {
        match self.access {
            _ if self.guarded => allowed & self.actual,
            _ if !self.present => NONE,
            Access::Full if !self.write_protected => allowed,
            Access::Full | Access::Read => allowed & !WRITE,
            Access::None => NONE,
        }
    }

    /// Guarded pages have entries too, which take memory outside the cap.
    fn pack(self) -> u8 {
        let flags = [self.present, self.write_protected, self.guarded].map(u8::from);
        self.actual | (self.access as u8) << 3 | flags[0] << 5 | flags[1] << 6 | flags[2] << 7
    }

    fn unpack(byte: u8) -> Self {
        let [present, write_protected, guarded] = [5, 6, 7].map(|bit| byte >> bit & 1 != 0);
        let access = match byte >> 3 & 3 {
            0 => Access::None,
            1 => Access::Read,
            _ => Access::Full,
        };
        Self { present, write_protected, access, guarded, actual: byte & 7 }
    }
}

/// Which way the kernel's protection is to follow what is granted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Follow {
    Narrowing,
    /// Both ways, for the pages that are open at all.
    IfOpen,
    Fully,
}

/// Joins rising pages into runs of neighbours with equal values.
fn runs<T: PartialEq>(
    pages: impl Iterator<Item = (Page, T)>,
) -> impl Iterator<Item = (PageRange, T)> {
    let mut pages = pages.peekable();
    std::iter::from_fn(move || {
        let (first, value) = pages.next()?;
        let mut run = PageRange::single(first);
        while pages.next_if(|(page, other)| *page == run.end && *other == value).is_some() {
            run.end = run.end + 1;
        }
        Some((run, value))
    })
}

#[derive(Default)]
pub struct Shadow {
    entries: SparseMap<u8>,
    /// All that is paged, with the program's own protection.
    allowed: RangeMap<Protection>,
    /// The places where the actual protection changes. Each costs the kernel a mapping.
    mappings: usize,
    /// Where the search for mappings to give up goes on.
    hand: Page,
    /// What a system call may be using.
    pub pins: List<PageRange>,
    /// What is being unmapped, moved or replaced, so that its addresses may no longer be the pager's.
    pub changing: List<PageRange>,
}

impl Shadow {
    pub fn mappings(&self) -> usize {
        self.mappings
    }

    fn get(&self, page: Page) -> Entry {
        self.entries.get(page).map_or(ABSENT, Entry::unpack)
    }

    /// Those that are not plainly absent.
    fn known(&self, pages: PageRange) -> impl Iterator<Item = (Page, Entry)> {
        self.entries.within(pages).map(|(page, byte)| (page, Entry::unpack(byte)))
    }

    fn put(&mut self, page: Page, entry: Entry) {
        if entry == ABSENT {
            self.entries.remove(page)
        } else {
            self.entries.insert(page, entry.pack())
        };
    }

    /// Changes every page of a range.
    pub fn change(&mut self, pages: PageRange, change: impl Fn(&mut Entry)) {
        for page in pages.iter() {
            let mut entry = self.get(page);
            change(&mut entry);
            self.put(page, entry);
        }
    }

    fn for_known(&mut self, mut pages: PageRange, mut visit: impl FnMut(&mut Self, Page, Entry)) {
        while !pages.is_empty() {
            let batch: List<(Page, Entry)> = self.known(pages).take(BATCH).collect();
            pages.start = batch.get(BATCH - 1).map_or(pages.end, |(page, _)| *page + 1);
            batch.into_iter().for_each(|(page, entry)| visit(self, page, entry));
        }
    }

    /// Changes those that are not plainly absent, in time proportional to their number.
    pub fn change_known(&mut self, pages: PageRange, change: impl Fn(&mut Entry)) {
        self.for_known(pages, |this, page, mut entry| {
            change(&mut entry);
            this.put(page, entry);
        });
    }

    /// Returns whether that changes anything. `None` is for memory that is no longer paged.
    pub fn allow(&mut self, pages: PageRange, prot: Option<i32>) -> bool {
        // What can be written can be read.
        let readable = |prot: u8| if prot & WRITE != 0 { prot | READ } else { prot };
        let Some(prot) = prot.map(|prot| readable(prot as u8 & (READ | WRITE | EXECUTE))) else {
            self.allowed.remove(pages);
            return false;
        };
        let is_new = self.allowed.within(pages).ne([(pages, prot)]);
        self.allowed.set(pages, prot);
        is_new
    }

    /// Follows pages that have moved. They are closed, and there were none where they are now.
    pub fn relocate(&mut self, pages: PageRange, to: Page) {
        self.for_known(pages, |this, page, entry| {
            this.put(page, ABSENT);
            this.put(to + (page - pages.start), entry);
        });
    }

    /// For pages whose memory is gone.
    pub fn forget(&mut self, pages: PageRange) {
        self.record(pages, NONE);
        self.change_known(pages, |entry| *entry = ABSENT);
    }

    fn open_runs(&self, pages: PageRange) -> impl Iterator<Item = (PageRange, Protection)> {
        let actual = self.known(pages).map(|(page, entry)| (page, entry.actual));
        runs(actual.filter(|(_, actual)| *actual != NONE))
    }

    /// The changes of protection in a range and at its ends, as if all else were closed.
    fn edges(&self, pages: PageRange) -> usize {
        let mut end = None;
        let count =
            |(run, _): (PageRange, _)| 2 - usize::from(end.replace(run.end) == Some(run.start));
        self.open_runs(pages).map(count).sum()
    }

    /// Notes what the kernel has been told.
    pub fn record(&mut self, pages: PageRange, actual: Protection) {
        let around = PageRange { start: Page(pages.start.0.saturating_sub(1)), end: pages.end + 1 };
        self.mappings -= self.edges(around).min(self.mappings);
        self.change_known(pages, |entry| entry.actual = actual);
        self.mappings += self.edges(around);
    }

    /// The calls of `mprotect` that a range needs.
    pub fn due(&self, pages: PageRange, follow: Follow) -> List<(PageRange, Protection)> {
        let mut due = List::default();
        for (part, allowed) in self.allowed.within(pages) {
            let target = |entry: Entry| match follow {
                Follow::Narrowing => entry.granted(allowed) & entry.actual,
                Follow::IfOpen if entry.actual == NONE => NONE,
                Follow::IfOpen | Follow::Fully => entry.granted(allowed),
            };
            let targets = self.known(part).map(|(page, entry)| (page, target(entry)));
            due.extend(runs(targets).filter(|run| self.differs(*run)));
        }
        due
    }

    fn differs(&self, (pages, prot): (PageRange, Protection)) -> bool {
        self.known(pages).any(|(_, entry)| entry.actual != prot)
    }

    /// Whether the kernel lets mapped pages be read, and not written.
    pub fn is_read_only(&self, pages: PageRange) -> bool {
        self.known(pages).all(|(_, entry)| entry.actual & (READ | WRITE) == READ)
    }

    /// The parts of a range that are paged, and that stay so for now.
    pub fn settled_parts(&self, pages: PageRange) -> List<PageRange> {
        let stays =
            |part: &PageRange| self.changing.iter().all(|it| it.intersect(*part).is_empty());
        self.allowed.within(pages).map(|(part, _)| part).filter(stays).collect()
    }

    /// The runs of absent pages in a range that have no guard.
    pub fn unguarded(&self, pages: PageRange) -> List<PageRange> {
        let taken = self.known(pages).filter(|(_, entry)| entry.present || entry.guarded);
        pages.gaps(taken.map(|(page, _)| page)).collect()
    }

    /// Ranges that hold all the guards of a range, and nothing that is not paged.
    pub fn guarded(&self, pages: PageRange) -> List<PageRange> {
        let span = |(part, _): (PageRange, Protection)| {
            let mut guarded = self.known(part).filter(|(_, entry)| entry.guarded);
            let start = guarded.next()?.0;
            Some(PageRange { start, end: guarded.last().map_or(start, |(page, _)| page) + 1 })
        };
        self.allowed.within(pages).filter_map(span).collect()
    }

    /// The calls of `mprotect` that open part of an area with few mappings. Guarded pages get the protection of
    /// their neighbours. No page that is open loses any access.
    pub fn coalesced(&self, pages: PageRange) -> List<(PageRange, Protection)> {
        let allowed = self.allowed.at(pages.start).map_or(NONE, |(_, allowed)| allowed);
        let with_closed_up_to = |most: Protection| {
            let own = move |entry: Entry| match entry.actual {
                NONE => entry.granted(allowed) & most,
                actual => actual | entry.granted(allowed) & most,
            };
            let present = self.known(pages).filter(|(_, entry)| entry.present);
            let mut last = present.map(|(_, entry)| own(entry)).find(|prot| *prot != NONE);
            runs(self.known(pages).map(move |(page, entry)| {
                let target = if entry.guarded { last.unwrap_or(NONE) } else { own(entry) };
                last = Some(target).filter(|prot| *prot != NONE).or(last);
                (page, target)
            }))
        };
        let most = if with_closed_up_to(allowed).count() > FEW_RUNS { !WRITE } else { allowed };
        with_closed_up_to(most).filter(|run| self.differs(*run)).collect()
    }

    /// A range, with the neighbours that the same calls could open.
    pub fn with_neighbours(&self, pages: PageRange) -> PageRange {
        let reach = |edge: Page, step: i64| {
            let Some((area, allowed)) = self.allowed.at(edge) else { return edge };
            let (bounds, granted) =
                (PageRange::block(edge, BLOCK).intersect(area), self.get(edge).granted(allowed));
            let is_due = |page: &Page| {
                let entry = self.get(*page);
                bounds.contains(*page)
                    && entry.granted(allowed) == granted
                    && entry.actual != granted
            };
            let outward = (0..).map(|nth| Page(edge.0.wrapping_add_signed(nth * step)));
            outward.take_while(is_due).last().unwrap_or(edge)
        };
        PageRange { start: reach(pages.start, -1), end: reach(Page(pages.end.0 - 1), 1) + 1 }
    }

    /// Ranges to close, with the next `count` runs of open pages in address order. Each range begins and
    /// ends where a mapping does, so closing it needs no new one.
    pub fn next_to_close(&mut self, count: usize) -> List<PageRange> {
        let is_spared = |pages: PageRange| {
            self.pins.iter().chain(self.changing.iter()).any(|it| !it.intersect(pages).is_empty())
        };
        let closable = |from: Page| -> List<PageRange> {
            let before = self.get(Page(from.0.wrapping_sub(1))).actual;
            let runs = self.open_runs(PageRange { start: from, ..PageRange::ALL });
            let whole = runs.filter(|(run, actual)| (run.start, *actual) != (from, before));
            whole.map(|(run, _)| run).filter(|run| !is_spared(*run)).take(count).collect()
        };
        let runs = Some(closable(self.hand)).filter(|runs| !runs.is_empty());
        let runs = runs.unwrap_or_else(|| closable(Page(0)));
        let can_join = |a: &PageRange, b: &PageRange| {
            let gap = PageRange { start: a.end, end: b.start };
            self.allowed.covers(gap) && !is_spared(gap)
        };
        let span = |runs: &[PageRange]| PageRange { end: runs[runs.len() - 1].end, ..runs[0] };
        let spans: List<PageRange> = runs.chunk_by(can_join).map(span).collect();
        self.hand = spans.last().map_or(Page(0), |span| span.end);
        spans
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ_WRITE: Protection = READ | WRITE;

    fn range(start: u64, end: u64) -> PageRange {
        PageRange { start: Page(start), end: Page(end) }
    }

    fn follow(shadow: &mut Shadow, pages: PageRange, how: Follow) -> Vec<(PageRange, Protection)> {
        let due: Vec<_> = shadow.due(pages, how).into_iter().collect();
        due.iter().for_each(|(run, prot)| shadow.record(*run, *prot));
        due
    }

    /// Pages 1 to 99 are paged, and these are open.
    fn with_open(open: &[PageRange]) -> Shadow {
        let mut shadow = Shadow::default();
        shadow.allow(range(1, 100), Some(READ_WRITE.into()));
        open.iter().for_each(|pages| shadow.change(*pages, |entry| entry.present = true));
        follow(&mut shadow, PageRange::ALL, Follow::Fully);
        shadow
    }

    #[test]
    fn access_is_taken_at_once_and_given_only_when_asked_for() {
        let (pages, mut shadow) = (range(12, 14), with_open(&[range(10, 20)]));
        shadow.change(pages, |entry| entry.access = Access::Read);
        assert_eq!(follow(&mut shadow, pages, Follow::Narrowing), [(pages, READ)]);
        shadow.change(pages, |entry| entry.access = Access::Full);
        assert_eq!(follow(&mut shadow, pages, Follow::Narrowing), []);
        assert_eq!(shadow.with_neighbours(range(12, 13)), pages);
        assert_eq!(follow(&mut shadow, pages, Follow::Fully), [(pages, READ_WRITE)]);
    }

    #[test]
    fn a_page_never_gets_more_than_the_program_allows() {
        let mut shadow = with_open(&[range(10, 20)]);
        assert!(shadow.allow(range(15, 30), Some((READ | EXECUTE).into())));
        let due = follow(&mut shadow, range(15, 30), Follow::IfOpen);
        assert_eq!(due, [(range(15, 20), READ | EXECUTE)]);
    }

    #[test]
    fn closing_spares_pins_and_never_crosses_what_is_not_paged() {
        let open = [10, 20, 30, 40, 60, 70].map(|start| range(start, start + 3));
        let mut shadow = with_open(&open);
        shadow.pins.push(range(31, 32));
        shadow.allow(range(50, 51), None);
        assert_eq!(shadow.next_to_close(4)[..], [range(10, 23), range(40, 43), range(60, 63)]);
        assert_eq!(shadow.next_to_close(4)[..], [range(70, 73)]);
        shadow.changing.push(range(1, 25));
        assert_eq!(shadow.next_to_close(1)[..], [range(40, 43)]);
    }

    /// Guards the absent pages of a range, and opens it.
    fn coalesce(shadow: &mut Shadow, pages: PageRange) -> Vec<(PageRange, Protection)> {
        for gap in shadow.unguarded(pages) {
            shadow.change(gap, |entry| entry.guarded = true);
        }
        let due: Vec<_> = shadow.coalesced(pages).into_iter().collect();
        due.iter().for_each(|(run, prot)| shadow.record(*run, *prot));
        due
    }

    #[test]
    fn guards_join_scattered_pages_but_not_across_one_that_is_to_trap() {
        let mut shadow = with_open(&[10, 20, 30, 40].map(|start| range(start, start + 1)));
        shadow.change(range(30, 31), |entry| entry.access = Access::None);
        follow(&mut shadow, range(30, 31), Follow::Narrowing);
        let due = coalesce(&mut shadow, range(5, 50));
        assert_eq!(due, [(range(5, 30), READ_WRITE), (range(31, 50), READ_WRITE)]);
        assert_eq!(
            (shadow.mappings(), &shadow.guarded(range(10, 41))[..]),
            (4, &[range(11, 40)][..])
        );
        assert_eq!(follow(&mut shadow, PageRange::ALL, Follow::Fully), []);

        shadow.change(range(12, 13), |entry| entry.guarded = false);
        assert_eq!(follow(&mut shadow, range(5, 50), Follow::Narrowing), [(range(12, 13), NONE)]);
    }

    #[test]
    fn a_mix_of_clean_and_dirty_pages_is_opened_for_reading_and_an_open_page_stays_writable() {
        let mut shadow = with_open(&[range(1, 2)]);
        for page in (3..99).step_by(2) {
            let arrive = |it: &mut Entry| (it.present, it.write_protected) = (true, page % 4 == 3);
            shadow.change(range(page, page + 1), arrive);
        }
        let due = coalesce(&mut shadow, range(1, 100));
        assert_eq!(due, [(range(1, 3), READ_WRITE), (range(3, 100), READ)]);
    }

    #[test]
    fn the_count_of_mappings_follows_every_change() {
        let (mut shadow, mut random) = (with_open(&[]), fastrand::Rng::with_seed(1));
        for _ in 0..3000 {
            let start = random.u64(1..90);
            let (pages, present) = (range(start, start + random.u64(1..9)), random.bool());
            let access = [Access::None, Access::Read, Access::Full][random.usize(..3)];
            shadow.change(pages, |entry| (entry.present, entry.access) = (present, access));
            follow(
                &mut shadow,
                pages,
                if random.bool() { Follow::Fully } else { Follow::Narrowing },
            );
            if random.u8(..9) == 0 {
                shadow.next_to_close(3).into_iter().for_each(|span| shadow.record(span, NONE));
            }
            let actual = |page: u64| shadow.get(Page(page)).actual;
            let edges = (0..100).filter(|page| actual(*page) != actual(page + 1)).count();
            assert_eq!(shadow.mappings(), edges);
        }
        shadow.forget(PageRange::ALL);
        assert_eq!((shadow.mappings(), shadow.entries.count(PageRange::ALL)), (0, 0));
    }
}
