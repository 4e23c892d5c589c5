//! A process that has joined a run.

use std::time::{Duration, Instant};

use crate::options::Options;
use crate::sys::memory::MmapBox;
use crate::tenancy::claim::Claim;
use crate::tenancy::ledger::{AccountId, Balance, Ledger};
use crate::tenancy::link::{Link, StatusPage};

/// Most forked children exec within this time, so dividing the cap anew for one sooner would only make its
/// parent evict. The ledger bounds it meanwhile.
const YOUTH: Duration = Duration::from_millis(20);

pub struct Member {
    pub link: Link,
    pub process: i32,
    pub status_page: MmapBox<StatusPage>,
    pub claim: Claim,
    joined: Instant,
    pub was_forked: bool,
    /// What it had touched when it was forked.
    pub inherited: u64,
    /// Whether it has a share. A child has none for as long as it can go on sharing pages with its relatives.
    pub is_counted: bool,
    /// Its time stalled at the last look: by the clock, and over all its threads.
    stalled: [u64; 2],
}

fn stalled(StatusPage { counters, .. }: &StatusPage) -> [u64; 2] {
    [counters.wall_stall_ns.get(), counters.stall_ns.get()]
}

impl Member {
    pub fn new(
        link: Link,
        process: i32,
        status_page: MmapBox<StatusPage>,
        options: &Options,
    ) -> Self {
        let was_forked = status_page.forked.get() != 0;
        Self {
            link,
            process,
            claim: Claim::new(options),
            joined: Instant::now(),
            was_forked,
            inherited: if was_forked { status_page.counters.touched_bytes.get() } else { 0 },
            is_counted: !was_forked,
            stalled: stalled(&status_page),
            status_page,
        }
    }

    /// Whether it was forked so lately that it is probably about to exec.
    pub fn is_young(&self) -> bool {
        self.was_forked && self.joined.elapsed() < YOUTH
    }

    /// For how long it has been stalled since the last call: by the clock, and over all its threads.
    pub fn take_stall(&mut self) -> [Duration; 2] {
        let before = std::mem::replace(&mut self.stalled, stalled(&self.status_page));
        [0, 1].map(|index| Duration::from_nanos(self.stalled[index].saturating_sub(before[index])))
    }

    pub fn account(&self) -> Option<AccountId> {
        (self.status_page.account.get() as usize).checked_sub(1).map(AccountId)
    }

    pub fn balance(&self, ledger: &Ledger) -> Balance {
        self.account().map(|id| ledger.balance(id)).unwrap_or_default()
    }

    pub fn resident(&self) -> u64 {
        self.status_page.counters.resident_bytes.get()
    }

    /// What it has resident. Without a pager, that could be all that it has mapped.
    pub fn held(&self) -> u64 {
        self.resident().max(self.status_page.counters.mapped_bytes.get())
    }

    pub fn has_pager(&self) -> bool {
        self.status_page.counters.mapped_bytes.get() == 0
    }

    /// Signals the process, if it has no pager thread to read a notification from the socket.
    pub fn kick(&self) {
        if self.status_page.threadless.get() != 0 {
            self.status_page.kick.send(self.process);
        }
    }

    /// Passes on what its claim says, and how much it may keep in reserve.
    pub fn tell(&self, share: u64, reserve: u64) {
        let (status_page, suspended) = (&self.status_page, u64::from(self.claim.suspended));
        let counters = &status_page.counters;
        let touched = counters.touched_bytes.get().max(counters.mapped_bytes.get());
        // It must ask for more before it outgrows its share, or it would evict needlessly.
        let step = (share.abs_diff(touched) / 4).max(touched / 64).max(256 << 10);
        status_page.notify_at.set(touched.saturating_add(step));
        let words = [&status_page.share, &status_page.suspended, &status_page.reserve];
        let before = words.map(|word| word.get());
        if before != [share, suspended, reserve] {
            words.into_iter().zip([share, suspended, reserve]).for_each(|(word, it)| word.set(it));
            self.link.notify();
        }
        if self.held() > share || suspended != before[1] {
            self.kick();
        }
    }
}
