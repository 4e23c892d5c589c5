//! The processes of a run, and each one's grant of the cap.

use std::collections::BTreeMap;
use std::sync::atomic::{Ordering::Release, fence};
use std::time::{Duration, Instant};

use super::rss_scan;
use crate::options::Allocation;
use crate::options::{Options, minimum_cap};
use crate::paging::budget::with_records;
use crate::stats::Stats;
use crate::sys::info::page_size;
use crate::sys::memory::MmapBox;
use crate::sys::tasks::{Field, Stat, program_threads};
use crate::tenancy::claim::Claim;
use crate::tenancy::control::Row;
use crate::tenancy::governor::Governor;
use crate::tenancy::link::{Link, StatusPage};

/// How long a forked child is left alone. Until it writes, it only shares its parent's pages, and
/// most exec at once.
const GRACE: Duration = Duration::from_millis(20);
/// The longest that a parent and its child are taken to need to make room for each other.
const FORK_SETTLING: Duration = Duration::from_secs(10);
/// After a fork, a run that is this far over its cap is throttled. Throttling ends once the excess has not
/// changed for `THROTTLE_TIMEOUT`, as a stopped process frees nothing.
const THROTTLE_ABOVE: u64 = 4 << 20;
const THROTTLE_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Member {
    pub link: Link,
    process: i32,
    status_page: MmapBox<StatusPage>,
    claim: Claim,
    joined: Instant,
    /// It was forked, and the run has not been under its cap since.
    shares: bool,
}

impl Member {
    pub fn new(
        link: Link,
        process: i32,
        status_page: MmapBox<StatusPage>,
        options: &Options,
    ) -> Self {
        let (shares, claim) = (status_page.forked.get() != 0, Claim::new(options));
        Self { link, process, status_page, claim, joined: Instant::now(), shares }
    }

    fn counts(&self) -> bool {
        self.status_page.forked.get() == 0 || self.joined.elapsed() >= GRACE
    }

    /// What it has resident. Without a pager, that could be all that it has mapped.
    fn held(&self) -> u64 {
        self.status_page
            .counters
            .resident_bytes
            .get()
            .max(self.status_page.counters.mapped_bytes.get())
    }

    /// What it holds, or may hold without asking.
    fn commitment(&self) -> usize {
        self.status_page.grant.get().max(self.held()) as usize
    }

    /// Signals the process, if it has no pager thread to read a notification from the socket.
    fn kick(&self) {
        if self.status_page.threadless.get() != 0 {
            self.status_page.kick.send(self.process);
        }
    }
}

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
    /// The totals of the processes that have ended.
    ended: Stats,
    /// The last statistics of the one among them that had touched most.
    biggest: Stats,
    /// The most that all have held at once, and the most that one has.
    peak: u64,
    pub largest: u64,
    /// The most that was seen touched, and stored.
    most: [u64; 2],
    /// While the run is throttled: how much too much is held, and since when it has been so much.
    excess: Option<(u64, Instant)>,
    /// How many have started, and whether any was in the limited mode.
    pub joined: u64,
    pub limited: bool,
    /// The forks that those who have ended made, less the forked children that have joined.
    unmatched_forks: i64,
}

impl ProcessTable {
    pub fn new(options: &Options, cap: usize) -> Self {
        let allocation = options.allocation.unwrap_or(Allocation::FaultFrequency);
        let governor = Governor::new(options, cap, allocation, minimum_cap(0));
        Self {
            members: BTreeMap::new(),
            governor,
            ended: Stats::default(),
            biggest: Stats::default(),
            peak: 0,
            largest: 0,
            most: [0; 2],
            excess: None,
            joined: 0,
            limited: false,
            unmatched_forks: 0,
        }
    }

    pub fn add(&mut self, token: u64, member: Member) {
        self.joined += u64::from(member.status_page.gated.get() == 0);
        self.unmatched_forks -= i64::from(member.shares);
        self.limited |= member.status_page.limited.get() != 0;
        self.members.insert(token, member);
    }

