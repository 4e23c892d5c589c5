//! A page table in software, for paging with `mprotect` alone.
//!
//! It has two protections for each page: the one that paging has *granted*, and the one that the kernel has
//! been told. The second is never wider than the first, and may be narrower: a touch then traps, and only
//! puts it right. So the kernel's mappings are a cache, as a TLB is, and can be given up at any time.
//!
//! An absent page is closed, unless it is guarded. It can then share one mapping with the open pages round it.

use super::byte_map::ByteMap;
use super::interface::Access;
use super::page::{Page, PageRange};
use super::range_map::RangeMap;
use crate::collections::List;

/// `PROT_*` bits.
pub type Protection = u8;

pub const NONE: Protection = 0;
const READ: Protection = libc::PROT_READ as u8;
const WRITE: Protection = libc::PROT_WRITE as u8;
const EXECUTE: Protection = libc::PROT_EXEC as u8;

/// One trap opens no more than this aligned block of pages.
const BLOCK: usize = 512;
/// One call spans no more than so many pages that it has no business with.
const LONGEST_GAP: usize = 4 * BLOCK;
/// Pages that would take more mappings than this to [coalesce](Shadow::coalesced) are opened only for reading.
const FEW_RUNS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// It has no bytes that matter.
    Absent,
    /// It is absent, and a touch traps whatever its protection is.
    Guarded,
    /// It is closed, and some thread is copying its bytes in or out.
    Copying,
    Present,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub contents: Contents,
    pub write_protected: bool,
    pub access: Access,
    /// What the kernel has been told.
    actual: Protection,
}

const ABSENT: Entry = Entry {
    contents: Contents::Absent,
    write_protected: false,
    access: Access::Full,
    actual: NONE,
};

impl Entry {
    /// `allowed` is what the program has asked for.
    fn granted(self, allowed: Protection) -> Protection {
        match (self.contents, self.access) {
            (Contents::Absent | Contents::Copying, _) | (Contents::Present, Access::None) => NONE,
            (Contents::Guarded, _) => allowed & self.actual,
            (Contents::Present, Access::Full) if !self.write_protected => allowed,
            (Contents::Present, _) => allowed & !WRITE,
        }
    }

    /// [`ABSENT`] is zero.
    fn pack(self) -> u8 {
        let access = match self.access {
            Access::Full => 0,
            Access::Read => 1,
            Access::None => 2,
        };
        self.actual | u8::from(self.write_protected) << 3 | access << 4 | (self.contents as u8) << 6
    }

