//! The main thread's stack. The kernel grows it unseen, and libc takes any mapping below it for its end. So
//! nothing is mapped there until it is needed: the real `RLIMIT_STACK` is lowered instead. The fault at that limit
//! restores it, and from then on the stack grows by mappings of the heap.
//!
//! It changes under the heap's lock.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::SeqCst};

use super::arch::{Sysno, own_call, page_size};
use super::heap::{Heap, pages_over};
use crate::mappings::deferred::stack_growth;
use crate::mappings::request::MapRequest;
use crate::sys::{maps, vm};

/// What is left to the kernel. No one else would choose this number, so it shows whether the limit is the gate's.
pub const LOWERED_LIMIT: usize = (256 << 10) + 17;
/// An address that is further from the stack is a wild one, whatever the limit.
const FARTHEST: usize = 1 << 40;

/// The soft and the hard limit, before they are set to any new ones.
fn swap_limits(new: Option<[usize; 2]>) -> Option<[usize; 2]> {
    let (mut old, new) = ([0usize; 2], new.as_ref().map_or(0, |it| it.as_ptr() as usize));
    let words = [0, libc::RLIMIT_STACK as usize, new, &raw mut old as usize];
    // SAFETY: both outlive the call.
    (unsafe { own_call(Sysno::prlimit64, words) } == 0).then_some(old)
}

pub struct MainStack {
    /// Whether it is still all the kernel's, and is to be paged if it grows.
    is_watched: AtomicBool,
    /// The soft limit, as the program knows it.
    limit: AtomicUsize,
    /// Its end, and its start. Until it has grown, both are some address in it. They are 0 if it never will.
    top: AtomicUsize,
    bottom: AtomicUsize,
    /// Once it has grown: where the kernel's part starts.
    boundary: AtomicUsize,
    pub prot: AtomicI32,
}

impl MainStack {
    pub const fn new() -> Self {
        Self {
            is_watched: AtomicBool::new(false),
            limit: AtomicUsize::new(0),
            top: AtomicUsize::new(0),
            bottom: AtomicUsize::new(0),
            boundary: AtomicUsize::new(0),
            prot: AtomicI32::new(0),
        }
    }

    pub fn watch(&self, address_in_it: usize) {
        [&self.top, &self.bottom].iter().for_each(|end| end.store(address_in_it, SeqCst));
        self.is_watched.store(true, SeqCst);
        self.lower_limit();
    }

    /// Notes the limit that the program has set, and hides it from the kernel if the stack is watched.
    pub fn lower_limit(&self) {
        let Some([soft, hard]) = (self.top.load(SeqCst) != 0).then(|| swap_limits(None)).flatten()
        else {
            return;
        };
        if soft != LOWERED_LIMIT {
            self.limit.store(soft, SeqCst);
        }
        if soft > LOWERED_LIMIT && self.is_watched() {
            swap_limits(Some([LOWERED_LIMIT, hard]));
        }
    }

    /// Call it before the program reads or sets the limit, or a new program inherits it. It changes nothing that
    /// a child of `vfork` shares.
    pub fn restore_limit(&self) {
        if let Some([LOWERED_LIMIT, hard]) = self.is_watched().then(|| swap_limits(None)).flatten()
        {
            swap_limits(Some([self.limit.load(SeqCst).min(hard), hard]));
        }
    }

    pub fn is_watched(&self) -> bool {
        self.is_watched.load(SeqCst)
    }

    /// Leaves it to the kernel, unless it has grown.
    pub fn unwatch(&self) {
        self.restore_limit();
        if self.is_watched.swap(false, SeqCst) {
            [&self.boundary, &self.top, &self.bottom].iter().for_each(|it| it.store(0, SeqCst));
        }
    }

    /// The part that is heap.
    pub fn grown(&self) -> Option<Range<usize>> {
        Some(self.bottom.load(SeqCst)..self.boundary.load(SeqCst)).filter(|it| !it.is_empty())
    }

    /// The lowest address that the limit allows.
    fn floor(&self) -> usize {
        let (top, limit) = (self.top.load(SeqCst), self.limit.load(SeqCst).min(FARTHEST));
        top.saturating_sub(limit).next_multiple_of(page_size())
    }

    /// Whether it may grow to an address, or may just have. It takes no lock.
    pub fn may_reach(&self, address: usize) -> bool {
        (self.floor()..self.top.load(SeqCst)).contains(&address)
    }

    /// Finds the kernel's part. Without `/proc`, the stack stays the kernel's.
    fn measure(&self) {
        let (text, known) = (maps::own().unwrap_or_default(), self.top.load(SeqCst) - 1);
        let Some(line) = maps::lines(&text).find(|line| line.bytes.contains(&known)) else {
            return self.unwatch();
        };
        self.top.store(line.bytes.end, SeqCst);
        [&self.bottom, &self.boundary].iter().for_each(|it| it.store(line.bytes.start, SeqCst));
        self.prot.store(line.prot, SeqCst);
    }

    /// What it must grow by, to reach an address.
    pub fn growth(&self, address: usize) -> Range<usize> {
        if self.is_watched() {
            self.measure();
        }
        let unused = self.floor()..self.bottom.load(SeqCst);
        if !unused.contains(&address) {
            return 0..0;
        }
        let (page, unused) = (pages_over(address, 1).start, pages_over(unused.start, unused.len()));
        stack_growth(page, unused, page_size()).bytes(page_size())
    }

    /// Returns whether the access should be tried again.
    pub fn grow(&self, heap: &mut Heap, address: usize) -> bool {
        let was_watched = self.is_watched();
        let (wanted, prot) = (self.growth(address), self.prot.load(SeqCst));
        let flags = vm::ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        // Another mapping may be in the way of a whole step.
        let starts = [wanted.start, address - address % page_size()];
        let map = |at: &usize| {
            heap.map(MapRequest { at: *at, len: wanted.end - at, prot, flags }).is_ok()
        };
        match starts.into_iter().filter(|_| !wanted.is_empty()).find(map) {
            Some(start) => {
                self.bottom.store(start, SeqCst);
                self.restore_limit();
                self.is_watched.store(false, SeqCst);
                true
            }
            // The kernel is to judge, by the real limit.
            None if was_watched && !wanted.is_empty() => {
                self.unwatch();
                true
            }
            None => was_watched && !self.is_watched(),
        }
    }

    /// `/proc/self/maps` with the stack as one mapping, if it has grown. libc finds its size there.
    pub fn amend_maps(&self, text: &[u8]) -> Option<Vec<u8>> {
        let (grown, mut amended) = (self.grown()?, Vec::new());
        for line in text.split_inclusive(|byte| *byte == b'\n') {
            let start = maps::Line::parse(line)?.bytes.start;
            if start == grown.end {
                amended.extend(format!("{:x}", grown.start).bytes());
                amended.extend(line.iter().skip_while(|byte| **byte != b'-'));
            } else if !grown.contains(&start) {
                amended.extend(line);
            }
        }
        Some(amended)
    }
}
