//! The regions under the `mprotect` tracker, in a table that a signal handler can read.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::{Error, Result};

/// More than `vm.max_map_count` usually leaves room for. Unused rows cost no memory.
const ROWS: usize = 1 << 15;

/// A row is claimed by its `inlet`. `end` is written last and cleared first.
struct Row {
    start: AtomicUsize,
    end: AtomicUsize,
    inlet: AtomicUsize,
}

static TABLE: [Row; ROWS] = [const {
    Row { start: AtomicUsize::new(0), end: AtomicUsize::new(0), inlet: AtomicUsize::new(0) }
}; ROWS];
static USED: AtomicUsize = AtomicUsize::new(0);

/// A region's row, until this is dropped.
pub struct Listing(&'static Row);

impl Listing {
    /// `inlet` says which pager the region's SIGSEGVs are for. It is not 0.
    pub fn new(range: Range<usize>, inlet: usize) -> Result<Self> {
        let claim = |row: &Row| row.inlet.compare_exchange(0, inlet, SeqCst, SeqCst).is_ok();
        let index = TABLE.iter().position(claim).ok_or_else(|| {
            Error::Invalid(format!("a process can have {ROWS} regions; use fewer, larger ones"))
        })?;
        let row = &TABLE[index];
        row.start.store(range.start, SeqCst);
        row.end.store(range.end, SeqCst);
        USED.fetch_max(index + 1, SeqCst);
        Ok(Self(row))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.end.store(0, SeqCst);
        self.0.inlet.store(0, SeqCst);
    }
}

/// Where to send a SIGSEGV at this address, if it is ours.
pub fn traps_for(address: usize) -> Option<usize> {
    TABLE[..USED.load(SeqCst)].iter().find_map(|row| {
        let end = row.end.load(SeqCst);
        let (start, inlet) = (row.start.load(SeqCst), row.inlet.load(SeqCst));
        // Reading `end` again shows that the row was not reused in between.
        ((start..end).contains(&address) && row.end.load(SeqCst) == end).then_some(inlet)
    })
}
