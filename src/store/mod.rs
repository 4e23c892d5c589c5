//! Where evicted pages live.

pub(crate) mod queue;
pub(crate) mod slots;
pub(crate) mod swap;

use std::io;
use std::ops::Range;

/// A flat space of bytes that holds evicted pages.
///
/// The pager chooses the offsets, which like all lengths are multiples of its page size. It reads
/// only what it has written, never overlaps two calls in flight, checks every page against a
/// checksum and retries failures. Calls come from several worker threads at once. They may block,
/// but not for ever, and must not touch the pager's own regions.
pub trait Store: Send + Sync {
    /// What messages call this store. It must hold no password.
    fn name(&self) -> String;

    /// Fills each buffer from its offset. Missing data is an error, never zeros.
    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()>;

    /// Stores each buffer at its offset. After an error, the pager trusts none of the batch.
    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()>;

    /// These bytes will not be read again before they are written: their space can be given back.
    fn release(&self, bytes: Range<u64>) {
        let _ = bytes;
    }
}