    fn unpack(byte: u8) -> Self {
        use Contents::*;
        Self {
            contents: [Absent, Guarded, Copying, Present][usize::from(byte >> 6)],
            write_protected: byte & 8 != 0,
            access: [Access::Full, Access::Read, Access::None][usize::from(byte >> 4 & 3)],
            actual: byte & 7,
        }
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

/// Joins rising ranges that are neighbours, and have equal values.
fn joined<T: PartialEq>(
    runs: impl Iterator<Item = (PageRange, T)>,
) -> impl Iterator<Item = (PageRange, T)> {
    let mut runs = runs.peekable();
    std::iter::from_fn(move || {
        let (mut run, value) = runs.next()?;
        while let Some((next, _)) = runs.next_if(|(next, it)| next.start == run.end && *it == value)
        {
            run.end = next.end;
        }
        Some((run, value))
    })
}

#[derive(Default)]
pub struct Shadow {
    entries: ByteMap,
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
        Entry::unpack(self.entries.get(page))
    }

    /// The runs that are not plainly absent.
    fn known(&self, pages: PageRange) -> impl Iterator<Item = (PageRange, Entry)> {
        self.entries.runs(pages).map(|(run, byte)| (run, Entry::unpack(byte)))
    }

    /// Changes every page of a range.
    pub fn change(&mut self, pages: PageRange, change: impl Fn(&mut Entry)) {
        self.entries.change(pages, |byte| {
            let mut entry = Entry::unpack(byte);
            change(&mut entry);
            entry.pack()
        });
    }

    /// Changes those that are not plainly absent, in time proportional to their number.
    pub fn change_known(&mut self, pages: PageRange, change: impl Fn(&mut Entry)) {
        self.change(pages, |entry| {
            if *entry != ABSENT {
                change(entry);
            }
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
        let mut rest = pages;
        loop {
            let Some((run, moved)) = self.known(rest).next() else { return };
            self.change(run, |entry| *entry = ABSENT);
            self.change(PageRange::new(to + (run.start - pages.start), run.len()), |it| {
                *it = moved
            });
            rest.start = run.end;
        }
    }

    /// For pages whose memory is gone.
    pub fn forget(&mut self, pages: PageRange) {
        self.record(pages, NONE);
        self.change_known(pages, |entry| *entry = ABSENT);
    }

    fn open_runs(&self, pages: PageRange) -> impl Iterator<Item = (PageRange, Protection)> {
        let actual = self.known(pages).map(|(run, entry)| (run, entry.actual));
        joined(actual.filter(|(_, actual)| *actual != NONE))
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
            let targets = self.known(part).map(|(run, entry)| (run, target(entry)));
            due.extend(joined(targets).filter(|run| self.differs(*run)));
        }
        due
    }

    /// Whether a call for the pages on both sides may take a gap in too, as all of it is `alike`.
    fn may_span(&self, gap: PageRange, alike: impl Fn(Entry) -> bool) -> bool {
        gap.start <= gap.end
            && gap.len() <= LONGEST_GAP
            && self.known(gap).all(|(_, entry)| alike(entry))
            && self.allowed.covers(gap)
            && !self.is_changing(gap)
    }

    /// Whether there are no bytes from the end of one range to the start of a later one.
    pub fn is_empty_between(&self, before: PageRange, after: PageRange) -> bool {
        let gap = PageRange { start: before.end, end: after.start };
        self.may_span(gap, |entry| !matches!(entry.contents, Contents::Copying | Contents::Present))
    }

    /// The calls of `mprotect` that narrow ranges. One call closes several, if they rise and all between is closed.
    pub fn narrowings(&self, ranges: &[PageRange]) -> List<(PageRange, Protection)> {
        let mut calls = List::<(PageRange, Protection)>::default();
        for (run, prot) in ranges.iter().flat_map(|pages| self.due(*pages, Follow::Narrowing)) {
            let is_closed = |start| {
                self.may_span(PageRange { start, end: run.start }, |entry| entry.actual == NONE)
            };
            match calls.last_mut() {
                Some((last, NONE)) if prot == NONE && is_closed(last.end) => last.end = run.end,
                _ => calls.push((run, prot)),
            }
        }
        calls
    }

    fn is_changing(&self, pages: PageRange) -> bool {
        self.changing.iter().any(|it| !it.intersect(pages).is_empty())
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
        self.allowed
            .within(pages)
            .map(|(part, _)| part)
            .filter(|it| !self.is_changing(*it))
            .collect()
    }

    /// The runs of absent pages in a range that have no guard.
    pub fn unguarded(&self, pages: PageRange) -> List<PageRange> {
        let taken = self.known(pages).filter(|(_, entry)| entry.contents != Contents::Absent);
        pages.without(taken.map(|(run, _)| run)).collect()
    }

    /// The parts of a range that no system call may be using.
    pub fn unpinned(&self, pages: PageRange) -> List<PageRange> {
        let mut pins: List<PageRange> = self.pins.iter().map(|pin| pin.intersect(pages)).collect();
        pins.retain(|pin| !pin.is_empty());
        pins.sort_unstable_by_key(|pin| pin.start);
        pages.without(pins.into_iter()).collect()
    }

    /// Ranges that hold all the guards of a range, and nothing that is not paged.
    pub fn guarded(&self, pages: PageRange) -> List<PageRange> {
        let span = |(part, _): (PageRange, Protection)| {
            let guarded = self.known(part).filter(|(_, entry)| entry.contents == Contents::Guarded);
            guarded.map(|(run, _)| run).reduce(|first, last| PageRange { end: last.end, ..first })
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
            let present =
                self.known(pages).filter(|(_, entry)| entry.contents == Contents::Present);
            let mut last = present.map(|(_, entry)| own(entry)).find(|prot| *prot != NONE);
            joined(self.known(pages).map(move |(run, entry)| {
                let target = if entry.contents == Contents::Guarded {
                    last.unwrap_or(NONE)
                } else {
                    own(entry)
                };
                last = Some(target).filter(|prot| *prot != NONE).or(last);
                (run, target)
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
        open.iter()
            .for_each(|pages| shadow.change(*pages, |entry| entry.contents = Contents::Present));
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
            shadow.change(gap, |entry| entry.contents = Contents::Guarded);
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

        shadow.change(range(12, 13), |entry| entry.contents = Contents::Absent);
        assert_eq!(follow(&mut shadow, range(5, 50), Follow::Narrowing), [(range(12, 13), NONE)]);
    }

    #[test]
    fn a_mix_of_clean_and_dirty_pages_is_opened_for_reading_and_an_open_page_stays_writable() {
        let mut shadow = with_open(&[range(1, 2)]);
        for page in (3..99).step_by(2) {
            let arrive = |it: &mut Entry| {
                (it.contents, it.write_protected) = (Contents::Present, page % 4 == 3)
            };
            shadow.change(range(page, page + 1), arrive);
        }
        let due = coalesce(&mut shadow, range(1, 100));
        assert_eq!(due, [(range(1, 3), READ_WRITE), (range(3, 100), READ)]);
    }

    #[test]
    fn one_call_spans_a_gap_only_if_that_changes_nothing_there() {
        let mut shadow = with_open(&[10, 20, 30, 40, 50].map(|start| range(start, start + 1)));
        let leaving = [10, 20, 40, 50].map(|start| range(start, start + 1));
        leaving.iter().for_each(|pages| shadow.change(*pages, |it| it.contents = Contents::Absent));
        shadow.allow(range(45, 46), None);
        let closed = [range(10, 21), leaving[2], leaving[3]].map(|run| (run, NONE));
        assert_eq!(shadow.narrowings(&leaving)[..], closed);

        let is_empty =
            |shadow: &Shadow, [a, b]: [usize; 2]| shadow.is_empty_between(leaving[a], leaving[b]);
        let pairs = [[0, 1], [1, 2], [2, 3], [1, 0]];
        assert_eq!(pairs.map(|pair| is_empty(&shadow, pair)), [true, false, false, false]);
        shadow.change(range(15, 16), |entry| entry.contents = Contents::Copying);
        assert!(!is_empty(&shadow, [0, 1]));
    }

    #[test]
    fn the_count_of_mappings_follows_every_change() {
        let (mut shadow, mut random) = (with_open(&[]), fastrand::Rng::with_seed(1));
        for _ in 0..3000 {
            let start = random.u64(1..90);
            let pages = range(start, start + random.u64(1..9));
            let contents = if random.bool() { Contents::Present } else { Contents::Absent };
            let access = [Access::None, Access::Read, Access::Full][random.usize(..3)];
            shadow.change(pages, |entry| (entry.contents, entry.access) = (contents, access));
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
        assert_eq!((shadow.mappings(), shadow.known(PageRange::ALL).count()), (0, 0));
    }
}
