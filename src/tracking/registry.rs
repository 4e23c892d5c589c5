//! The process's regions, in a table that a signal handler, or a forked child, can read.

use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, Once, PoisonError};

use crate::{Error, Result};

/// More than `vm.max_map_count` usually leaves room for. Unused rows cost no memory.
const ROWS: usize = 1 << 15;

/// A free row has `end` 0. `end` is written last and cleared first.
struct Row {
    start: AtomicUsize,
    end: AtomicUsize,
    traps: AtomicI32,
}

static TABLE: [Row; ROWS] = [const {
    Row { start: AtomicUsize::new(0), end: AtomicUsize::new(0), traps: AtomicI32::new(0) }
}; ROWS];
static USED: AtomicUsize = AtomicUsize::new(0);
static WRITER: Mutex<()> = Mutex::new(());

fn rows() -> &'static [Row] {
    &TABLE[..USED.load(SeqCst)]
}

/// A child has holes where the regions were. Plug them, so that no later mapping lands there and
/// makes a touch succeed with the wrong bytes.
extern "C" fn plug_holes() {
    for row in rows() {
        let (end, start) = (row.end.swap(0, SeqCst), row.start.load(SeqCst));
        if end > start {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
            // SAFETY: MAP_FIXED_NOREPLACE changes no existing mapping.
            unsafe { libc::mmap(start as _, end - start, libc::PROT_NONE, flags, -1, 0) };
        }
    }
}

/// A region's row, until this is dropped.
pub struct Listing(&'static Row);

impl Listing {
    /// `traps` is where the region's SIGSEGVs are to be sent.
    pub fn new(range: Range<usize>, traps: Option<RawFd>) -> Result<Self> {
        static AT_FORK: Once = Once::new();
        // SAFETY: the handler makes only async-signal-safe calls.
        AT_FORK.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(plug_holes)) });
        let _writing = WRITER.lock().unwrap_or_else(PoisonError::into_inner);
        let index = TABLE.iter().position(|row| row.end.load(SeqCst) == 0).ok_or_else(|| {
            Error::Invalid(format!("a process can have {ROWS} regions; use fewer, larger ones"))
        })?;
        let row = &TABLE[index];
        row.start.store(range.start, SeqCst);
        row.traps.store(traps.unwrap_or(-1), SeqCst);
        row.end.store(range.end, SeqCst);
        USED.fetch_max(index + 1, SeqCst);
        Ok(Self(row))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.end.store(0, SeqCst);
    }
}

/// Where to send a SIGSEGV at this address, if it is ours.
pub fn traps_for(address: usize) -> Option<RawFd> {
    rows().iter().find_map(|row| {
        let end = row.end.load(SeqCst);
        let (start, traps) = (row.start.load(SeqCst), row.traps.load(SeqCst));
        // Reading `end` again shows that the row was not reused in between.
        ((start..end).contains(&address) && traps >= 0 && row.end.load(SeqCst) == end)
            .then_some(traps)
    })
}
