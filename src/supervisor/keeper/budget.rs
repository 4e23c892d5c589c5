//! The shared memory that is in RAM. Nothing tells when a page of it is first touched, so each object is charged to
//! the ledger at its whole size, until the kernel has freed it.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd, RawFd};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};

use crate::sys::files::{FileId, link_to};
use crate::sys::segments;
use crate::tenancy::account::Account;
use crate::tenancy::ledger::SharedMemory;
use crate::tenancy::sharing::LARGE;

const MOST_CREDIT: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    File(FileId),
    Segment(i32),
}

#[derive(Clone, Copy, Default)]
struct Reservation {
    len: u64,
    /// What a process outside the run had put there, and has paid for.
    paid: u64,
    /// Whether it is there only because it could not be moved.
    is_unwanted: bool,
}

impl Reservation {
    fn bytes(self) -> u64 {
        self.len.saturating_sub(self.paid)
    }
}

/// Whether objects of so many bytes in all may be in RAM. Up to a quarter of the limit, heaps make room for them.
/// Beyond that they get only what is free, and less of it if they could never be moved.
fn may_stay(total: u64, more: u64, [limit, free]: [u64; 2], is_movable: bool) -> bool {
    total <= limit / 4 || (more <= free && total <= limit / 8 * if is_movable { 7 } else { 6 })
}

/// What shared memory may have in all, if the heaps have so much. An eighth is left for those to grow into.
fn allowance(heaps: u64, limit: u64) -> u64 {
    (limit - limit / 8).saturating_sub(heaps).max(limit / 4)
}

pub struct Budget {
    account: Option<Account>,
    memory_limit: Option<u64>,
    reservations: BTreeMap<Key, Reservation>,
    in_ram: u64,
    /// What is charged for the pages of disk files, and what they were last seen to take.
    for_cache: u64,
    cached: u64,
    on_disk: u64,
    /// The most credit that the ledger has.
    credit: u64,
    /// Whether memory was short at the last look.
    was_short: bool,
    /// A watch tells when a file is freed, and unlike a descriptor, does not keep it.
    watcher: Option<Inotify>,
    watches: BTreeMap<WatchDescriptor, FileId>,
}

impl Budget {
    pub fn new(account: Option<Account>, memory_limit: Option<u64>) -> Self {
        let (reservations, in_ram, for_cache, cached, on_disk, credit, was_short, watcher, watches) =
            Default::default();
        let mut this = Self {
            account,
            memory_limit,
            reservations,
            in_ram,
            for_cache,
            cached,
            on_disk,
            credit,
            was_short,
            watcher,
            watches,
        };
        this.publish();
        this
    }

    /// The ledger's limit, and what others have taken of it.
    fn limit_and_heaps(&self) -> Option<[u64; 2]> {
        let Account { ledger, charge, .. } = self.account.as_ref()?;
        let totals = std::iter::repeat_with(|| ledger.totals()).flatten().next()?;
        Some([totals.limit, totals.used().saturating_sub(charge.granted())])
    }

    fn publish(&mut self) {
        let Some([limit, _]) = self.limit_and_heaps() else { return };
        let Some(Account { ledger, charge, .. }) = &mut self.account else { return };
        // What must stay in RAM may be more than the cap. The heaps still need some of that to run.
        let most = limit - limit / 8;
        let (in_ram, wanted) =
            (self.in_ram.min(most), (self.in_ram + self.for_cache + self.credit).min(most));
        charge.overdraw(wanted, ledger);
        charge.lower(wanted, ledger);
        ledger.set_shared_memory(SharedMemory {
            is_used: true,
            in_ram,
            cached: self.cached,
            on_disk: self.on_disk,
        });
    }

    pub fn has(&self, key: Key) -> bool {
        self.reservations.contains_key(&key)
    }

    /// `None` for one that is not known.
    pub fn is_paid_by_others(&self, key: Key) -> Option<bool> {
        self.reservations.get(&key).map(|it| it.paid > 0)
    }

    pub fn reserved(&self, key: Key) -> u64 {
        self.reservations.get(&key).map_or(0, |it| it.bytes())
    }

    /// Gives the ledger back the credit that an object has `spent`, or with `None` all of it, if there is room.
    pub fn renew_credit(&mut self, spent: Option<u64>) {
        let Some([limit, _]) = self.limit_and_heaps() else { return };
        let most = (limit / 64).min(MOST_CREDIT);
        self.credit = if self.has_room(None, most) { most } else { 0 };
        self.publish();
        let renewed = |left: u64| left.saturating_add(spent.unwrap_or(u64::MAX)).min(self.credit);
        self.account.iter().for_each(|account| account.ledger.change_credit(renewed));
    }

    pub fn set_on_disk(&mut self, bytes: u64) {
        self.on_disk = bytes;
        self.publish();
    }

    /// Whether the heaps lack room that objects in RAM could give them, and did at the last call too.
    pub fn has_stayed_short(&mut self) -> bool {
        let is_short = self.limit_and_heaps().is_some_and(|[limit, heaps]| {
            let used = heaps.saturating_add(self.in_ram + self.for_cache);
            self.in_ram > limit / 4 && limit.saturating_sub(used) < limit / 32
        });
        std::mem::replace(&mut self.was_short, is_short) && is_short
    }

