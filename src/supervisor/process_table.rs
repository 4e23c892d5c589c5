//! The processes of a run, and each one's share of the cap.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::demand::Demand;
use super::headroom::{Inside, Room};
use super::ledger_file::LedgerFile;
use super::member::Member;
use super::rss_scan;
use crate::options::Allocation;
use crate::options::{Options, minimum_cap};
use crate::paging::budget::{with_records, without_records};
use crate::stats::Stats;
use crate::sys::info::page_size;
use crate::sys::tasks::processor_time;
use crate::tenancy::control::Row;
use crate::tenancy::governor::Governor;
use crate::tenancy::ledger::{AccountId, Limits, SharedMemory, Totals};

/// A process's part of the reserve changes by no less than this, as each change is a message.
const RESERVE_GRAIN: u64 = 256 << 10;

/// The bookkeeping that the processes' shares do not pay for. A pager keeps records for as many frames as it,
/// or the parent that it was forked from, ever had, and a share pays only for those in use.
fn retained_records(peaks: impl Iterator<Item = u64>, cap: usize) -> usize {
    let (sum, largest) =
        peaks.fold((0u64, 0), |(sum, most), peak| (sum.saturating_add(peak), peak.max(most)));
    let unused = sum.saturating_sub(largest.max(cap as u64)).min(1 << 60);
    // Children that stay idle share their parent's records, so many of them must not take the whole cap.
    ((with_records(unused, page_size() as u64) - unused) as usize).min(cap / 8)
}

pub struct ProcessTable {
    /// By a token of the caller's.
    pub members: BTreeMap<u64, Member>,
    pub governor: Governor,
    pub ledger: LedgerFile,
    /// The last measurement, if there is a memory limit.
    pub room: Option<Room>,
    /// What had been announced at that time.
    announced: u64,
    /// The accounts of processes that had not joined, at the last look.
    strangers: Vec<AccountId>,
    /// What lies outside the cap, where there is no limit to measure it by.
    pub outside: u64,
    pub demand: Demand,
    /// The totals of the processes that have ended.
    ended: Stats,
    /// The last statistics of the one among them that had touched most.
    biggest: Stats,
    /// The most that all have held at once, and the most that one has.
    peak: u64,
    pub largest: u64,
    /// The most shared memory that was inside the cap, and on the disk.
    pub most_shared: u64,
    pub most_shared_on_disk: u64,
    /// The most that was seen touched, and stored.
    most: [u64; 2],
    /// For how long the worst-off process that was not suspended has been stalled, and the last look.
    pub stalled: (Duration, Instant),
    /// For how long threads have waited for their process's turn.
    pub waited: Duration,
    pub swap_full: bool,
    /// How many have started.
    pub joined: u64,
    /// The forks that those who have ended made, less the forked children that have joined.
    unmatched_forks: i64,
}

impl ProcessTable {
    pub fn new(options: &Options, cap: usize, ledger: LedgerFile) -> Self {
        let allocation = options.allocation.unwrap_or(Allocation::FaultFrequency);
        let governor = Governor::new(options, cap, allocation, minimum_cap(0));
        Self {
            members: BTreeMap::new(),
            governor,
            ledger,
            room: None,
            announced: 0,
            strangers: Vec::new(),
            outside: 0,
            demand: Demand::default(),
            ended: Stats::default(),
            biggest: Stats::default(),
            peak: 0,
            largest: 0,
            most_shared: 0,
            most_shared_on_disk: 0,
            most: [0; 2],
            stalled: (Duration::ZERO, Instant::now()),
            waited: Duration::ZERO,
            swap_full: false,
            joined: 0,
            unmatched_forks: 0,
        }
    }

    pub fn add(&mut self, token: u64, member: Member) {
        self.unmatched_forks -= i64::from(member.was_forked);
        self.members.insert(token, member);
    }

    pub fn remove(&mut self, token: u64) {
        self.note_peak();
        if let Some(member) = self.members.remove(&token) {
            self.ledger.reap(member.account().into_iter());
            self.unmatched_forks =
                self.unmatched_forks.saturating_add_unsigned(member.status_page.forks.get());
            let last = member.status_page.counters.snapshot();
            self.ended = self.ended.plus(&last.without_levels());
            if last.touched_bytes >= self.biggest.touched_bytes {
                self.biggest = last;
            }
        }
    }

    /// Whether a process is a member, or this one.
    pub fn has(&self, process: i32) -> bool {
        process as u32 == std::process::id()
            || self.members.values().any(|member| member.process == process)
    }

