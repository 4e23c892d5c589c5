//! Memory that joins the heap only when it is used. Most of a stack is never reached, and most of a private
//! mapping of a file is never written. So the kernel is told to allow less than the program has asked for, and
//! a fault there gives a piece to the heap.

use libc::PROT_WRITE;

use crate::vm::page::{Page, PageRange};
use crate::vm::range_map::RangeMap;

/// So much at the top of a thread's stack is left to the kernel. It has the thread's control block, and is all
/// that most threads use.
pub const STACK_TOP_BYTES: usize = 128 << 10;
const STACK_STEP_BYTES: usize = 256 << 10;
/// Writes in sequence are copied in pieces that double up to this size.
const LARGEST_STEP_BYTES: usize = 1 << 20;
/// Each copy takes up to three of the kernel's mappings, so with so many more, the least is twice as large.
const COPIES_TO_A_DOUBLING: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Part of a thread's stack that has never been touched. The kernel allows nothing there.
    Stack,
    /// A private mapping of a file. Once there is a pager, the kernel allows no write there.
    File,
    /// Heap that has taken the place of such a mapping. That has moved by so many pages, and is kept for
    /// `MADV_DONTNEED` to bring back.
    Copy { moved_by: u64 },
    /// A disk file in the place of a System V segment, which is attached so many pages away. It is never heap, but
    /// its hidden mapping ends with it, as a copy's does.
    Segment { moved_by: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub kind: Kind,
    /// What the program has allowed itself.
    pub prot: i32,
}

impl Part {
    pub fn is_writable_file(self) -> bool {
        self.kind == Kind::File && self.prot & PROT_WRITE != 0
    }

    /// For some pages of a copy: where the file's mapping is.
    pub fn original(self, pages: PageRange) -> Option<PageRange> {
        self.hidden(pages).filter(|_| matches!(self.kind, Kind::Copy { .. }))
    }

    /// The same, or where a segment is attached.
    pub fn hidden(self, pages: PageRange) -> Option<PageRange> {
        let (Kind::Copy { moved_by } | Kind::Segment { moved_by }) = self.kind else { return None };
        Some(PageRange::new(Page(pages.start.0.wrapping_add(moved_by)), pages.len()))
    }
}

/// What a stack grows by, after a fault at one of the `unused` pages below it.
pub fn stack_growth(page: Page, unused: PageRange, page_size: usize) -> PageRange {
    let step = STACK_STEP_BYTES.div_ceil(page_size);
    PageRange { start: PageRange::block(page, step).start.max(unused.start), ..unused }
}

pub struct DeferredTable {
    parts: RangeMap<Part>,
    writable_file_pages: usize,
    copies: usize,
}

impl DeferredTable {
    pub const fn new() -> Self {
        Self { parts: RangeMap::new(), writable_file_pages: 0, copies: 0 }
    }

    pub fn at(&self, page: Page) -> Option<(PageRange, Part)> {
        self.parts.at(page)
    }

    pub fn within(&self, pages: PageRange) -> Vec<(PageRange, Part)> {
        self.parts.within(pages).collect()
    }

    /// The segment that starts at a page.
    pub fn segment_at(&self, page: Page) -> Option<PageRange> {
        let (first, part) = self
            .at(page)
            .filter(|(at, it)| at.start == page && matches!(it.kind, Kind::Segment { .. }))?;
        let next = |last: &PageRange| {
            self.at(last.end).filter(|(_, it)| it.kind == part.kind).map(|(at, _)| at)
        };
        std::iter::successors(Some(first), next)
            .last()
            .map(|last| PageRange { end: last.end, ..first })
    }

    pub fn writable_file_pages(&self) -> usize {
        self.writable_file_pages
    }

