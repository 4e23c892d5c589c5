//! Where evicted pages live.

#[cfg(feature = "redis")]
pub(crate) mod redis;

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

    /// Called in the child of a `fork`, where only one of the parent's threads lives on, before any
    /// other call. Returns an empty store for the child's own pages.
    ///
    /// The child then uses `self` only to read what the parent had written, and never drops it. The
    /// parent leaves those bytes alone until the child is gone.
    ///
    /// The default is an error. The child can then `exec`, but stops with a message if it touches a
    /// page in this store.
    fn fork(&self) -> io::Result<Box<dyn Store>> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "this store does not support fork"))
    }
}