    /// Once there are no members: whether a child that was forked has yet to join.
    pub fn expects_children(&self) -> bool {
        self.unmatched_forks > 0
    }

    fn note_peak(&mut self) {
        let peaks = self
            .members
            .values()
            .map(|member| member.status_page.counters.peak_resident_bytes.get());
        self.largest = peaks.fold(self.largest, u64::max);
        let counters = self.members.values().map(|member| &member.status_page.counters);
        let sizes =
            counters.map(|counters| [counters.touched_bytes.get(), counters.stored_bytes.get()]);
        let sum =
            sizes.fold([0u64; 2], |sum, sizes| [0, 1].map(|i| sum[i].saturating_add(sizes[i])));
        self.most = [0, 1].map(|i| self.most[i].max(sum[i]));
        self.swap_full |= self.members.values().any(|it| it.status_page.swap_full.get() != 0);
        self.most_shared = self.most_shared.max(self.shared_resident());
        self.peak =
            self.peak.max(self.resident().saturating_add(self.shared_resident())).max(self.largest);
        let (mut touched, mut inherited) = (0u64, 0u64);
        for member in self.members.values().filter(|member| !member.is_young()) {
            let own = member.status_page.counters.touched_bytes.get();
            touched = touched.saturating_add(own);
            // One that had no pager was never seen to touch anything.
            let share =
                if member.has_pager() || !member.was_forked { member.inherited } else { own };
            inherited = inherited.saturating_add(share.min(own));
        }
        let outside = self.room.map_or(self.outside, |room| room.outside);
        let SharedMemory { in_ram, on_disk, .. } = self.ledger.shared_memory();
        self.most_shared_on_disk = self.most_shared_on_disk.max(on_disk);
        self.demand.note(
            touched,
            inherited,
            outside.saturating_add(in_ram).saturating_add(on_disk),
        );
    }

    pub fn shared_in_ram(&self) -> u64 {
        self.ledger.shared_memory().in_ram
    }

    /// An object in RAM counts whole.
    fn shared_resident(&self) -> u64 {
        let shared = self.ledger.shared_memory();
        shared.in_ram.saturating_add(shared.cached)
    }

    /// What the run has in memory inside the cap, with what relatives have borrowed counted once.
    fn resident(&self) -> u64 {
        let (mut resident, mut borrowed) = (0u64, 0u64);
        for member in self.members.values().filter(|member| !member.is_young()) {
            resident = resident.saturating_add(member.resident());
            borrowed = borrowed.saturating_add(member.balance(&self.ledger).borrowed);
        }
        let pool = self.ledger.totals().map_or(borrowed, |totals| totals.pool);
        resident.saturating_sub(without_records(borrowed.saturating_sub(pool), page_size() as u64))
    }

    /// The heaps of those who have opened an account since the last look, and whose greeting has yet to be read.
    fn joining(&self) -> u64 {
        let joined: BTreeSet<usize> =
            self.members.values().filter_map(|it| Some(it.account()?.0)).collect();
        let is_new = |id: &AccountId| !joined.contains(&id.0) && !self.strangers.contains(id);
        let charges =
            self.ledger.accounts().filter(is_new).map(|id| self.ledger.balance(id).charge);
        without_records(charges.fold(0, u64::saturating_add), page_size() as u64)
    }

    pub fn inside(&self) -> Inside {
        let (mut faults, mut evictions) = (self.ended.major_faults, 0u64);
        for counters in self.members.values().map(|member| &member.status_page.counters) {
            faults = faults.saturating_add(counters.major_faults.get());
            evictions |= counters.evictions.get();
        }
        Inside {
            resident: self.resident().saturating_add(self.joining()),
            shared: self.shared_in_ram(),
            may_share: self.members.values().any(|it| it.was_forked && !it.is_young()),
            is_paging: evictions > 0,
            faulted: faults.saturating_mul(page_size() as u64),
        }
    }

    /// Takes a new measurement. It shows what was announced before the last one, so the ledger can forget that.
    pub fn set_room(&mut self, room: Option<Room>) {
        if let Some(Room { limit, .. }) = room
            && self.governor.follows_room
            && self.room.is_some_and(|before| before.limit != limit)
        {
            self.governor.fix_cap(limit as usize);
        }
        (self.room, self.governor.room) = (room, room.map(|room| room.for_cap as usize));
        self.set_limits();
        self.ledger.set_measured(std::mem::replace(&mut self.announced, self.ledger.announced()));
        let measured = self.members.values().filter(|member| !member.is_young());
        measured.filter_map(Member::account).for_each(|id| self.ledger.set_overhead(id, 0));
    }