    pub fn remove(&mut self, token: u64) {
        self.note_peak();
        if let Some(member) = self.members.remove(&token) {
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

    /// Ends the processes whose own threads have all left by the `exit` system call.
    pub fn end_threadless(&self) {
        for Member { process, status_page, link, .. } in self.members.values() {
            let process = process.to_string();
            if let Some(main) = Stat::read(&process).filter(Stat::is_exiting)
                && program_threads(&process) == Some(0)
            {
                status_page.exit.set(1 + (main.get(Field::ExitCode) >> 8));
                link.notify();
            }
        }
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
        if self.members.values().map(Member::held).fold(0, u64::saturating_add)
            <= self.governor.usable() as u64
        {
            self.members.values_mut().for_each(|member| member.shares = false);
        }
        // Until both sides have made room, most of a child's pages are its parent's too.
        let apart = |member: &&Member| !member.shares || member.joined.elapsed() >= FORK_SETTLING;
        let resident = |member: &Member| member.status_page.counters.resident_bytes.get();
        let now = self.members.values().filter(apart).map(resident).fold(0, u64::saturating_add);
        self.peak = self.peak.max(now).max(self.largest);
    }

    /// Divides the cap anew. One tenant gets more only as fast as others give it up.
    /// Returns whether all is settled.
    pub fn divide(&mut self) -> bool {
        self.note_peak();
        let (mut counted, new): (Vec<&mut Member>, Vec<&mut Member>) =
            self.members.values_mut().partition(|member| member.counts());
        // A process publishes its size and then sets `asking`, so they are read in the opposite order.
        let asking: Vec<bool> =
            counted.iter().map(|member| member.status_page.asking.get() != 0).collect();
        let peaks =
            counted.iter().map(|member| member.status_page.counters.peak_resident_bytes.get());
        self.governor.reserved = retained_records(peaks, self.governor.cap);
        let tenants =
            counted.iter_mut().map(|member| (&mut member.claim, &member.status_page.counters));
        self.governor.step(tenants.collect());
        let after_cuts = |member: &&mut Member| {
            member.commitment().min(member.claim.share.max(member.held() as usize))
        };
        let mut free =
            self.governor.divisible().saturating_sub(counted.iter().map(after_cuts).sum());
        let over = |member: &&mut Member| member.held().saturating_sub(member.claim.share as u64);
        let excess: u64 = counted.iter().map(over).sum();
        let sharing = counted.iter().any(|member| member.shares);
        let lasting =
            self.excess.filter(|(before, _)| *before == excess).unwrap_or((excess, Instant::now()));
        self.excess = (sharing && excess > THROTTLE_ABOVE).then_some(lasting);
        let throttled = self.excess.is_some_and(|(_, since)| since.elapsed() < THROTTLE_TIMEOUT);
        let mut settled = new.is_empty() && !throttled;
        for (member, asking) in counted.into_iter().zip(asking) {
            let (status_page, share) = (&member.status_page, member.claim.share);
            let had = member.commitment().min(share);
            let more = (share - had).min(free);
            free = free.saturating_sub(more);
            let (grant, suspended) =
                ((had + more).max(minimum_cap(0)) as u64, member.claim.suspended.into());
            settled &= had + more == share;
            let touched = status_page
                .counters
                .touched_bytes
                .get()
                .max(status_page.counters.mapped_bytes.get());
            // It must ask for more before it outgrows its grant, or it would evict needlessly.
            status_page
                .notify_at
                .set(touched + (grant.abs_diff(touched) / 4).max(touched / 64).max(256 << 10));
            let before = (
                status_page.grant.get(),
                status_page.suspended.get(),
                status_page.throttled.get() != 0,
            );
            if asking || (grant, suspended, throttled) != before {
                status_page.throttled.set(throttled.into());
                status_page.grant.set(grant);
                status_page.suspended.set(suspended);
                fence(Release);
                asking.then(|| status_page.asking.set(0));
                member.link.notify();
            }
            // A process that is asking already waits for the answer, and needs no signal.
            if !asking
                && (member.held() > grant || suspended != before.1 || (before.2 && !throttled))
            {
                member.kick();
            }
        }
        settled
    }

    /// The working sets of all members together.
    pub fn working_set(&self) -> usize {
        self.members.values().map(|member| member.claim.need).sum()
    }

    pub fn kick_pagers(&self) {
        let has_pager = |member: &&Member| member.status_page.counters.mapped_bytes.get() == 0;
        self.members.values().filter(has_pager).for_each(Member::kick);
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
            self.members.values().filter(|member| member.counts())
        {
            let mapped = || status_page.counters.mapped_bytes.get();
            if let Some((bytes, _)) = (mapped() > 0)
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

    /// What each process holds inside the cap.
    pub fn paged(&self) -> BTreeMap<i32, u64> {
        self.members.values().map(|member| (member.process, member.held())).collect()
    }

    /// The whole run's statistics.
    pub fn total(&self) -> Stats {
        let live = self.members.values().map(|member| member.status_page.counters.snapshot());
        let mut total = live.fold(self.ended.clone(), |total, stats| total.plus(&stats));
        (total.cap_bytes, total.page_bytes) =
            (self.governor.cap as u64, crate::sys::info::page_size() as u64);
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
        let tenants = self.members.values().map(|member| Row {
            id: member.process as u64,
            name: rss_scan::name(member.process),
            suspended: member.claim.suspended,
            stats: member.status_page.counters.snapshot(),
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

    #[test]
    fn a_process_is_not_lent_the_reserve_while_another_is_still_shrinking() {
        let options = Options { allocation: Some(Allocation::Equal), ..Options::default() };
        let (cap, shrinking) = (400u64 << 20, 300 << 20);
        let mut table = ProcessTable::new(&options, cap as usize);
        let (socket, _peer) = std::os::unix::net::UnixStream::pair().unwrap();
        for (token, resident) in [(0, shrinking), (1, 0)] {
            let status_page = MmapBox::<StatusPage>::new().unwrap();
            status_page.counters.touched_bytes.set(cap);
            status_page.counters.set_resident(cap);
            status_page.counters.set_resident(resident);
            let link = Link(crate::sys::guarded::Fd::Plain(socket.try_clone().unwrap().into()));
            table.add(token, Member::new(link, 0, status_page, &options));
        }
        table.divide();
        let reserved = with_records(cap, page_size() as u64) - cap;
        assert_eq!(table.members[&1].status_page.grant.get(), cap - reserved - shrinking);
    }
}
