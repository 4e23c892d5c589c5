//! Changing code: a set of ranges that a signal handler can read, and making a mapping writable for a moment.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::sys::info::page_size;
use crate::sys::vm;

/// Whether a process's hot sites may be patched, and at what cost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patching {
    Forbidden,
    WithOneThread,
    WithThreads,
}

/// Makes a whole mapping of code writable for the length of `write`, and then gives it `prot`. A part of it would
/// stay a mapping of its own, and Go's profiler, for one, takes the first in `/proc/self/maps` for all of the program.
pub fn unprotected(code: Range<usize>, prot: i32, write: impl FnOnce()) -> nix::Result<()> {
    let pages = code.start - code.start % page_size()..code.end.next_multiple_of(page_size());
    // SAFETY: it stays readable and executable throughout.
    unsafe {
        vm::protect(pages.clone(), PROT_READ | PROT_WRITE | PROT_EXEC)?;
        write();
        vm::protect(pages, prot | PROT_READ | PROT_EXEC)
    }
}

/// Any thread may read it, while one changes it. What it has no room for is left out.
pub struct CodeRanges {
    ranges: [[AtomicUsize; 2]; 128],
    used: AtomicUsize,
}

fn load([start, end]: &[AtomicUsize; 2]) -> Range<usize> {
    start.load(SeqCst)..end.load(SeqCst)
}

fn intersect(one: &Range<usize>, other: &Range<usize>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

impl CodeRanges {
    pub const fn new() -> Self {
        Self {
            ranges: [const { [const { AtomicUsize::new(0) }; 2] }; _],
            used: AtomicUsize::new(0),
        }
    }

    fn entries(&self) -> &[[AtomicUsize; 2]] {
        &self.ranges[..self.used.load(SeqCst)]
    }

    pub fn all(&self) -> impl Iterator<Item = Range<usize>> {
        self.entries().iter().map(load).filter(|range| !range.is_empty())
    }

    pub fn overlaps(&self, range: &Range<usize>) -> bool {
        self.all().any(|other| intersect(&other, range))
    }

    pub fn holding(&self, address: usize) -> Option<Range<usize>> {
        self.all().find(|range| range.contains(&address))
    }

    pub fn add(&self, range: Range<usize>) {
        let free = self.ranges.iter().position(|entry| load(entry).is_empty());
        if let Some(index) = free.filter(|_| !range.is_empty()) {
            let [start, end] = &self.ranges[index];
            end.store(0, SeqCst);
            start.store(range.start, SeqCst);
            end.store(range.end, SeqCst);
            self.used.fetch_max(index + 1, SeqCst);
        }
    }

    pub fn remove(&self, range: &Range<usize>) {
        for entry in self.entries().iter().filter(|entry| intersect(&load(entry), range)) {
            self.add(range.end..load(entry).end);
            entry[1].store(range.start, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_leaves_both_sides_and_an_emptied_entry_is_used_again() {
        let code = CodeRanges::new();
        code.add(10..50);
        code.remove(&(20..30));
        let has = |at: usize| code.holding(at).is_some();
        assert_eq!(
            [9, 10, 19, 20, 29, 30, 49, 50].map(has),
            [false, true, true, false, false, true, true, false]
        );
        for _ in 0..1000 {
            code.remove(&(0..100));
            assert!(!code.overlaps(&(0..100)));
            code.add(60..70);
        }
        assert!(has(60) && code.entries().len() == 2);
    }
}