    /// Whether an object, or new anonymous memory, may be so large and stay in RAM.
    pub fn has_room(&self, key: Option<Key>, len: u64) -> bool {
        let old = key.and_then(|key| self.reservations.get(&key)).copied().unwrap_or_default();
        let more = len.saturating_sub(old.len);
        (more == 0 && !old.is_unwanted)
            || self.limit_and_heaps().is_none_or(|[limit, heaps]| {
                let free = limit.saturating_sub(heaps.saturating_add(self.in_ram));
                may_stay(
                    self.in_ram.saturating_add(more),
                    more,
                    [limit, free],
                    !matches!(key, Some(Key::Segment(_))),
                )
            })
    }

    /// Whether so much more could be in RAM, beyond the cap if need be, with no process killed for it.
    pub fn could_hold(&self, len: u64) -> bool {
        let most = |limit: u64| limit / 8 * if len < LARGE { 7 } else { 6 };
        self.memory_limit.is_none_or(|limit| self.in_ram.saturating_add(len) <= most(limit))
    }

    fn change(
        &mut self,
        key: Key,
        change: impl FnOnce(Option<Reservation>) -> Option<Reservation>,
    ) {
        let before = self.reservations.remove(&key);
        let after = change(before);
        self.reservations.extend(after.map(|it| (key, it)));
        let [before, after] = [before, after].map(|it| it.unwrap_or_default().bytes());
        self.in_ram = self.in_ram - before + after;
        self.publish();
    }

    /// `paid` counts only the first time.
    pub fn reserve(&mut self, key: Key, len: u64, paid: u64) {
        // No machine has more, and a sum of such sizes cannot overflow.
        let len = len.min(1 << 44);
        self.change(key, |old| {
            Some(old.map_or(Reservation { len, paid, is_unwanted: false }, |it| Reservation {
                len: it.len.max(len),
                ..it
            }))
        });
    }

    /// The same, for an open file. Returns false if its end could not be seen, as when watches have run out.
    pub fn reserve_file(&mut self, (id, fd): (FileId, RawFd), len: u64, paid: u64) -> bool {
        if !self.has(Key::File(id)) {
            if self.watcher.is_none() {
                self.watcher = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
            }
            let watch = |it: &Inotify| {
                it.add_watch(link_to(fd).as_str(), AddWatchFlags::IN_DELETE_SELF).ok()
            };
            let Some(watch) = self.watcher.as_ref().and_then(watch) else { return false };
            self.watches.insert(watch, id);
        }
        self.reserve(Key::File(id), len, paid);
        true
    }

    /// The same, for one that has no room here, and that could not be moved.
    pub fn reserve_unwanted(&mut self, file: (FileId, RawFd), len: u64) {
        if self.reserve_file(file, len, 0) {
            self.change(Key::File(file.0), |old| {
                old.map(|it| Reservation { is_unwanted: true, ..it })
            });
        }
    }

    pub fn release(&mut self, key: Key) {
        self.change(key, |_| None);
    }

    /// Readable when a file has been freed.
    pub fn deletions(&self) -> Option<BorrowedFd<'_>> {
        self.watcher.as_ref().map(Inotify::as_fd)
    }

    pub fn forget_deleted(&mut self) {
        while let Some(events) = self.watcher.as_ref().and_then(|it| it.read_events().ok()) {
            for event in events {
                self.watches.remove(&event.wd).inspect(|id| self.release(Key::File(*id)));
            }
        }
    }

    fn segments(&self) -> impl Iterator<Item = i32> {
        let keys = self.reservations.range(Key::Segment(i32::MIN)..).map(|(key, _)| key);
        keys.filter_map(|key| if let Key::Segment(id) = key { Some(*id) } else { None })
    }

    pub fn has_segments(&self) -> bool {
        self.segments().next().is_some()
    }

    pub fn forget_removed_segments(&mut self) {
        let gone: Vec<i32> = self.segments().filter(|id| segments::status(*id).is_none()).collect();
        gone.into_iter().for_each(|id| self.release(Key::Segment(id)));
    }

    /// Charges for the pages of disk files, which could take `most` and are seen to take `cached`. Returns what
    /// they may take.
    pub fn charge_for_cache(&mut self, most: u64, cached: u64) -> u64 {
        let allowed = self.limit_and_heaps().map_or(u64::MAX, |[limit, heaps]| {
            allowance(heaps, limit).saturating_sub(self.in_ram).max(limit / 8)
        });
        (self.for_cache, self.cached) = (allowed.min(most), cached);
        self.publish();
        allowed
    }

    /// Waits until the heaps have made room for what is charged.
    pub fn wait_for_room(&self) {
        self.account.iter().for_each(|account| account.wait_for_room(|| true));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn beyond_a_quarter_of_the_limit_an_object_stays_in_ram_only_if_no_heap_must_shrink() {
        let stays = |total, more, free| may_stay(total, more, [400, free], true);
        assert!(stays(100, 100, 0) && stays(350, 50, 50));
        assert!(!stays(101, 1, 0) && !stays(351, 1, 400));
        assert!(!may_stay(301, 1, [400, 400], false));
    }

    #[test]
    fn disk_files_yield_to_growing_heaps_down_to_a_quarter() {
        assert_eq!([0, 100, 300, 400].map(|heaps| allowance(heaps, 400)), [350, 250, 100, 100]);
    }
}