    pub fn set_limits(&self) {
        self.ledger.set_limits(Limits {
            cap: self.governor.cap as u64,
            room: self.governor.floored_room() as u64,
            slack: self.room.map_or(u64::MAX, |room| room.reserve / 2),
        });
    }

    /// Gives a share to each child that should have one by now. One that borrows its pages gets none until
    /// memory is short: it would have to evict them, and its relatives too.
    fn count_children(&mut self, totals: Totals) {
        let is_short = totals.excess() > 0
            || self.members.values().any(|member| member.status_page.denied.get() != 0);
        for member in self.members.values_mut().filter(|member| !member.is_young()) {
            member.is_counted |= is_short || member.balance(&self.ledger).borrowed == 0;
        }
    }

    /// Clears the accounts of the dead. Returns the charges of those who have no share, and the accounts of
    /// those who have not joined.
    fn uncounted_charges(&self) -> (u64, Vec<AccountId>) {
        let accounts = |counted_only: bool| -> BTreeSet<usize> {
            let members = self.members.values().filter(|it| it.is_counted || !counted_only);
            members.filter_map(|member| Some(member.account()?.0)).collect()
        };
        let (joined, counted) = (accounts(false), accounts(true));
        let strangers = || self.ledger.accounts().filter(|id| !joined.contains(&id.0));
        self.ledger.reap(strangers());
        let uncounted = self.ledger.accounts().filter(|id| !counted.contains(&id.0));
        let charges =
            uncounted.map(|id| self.ledger.balance(id).charge).fold(0, u64::saturating_add);
        (charges, strangers().filter(|id| !self.ledger.is_empty(*id)).collect())
    }

    fn note_stall(&mut self) {
        let (now, mut worst) = (Instant::now(), Duration::ZERO);
        for member in self.members.values_mut() {
            match member.take_stall() {
                [_, threads] if member.claim.suspended => self.waited += threads,
                [wall, _] => worst = worst.max(wall),
            }
        }
        self.stalled = (self.stalled.0 + worst.min(2 * (now - self.stalled.1)), now);
    }

    /// Divides the cap anew. The ledger lets one process have more only as fast as others give it up.
    /// Returns whether all is settled.
    pub fn divide(&mut self) -> bool {
        self.note_peak();
        self.note_stall();
        self.set_limits();
        let (uncounted, strangers) = self.uncounted_charges();
        // Most are about to join, or have just ended. Some can never join.
        let has_new_strangers = strangers.iter().any(|id| !self.strangers.contains(id));
        self.strangers = strangers;
        let Some(totals) = self.ledger.totals() else { return false };
        self.count_children(totals);
        let shared = self.shared_resident();
        let mut counted: Vec<&mut Member> =
            self.members.values_mut().filter(|member| member.is_counted).collect();
        let peaks =
            counted.iter().map(|member| member.status_page.counters.peak_resident_bytes.get());
        // What a limit leaves is measured, and so has allowed for those records already.
        let for_cap = self.governor.cap - retained_records(peaks, self.governor.cap);
        let divisible = (totals.limit as usize).min(for_cap).saturating_sub(uncounted as usize);
        self.governor.reserved = self.governor.usable().saturating_sub(divisible);
        let is_full = |member: &&mut Member| member.status_page.swap_full.get() != 0;
        // Under a limit, going on could get the run killed. So it waits there for a process to end, if one will.
        let least = (counted.len() * minimum_cap(0)) as u64 + shared;
        let cannot_shrink = (for_cap as u64) < least || counted.iter().any(is_full);
        if cannot_shrink && totals.excess() > 0 {
            self.ledger.give_up_waiting();
        }
        let is_large = |member: &&mut &mut Member| member.held() > totals.limit / 32;
        let has_children = counted.iter().any(|member| member.was_forked);
        for member in counted.iter_mut().filter(is_large) {
            // It may be a server, whose clients would time out while a child saves its snapshot.
            member.claim.is_exempt = has_children && member.status_page.forks.get() > 0;
            member.claim.processor_time = processor_time(member.process);
        }
        let tenants =
            counted.iter_mut().map(|member| (&mut member.claim, &member.status_page.counters));
        self.governor.step(tenants.collect());
        // With the reserve, the run still has no more than the cap.
        let unused = (self.governor.cap - self.governor.usable()) as u64;
        let reserve =
            self.room.filter(|it| it.fills_reserve).map_or(0, |it| it.reserve.min(unused));
        for member in counted {
            let share = member.claim.share.max(minimum_cap(0)) as u64;
            let part = (reserve as f64 * (share as f64 / divisible.max(1) as f64).min(1.0)) as u64;
            member.tell(share, part / RESERVE_GRAIN * RESERVE_GRAIN);
        }
        self.set_limits();
        let is_waiting = |member: &Member| {
            member.is_young() || (!member.is_counted && member.status_page.denied.get() != 0)
        };
        !(has_new_strangers || self.members.values().any(is_waiting))
    }

