//! Where evicted pages live.

pub(crate) mod folder;
pub(crate) mod layers;
pub(crate) mod queue;
#[cfg(feature = "redis")]
pub(crate) mod redis;
pub(crate) mod remote;
pub(crate) mod source;
pub(crate) mod storage;
pub(crate) mod stores;
pub(crate) mod swap;
mod workers;

use std::io;
use std::ops::Range;

/// A flat space of bytes that holds evicted pages.
///
/// The pager chooses the offsets, which like all lengths are multiples of its page size. It reads
/// only what it has written, never overlaps two calls in flight, checks every page against a
/// checksum and retries failures. Calls come from several worker threads at once. They may block,
/// but not for ever, and must not touch the pager's own regions.
///
/// ```
/// use std::io;
/// use std::os::unix::fs::FileExt;
///
/// struct Plain(std::fs::File);
///
/// impl pagecap::store::Store for Plain {
///     fn name(&self) -> String {
///         "the plain file".into()
///     }
///
///     fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
///         batch.iter_mut().try_for_each(|(offset, bytes)| self.0.read_exact_at(bytes, *offset))
///     }
///
///     fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
///         batch.iter().try_for_each(|(offset, bytes)| self.0.write_all_at(bytes, *offset))
///     }
/// }
///
/// let pager = pagecap::Pager::builder().cap(4 << 20).store(Plain(tempfile::tempfile()?)).build()?;
/// let mut region = pager.region(16 << 20)?;
/// (0..).zip(region.as_mut_slice_of::<u64>()).for_each(|(index, word)| *word = index);
/// assert_eq!(region.as_slice_of::<u64>()[12345], 12345);
/// assert!(pager.stats().writebacks > 0);
/// # Ok::<(), io::Error>(())
/// ```
pub trait Store: Send + Sync {
    /// What messages call this store. It must hold no password. Any of the pager's threads may ask,
    /// so it must not block.
    fn name(&self) -> String;

    /// Fills each buffer from its offset. Missing data is an error, never zeros.
    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()>;

    /// Stores each buffer at its offset. After an error, the pager trusts none of the batch.
    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()>;

    /// These bytes will not be read again before they are written: their space can be given back.
    /// Faults are served meanwhile, and nothing is written there until it returns.
    fn release(&self, bytes: Range<u64>) {
        let _ = bytes;
    }

    /// In a forked child: a handle that reads what this store held at the fork. The parent keeps
    /// those bytes unchanged for as long as the child needs them.
    ///
    /// This and [`sibling`](Self::sibling) are all that the child calls on its copy of `self`, which
    /// it never drops. The parent's other threads are gone, so take no lock that they might hold.
    /// Every fork waits for this call: put off slow work, such as connecting.
    fn inherit(&self) -> io::Result<Box<dyn Store>> {
        Err(cannot_fork())
    }

    /// In a forked child: a new, empty store like this one, for the child's own writes.
    fn sibling(&self) -> io::Result<Box<dyn Store>> {
        Err(cannot_fork())
    }
}

fn cannot_fork() -> io::Error {
    let advice = "it does not support fork; implement Store::inherit and Store::sibling";
    io::Error::new(io::ErrorKind::Unsupported, advice)
}
