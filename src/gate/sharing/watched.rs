//! The program's descriptors of files in RAM and of disk files. Every call on one takes the slow path.
//!
//! An entry may be out of date, as after `close_range`, so it is checked before anything is done about it.

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use crate::sys::guarded;

/// Sizes are kept in these units.
pub const UNIT: u64 = 1 << 12;
const UNKNOWN: u64 = 1;
const IN_RAM: u64 = 2;
const UNIT_BITS: u32 = 31;

/// For each number: 0, one of those, or `IN_RAM` with an [`Allowance`] above it.
static ENTRIES: [AtomicU64; 1 << 16] = [const { AtomicU64::new(0) }; 1 << 16];
/// No number from here on has been watched.
static END: AtomicUsize = AtomicUsize::new(0);

/// How far a file in RAM may grow before the keeper is asked again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    pub len: u64,
    /// So much can be written, wherever the offset is.
    pub unwritten: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// It is a disk file, or has yet to be looked at.
    Unknown,
    InRam(Allowance),
}

impl Entry {
    /// `len` is rounded down to a unit, and `unwritten` is kept to the byte, up to 2 GiB.
    fn pack(self) -> u64 {
        let Self::InRam(Allowance { len, unwritten }) = self else { return UNKNOWN };
        let [len, unwritten] = [len / UNIT, unwritten].map(|it| it.min((1 << UNIT_BITS) - 1));
        (len << UNIT_BITS | unwritten) << 2 | IN_RAM
    }

    fn unpack(word: u64) -> Option<Self> {
        let (len, unwritten) =
            ((word >> (UNIT_BITS + 2)) * UNIT, word >> 2 & ((1 << UNIT_BITS) - 1));
        match word {
            0 => None,
            UNKNOWN => Some(Self::Unknown),
            _ => Some(Self::InRam(Allowance { len, unwritten })),
        }
    }
}

#[inline]
pub fn get(fd: RawFd) -> Option<Entry> {
    let is_in_use = (fd as usize) < END.load(SeqCst);
    is_in_use.then(|| Entry::unpack(ENTRIES[fd as usize].load(SeqCst)))?
}

/// Changes an entry, unless another thread has since it was read as `old`.
pub fn replace(fd: RawFd, old: Option<Entry>, new: Option<Entry>) -> bool {
    let Some(entry) = ENTRIES.get(fd as usize).filter(|_| old != new) else { return true };
    END.fetch_max(fd as usize + 1, SeqCst);
    let [before, after] = [old, new].map(|it| it.map_or(0, Entry::pack));
    let is_done = entry.compare_exchange(before, after, SeqCst, SeqCst).is_ok();
    if is_done && old.is_some() != new.is_some() {
        guarded::set_watched(fd, new.is_some());
    }
    is_done
}

pub fn set(fd: RawFd, new: Option<Entry>) {
    while !replace(fd, get(fd), new) {}
}

pub fn all() -> impl Iterator<Item = RawFd> {
    (0..END.load(SeqCst) as RawFd).filter(|fd| get(*fd).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_is_never_rounded_up() {
        let kept =
            |len, unwritten| Entry::unpack(Entry::InRam(Allowance { len, unwritten }).pack());
        let entry = |len, unwritten| Some(Entry::InRam(Allowance { len, unwritten }));
        assert_eq!([kept(0, 0), kept(3 * UNIT - 1, 5)], [entry(0, 0), entry(2 * UNIT, 5)]);
        assert_eq!(kept(u64::MAX, u64::MAX), entry((1 << 43) - UNIT, (1 << 31) - 1));
    }
}