    /// The working sets of all members together.
    pub fn working_set(&self) -> usize {
        self.members.values().map(|member| member.claim.need).sum()
    }

    pub fn kick_pagers(&self) {
        self.members.values().filter(|member| member.has_pager()).for_each(Member::kick);
    }

    /// Closes every link, and signals the processes that have no pager thread to reconnect to the standby.
    pub fn hand_over(&mut self) {
        for Member { link, status_page, process, .. } in
            std::mem::take(&mut self.members).into_values()
        {
            drop(link);
            (status_page.threadless.get() != 0).then(|| status_page.kick.send(process));
        }
    }

    /// Reads the RSS of the processes that have no pager yet, and so count no pages themselves.
    pub fn measure_dormant(&self) {
        for Member { process, status_page, .. } in
            self.members.values().filter(|member| !member.is_young())
        {
            let mapped = || status_page.counters.mapped_bytes.get();
            if let Some([bytes, ..]) = (mapped() > 0)
                .then(|| rss_scan::resident(*process))
                .flatten()
                .filter(|_| mapped() > 0)
            {
                status_page.counters.set_resident(bytes.min(mapped()));
                status_page.counters.touched_bytes.set(bytes.min(mapped()));
            }
        }
    }

    /// Asks every process for a notification when it next does anything.
    pub fn mark_idle(&self) {
        self.members.values().for_each(|member| member.status_page.supervisor_idle.set(1));
    }

    pub fn has_suspended(&self) -> bool {
        self.members.values().any(|member| member.claim.suspended)
    }

    /// What each process holds inside the cap, and in its reserve.
    pub fn paged(&self) -> BTreeMap<i32, u64> {
        let held =
            |member: &Member| member.held().saturating_add(member.status_page.reserve_used.get());
        self.members.values().map(|member| (member.process, held(member))).collect()
    }

    /// The whole run's statistics.
    pub fn total(&self) -> Stats {
        let live = self.members.values().map(|member| member.status_page.counters.snapshot());
        let mut total = live.fold(self.ended.clone(), |total, stats| total.plus(&stats));
        (total.cap_bytes, total.page_bytes) =
            (self.governor.cap as u64, crate::sys::info::page_size() as u64);
        total.resident_bytes = self.resident().saturating_add(self.shared_resident());
        total.peak_resident_bytes = self.peak.max(self.largest);
        total
    }

    /// The same, with the most that was touched and stored, and the largest process's last estimates.
    pub fn final_total(&mut self) -> Stats {
        self.note_peak();
        let (total, sizes) = (self.total(), self.biggest.since(&self.biggest));
        let mut last = total.plus(&sizes);
        (last.cap_bytes, last.peak_resident_bytes) = (total.cap_bytes, total.peak_resident_bytes);
        [last.touched_bytes, last.stored_bytes] = self.most;
        last
    }

    pub fn rows(&self) -> Vec<Row> {
        let whole = Row {
            id: std::process::id().into(),
            name: "run".into(),
            suspended: false,
            stats: self.total(),
        };
        let tenants = self.members.values().map(|member| {
            let mut stats = member.status_page.counters.snapshot();
            stats.cap_bytes = member.status_page.share.get();
            let (id, name) = (member.process as u64, rss_scan::name(member.process));
            Row { id, name, suspended: member.claim.suspended, stats }
        });
        [whole].into_iter().chain(tenants).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_reserved_only_where_the_peaks_of_several_processes_exceed_the_cap() {
        let cap = 1000 * page_size();
        let reserved = |peaks: &[usize]| {
            retained_records(peaks.iter().map(|frames| (frames * page_size()) as u64), cap)
        };
        assert_eq!([reserved(&[]), reserved(&[3000]), reserved(&[400, 600])], [0; 3]);
        assert_eq!(reserved(&[900; 4]), 2600 * 96);
        assert_eq!(reserved(&[900; 1000]), cap / 8);
    }
}
