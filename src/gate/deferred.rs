//! Keeps the kernel's mappings in step with the table of [deferred memory](crate::mappings::deferred): threads'
//! stacks, and private mappings of files.
//!
//! While the heap is dormant, files are left to the kernel, and it is charged for all that could be written.
//! Whatever is given a heap runs in a context, with the heap's lock.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use libc::*;

use super::arch::page_size;
use super::heap::{Heap, in_space, pages_over};
use super::kernel::{checked, raw};
use crate::mappings::deferred::{DeferredTable, Kind, Part};
use crate::mappings::request::MapRequest;
use crate::sys::coarse_map::CoarseMap;
use crate::sys::memory::written_pages;
use crate::sys::stderr::must;
use crate::sys::{paged_map, vm};
use crate::vm::page::{Page, PageRange};

/// Wherever the table has ever had a part, and a writable part of a file.
static EVER_LISTED: CoarseMap = CoarseMap::new();
static EVER_WRITABLE_FILE: CoarseMap = CoarseMap::new();

#[inline]
pub fn may_be_deferred(at: usize, len: usize) -> bool {
    EVER_LISTED.may_overlap(at, len)
}

#[inline]
pub fn may_be_writable_file(at: usize, len: usize) -> bool {
    EVER_WRITABLE_FILE.may_overlap(at, len)
}

fn protect(pages: PageRange, prot: i32) -> nix::Result<()> {
    // SAFETY: it allows no more than the program has, and a fault restores the rest.
    unsafe { vm::protect(pages.bytes(page_size()), prot) }
}

/// Moves the mapping of a file aside with all its pages, and leaves an empty one. Returns the new address. It
/// fails if a page lies past the file's end, or before Linux 5.14.
fn move_aside(pages: PageRange) -> nix::Result<usize> {
    let bytes = pages.bytes(page_size());
    let (old, new) = ((bytes.start, bytes.len()), (0, bytes.len()));
    // SAFETY: no other thread runs, and the caller puts the bytes back.
    unsafe {
        vm::advise(bytes, MADV_POPULATE_READ)?;
        vm::remap(old, new, MREMAP_MAYMOVE | MREMAP_DONTUNMAP)
    }
}

/// Undoes that, whatever is at home.
fn move_home(heap: &mut Heap, original: PageRange, home: PageRange) {
    let [from, to] = [original, home].map(|pages| pages.bytes(page_size()));
    let (old, new) = ((from.start, from.len()), (to.start, to.len()));
    // SAFETY: the caller has given up what is there.
    let remap = move || raw(unsafe { vm::remap(old, new, MREMAP_MAYMOVE | MREMAP_FIXED) });
    must(checked(heap.replace(home, remap, |result| result >= 0)).map(drop), "map a file again");
}

pub struct Deferred {
    table: Mutex<DeferredTable>,
    /// Counts the changes to it.
    pub changes: AtomicU32,
}

impl Deferred {
    pub const fn new() -> Self {
        Self { table: Mutex::new(DeferredTable::new()), changes: AtomicU32::new(0) }
    }