    /// The pages of writable files in a range, and the copies that overlap it or lie next to it.
    fn count(&self, pages: PageRange) -> (usize, usize) {
        let files = self.parts.within(pages).filter(|(_, part)| part.is_writable_file());
        let wider = PageRange { start: Page(pages.start.0.saturating_sub(1)), end: pages.end + 1 };
        let copies = self.parts.within(wider).filter(|(at, part)| part.original(*at).is_some());
        (files.map(|(range, _)| range.len()).sum(), copies.count())
    }

    /// Replaces whatever was there.
    pub fn set(&mut self, pages: PageRange, part: Option<Part>) {
        let before = self.count(pages);
        match part {
            Some(part) => self.parts.set(pages, part),
            None => self.parts.remove(pages),
        }
        let after = self.count(pages);
        self.writable_file_pages = self.writable_file_pages + after.0 - before.0;
        self.copies = self.copies + after.1 - before.1;
    }

    /// What to copy of a `file`, for a write to one of its pages. The pages round it then no longer follow the
    /// file, so it is only that page, unless writes come in sequence or mappings would run short.
    pub fn piece_to_copy(&self, page: Page, file: PageRange, page_size: usize) -> PageRange {
        let least = 1 << (self.copies / COPIES_TO_A_DOUBLING).min(20);
        let copied_before = self.at(Page(page.0.wrapping_sub(1)));
        let piece = match copied_before.filter(|(at, part)| part.original(*at).is_some()) {
            Some((last, _)) => {
                let len = (2 * last.len()).min(LARGEST_STEP_BYTES.div_ceil(page_size));
                PageRange::new(page, len.max(least))
            }
            None => PageRange::block(page, least),
        };
        piece.intersect(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 1 << 12;
    const FILE: Part = Part { kind: Kind::File, prot: PROT_WRITE };

    fn range(start: u64, len: usize) -> PageRange {
        PageRange::new(Page(start), len)
    }

    /// Returns the length of the piece that is copied, if any is.
    fn write(table: &mut DeferredTable, page: u64) -> Option<usize> {
        let (file, _) = table.at(Page(page)).filter(|(_, part)| part.is_writable_file())?;
        let piece = table.piece_to_copy(Page(page), file, PAGE);
        assert!(piece.contains(Page(page)));
        table.set(piece, Some(Part { kind: Kind::Copy { moved_by: page }, ..FILE }));
        Some(piece.len())
    }

    #[test]
    fn writes_in_sequence_are_copied_in_pieces_that_double() {
        let mut table = DeferredTable::new();
        table.set(range(10, 1000), Some(FILE));
        let pieces: Vec<usize> = (10..1010).filter_map(|page| write(&mut table, page)).collect();
        assert_eq!(pieces, [1, 2, 4, 8, 16, 32, 64, 128, 256, 256, 233]);
        assert_eq!((table.writable_file_pages(), table.copies), (0, 11));
        table.set(range(500, 1), None);
        assert_eq!(table.copies, 12);
        table.set(PageRange::ALL, None);
        assert_eq!(table.copies, 0);
    }

    #[test]
    fn scattered_writes_are_copied_by_the_page_until_that_would_take_too_many_mappings() {
        let (mut table, mut random) = (DeferredTable::new(), fastrand::Rng::with_seed(1));
        table.set(range(0, 1 << 22), Some(FILE));
        let pages = std::iter::repeat_with(|| random.u64(..1 << 22)).take(200_000);
        let pieces: Vec<usize> = pages.filter_map(|page| write(&mut table, page)).collect();
        assert!(pieces[..400].iter().all(|len| *len <= 2) && pieces.len() < 12_000);
        assert_eq!(table.writable_file_pages(), (1 << 22) - pieces.iter().sum::<usize>());
    }

    #[test]
    fn a_stack_grows_by_all_that_lies_above_the_fault() {
        let grows = |page: u64| stack_growth(Page(page), range(70, 230), PAGE);
        assert_eq!([299, 130, 71].map(grows), [range(256, 44), range(128, 172), range(70, 230)]);
    }
}
