//! The regions whose faults can come as signals, in a table that a signal handler can read.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::error::{Error, Result};

/// More than `vm.max_map_count` usually leaves room for. Unused rows cost no memory.
const ROWS: usize = 1 << 15;

/// A row is claimed by its `owner`. `end` is written last and cleared first.
struct Row {
    start: AtomicUsize,
    end: AtomicUsize,
    owner: AtomicUsize,
}

static TABLE: [Row; ROWS] = [const {
    Row { start: AtomicUsize::new(0), end: AtomicUsize::new(0), owner: AtomicUsize::new(0) }
}; ROWS];
static USED: AtomicUsize = AtomicUsize::new(0);

/// A region's row, until this is dropped.
pub struct Listing(&'static Row);

impl Listing {
    /// `owner` says which pager the region's signals are for. It is not 0.
    pub fn new(range: Range<usize>, owner: usize) -> Result<Self> {
        let claim = |row: &Row| row.owner.compare_exchange(0, owner, SeqCst, SeqCst).is_ok();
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
        self.0.owner.store(0, SeqCst);
    }
}

/// The owner of the region that holds an address.
pub fn owner_of(address: usize) -> Option<usize> {
    TABLE[..USED.load(SeqCst)].iter().find_map(|row| {
        let end = row.end.load(SeqCst);
        let (start, owner) = (row.start.load(SeqCst), row.owner.load(SeqCst));
        // Reading `end` again shows that the row was not reused in between.
        ((start..end).contains(&address) && row.end.load(SeqCst) == end).then_some(owner)
    })
}