    pub fn table(&self) -> MutexGuard<'_, DeferredTable> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn within(&self, pages: PageRange) -> Vec<(PageRange, Part)> {
        self.table().within(pages)
    }

    fn set(&self, heap: &mut Heap, pages: PageRange, part: Option<Part>) {
        let mut table = self.table();
        table.set(pages, part);
        self.changes.fetch_add(1, SeqCst);
        if let Heap::Dormant(dormant) = heap {
            dormant.set_file_pages(table.writable_file_pages());
        }
    }

    /// Lists a range, or changes what is listed of it.
    pub fn add(&self, heap: &mut Heap, pages: PageRange, part: Part) {
        let bytes = pages.bytes(page_size());
        EVER_LISTED.mark(bytes.clone());
        if part.is_writable_file() {
            EVER_WRITABLE_FILE.mark(bytes.clone());
            // A system call must hold it, to have it copied first.
            paged_map::mark(bytes);
            if matches!(heap, Heap::Paged(_)) && protect(pages, PROT_READ).is_err() {
                return self.set(heap, pages, None);
            }
        }
        self.set(heap, pages, Some(part));
    }

    /// For a range that is about to be unmapped.
    pub fn forget(&self, heap: &mut Heap, pages: PageRange) {
        for (range, part) in self.within(pages) {
            if let Some(hidden) = part.hidden(range).map(|it| it.bytes(page_size())) {
                // SAFETY: the program does not know of it.
                let _ = unsafe { vm::unmap(hidden.start, hidden.len()) };
            }
            self.set(heap, range, None);
        }
    }

    /// Leaves what is not yet heap of a range to the kernel, outside the cap.
    pub fn release(&self, heap: &mut Heap, pages: PageRange) {
        for (range, part) in self.within(pages) {
            if part.hidden(range).is_none() && protect(range, part.prot).is_ok() {
                self.set(heap, range, None);
            }
        }
    }

    /// The same, for the files of a heap that has its pager. It needs no lock of the heap's.
    pub fn release_files(&self, pages: PageRange) {
        let mut table = self.table();
        for (range, part) in table.within(pages) {
            if part.is_writable_file() && protect(range, part.prot).is_ok() {
                table.set(range, None);
                self.changes.fetch_add(1, SeqCst);
            }
        }
    }

    /// As [`release`](Self::release), and its copies of files stay as they are for good.
    pub fn abandon(&self, heap: &mut Heap, pages: PageRange) {
        self.release(heap, pages);
        let copies =
            self.within(pages).into_iter().filter(|(range, part)| part.original(*range).is_some());
        copies.for_each(|(range, _)| self.forget(heap, range));
    }

    /// As `mprotect`. Returns the ranges that it leaves to the caller.
    pub fn protect(&self, heap: &mut Heap, pages: PageRange, prot: i32) -> Vec<PageRange> {
        let mut done = Vec::new();
        for (range, old) in self.within(pages) {
            let part = Part { prot, ..old };
            let is_armed = part.is_writable_file() && matches!(heap, Heap::Paged(_));
            match part.kind {
                Kind::Stack => done.push(range),
                Kind::Copy { .. } | Kind::Segment { .. } => {}
                Kind::File
                    if prot & PROT_EXEC == 0 && (is_armed || protect(range, prot).is_ok()) =>
                {
                    done.push(range);
                }
                Kind::File => {
                    self.release(heap, range);
                    continue;
                }
            }
            self.add(heap, range, part);
        }
        pages.without(done.into_iter()).collect()
    }

    /// Gives the heap some unused pages of a stack.
    pub fn grow_stack(&self, heap: &mut Heap, pages: PageRange, prot: i32) {
        let (bytes, flags) = (pages.bytes(page_size()), vm::ANONYMOUS | MAP_FIXED);
        if heap.map(MapRequest { at: bytes.start, len: bytes.len(), prot, flags }).is_err() {
            // Without mappings to spare, the stack above can still be made larger.
            let _ = protect(pages, prot);
        }
        self.set(heap, pages, None);
    }

    /// Puts a paged copy in the place of a piece of a file round a page. No other thread may run.
    fn copy_piece(&self, heap: &mut Heap, page: Page) {
        let mut table = self.table();
        let found = table.at(page).filter(|(_, part)| part.is_writable_file());
        let (Some((file, part)), &Heap::Paged(pager)) = (found, &*heap) else { return };
        let mut piece = table.piece_to_copy(page, file, page_size());
        let aside = loop {
            match move_aside(piece) {
                Ok(aside) => break Some(aside),
                Err(_) if piece.len() == 1 => break None,
                Err(_) => piece = PageRange::new(page, piece.len() / 2).intersect(piece),
            }
        };
        // It must not be made writable for another process meanwhile.
        table.set(piece, None);
        drop(table);
        let leave_to_kernel = || must(protect(piece, part.prot), "write to a mapping of a file");
        // Past the file's end, the kernel is to raise SIGBUS.
        let Some(aside) = aside else { return leave_to_kernel() };
        let original = pages_over(aside, piece.len() * page_size());
        // SAFETY: the piece is replaced by what it had.
        if in_space(pager, move |space| unsafe { space.copy_in(piece, aside, part.prot) }).is_err()
        {
            move_home(heap, original, piece);
            return leave_to_kernel();
        }
        // SAFETY: what was written there is in the copy.
        let _ = unsafe { vm::advise(original.bytes(page_size()), MADV_DONTNEED) };
        let moved_by = original.start.0.wrapping_sub(piece.start.0);
        self.set(heap, piece, Some(Part { kind: Kind::Copy { moved_by }, ..part }));
    }

    pub fn has_writable_file(&self, pages: PageRange) -> bool {
        self.within(pages).iter().any(|(_, part)| part.is_writable_file())
    }

    /// Makes heap of the writable files in a range. No other thread may run.
    pub fn copy_files(&self, heap: &mut Heap, pages: PageRange) {
        let files = self.within(pages).into_iter().filter(|(_, part)| part.is_writable_file());
        files.flat_map(|(range, _)| range.iter()).for_each(|page| self.copy_piece(heap, page));
    }

    /// The same, for the pages that have been written already. From now on, a write to any other traps.
    pub fn watch_files(&self, heap: &mut Heap, pages: PageRange) {
        for (range, part) in self.within(pages).into_iter().filter(|it| it.1.is_writable_file()) {
            self.add(heap, range, part);
            for address in written_pages(range.bytes(page_size())) {
                self.copy_piece(heap, pages_over(address, 1).start);
            }
        }
    }

    /// Puts the files back where a range has copies. With `keeps_bytes`, what was written stays, outside the cap.
    /// No other thread may run.
    pub fn restore_files(&self, heap: &mut Heap, pages: PageRange, keeps_bytes: bool) {
        for (range, part) in self.within(pages) {
            let Some(original) = part.original(range) else { continue };
            let bytes = range.bytes(page_size());
            let kept = keeps_bytes.then(|| {
                heap.unpage(range);
                must(protect(range, PROT_READ), "read a copy of a file");
                // SAFETY: the range is readable, and no longer paged.
                unsafe { std::slice::from_raw_parts(bytes.start as *const u8, bytes.len()) }
                    .to_vec()
            });
            move_home(heap, original, range);
            // The kernel drops the pages that lie past the end of a file which has shrunk, even written ones.
            // SAFETY: the advice changes no byte, and all that it has accepted can be written.
            let fill = |(at, page): (usize, &[u8])| unsafe {
                if vm::advise(at..at + page.len(), MADV_POPULATE_WRITE).is_ok() {
                    std::ptr::copy_nonoverlapping(page.as_ptr(), at as *mut u8, page.len());
                }
            };
            if let Some(kept) = kept {
                must(protect(range, vm::READ_WRITE), "write to a mapping of a file");
                bytes.step_by(page_size()).zip(kept.chunks(page_size())).for_each(fill);
            }
            must(protect(range, part.prot), "protect a mapping of a file");
            self.add(heap, range, Part { kind: Kind::File, ..part });
        }
    }
}
