//! Tells a hang from a slow machine: a tree of processes that pages, however slowly, takes faults and uses
//! the disk.

use std::fs;
use std::time::{Duration, Instant};

/// How long a test may go without progress.
pub const STALL_LIMIT: Duration = Duration::from_secs(60);
/// How long it may take in all, since a livelock can look like progress.
pub const TIME_LIMIT: Duration = Duration::from_secs(300);
pub const SAMPLE_PERIOD: Duration = Duration::from_secs(5);
/// A process that only polls takes a few faults too.
const LEAST_PROGRESS: u64 = 256;

/// An emulated processor gets so many times as long for both limits.
fn slowdown() -> u32 {
    std::env::var("TEST_SLOWDOWN")
        .map_or(1, |text| text.parse().expect("TEST_SLOWDOWN is a number"))
}

/// A process and all its descendants, parents first.
pub fn process_tree(root: u32) -> Vec<u32> {
    let (mut tree, mut next) = (vec![root], 0);
    while let Some(process) = tree.get(next) {
        let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
        let lists = threads.filter_map(|it| fs::read_to_string(it.path().join("children")).ok());
        let children: String = lists.collect();
        tree.extend(children.split_whitespace().map(|id| id.parse::<u32>().unwrap()));
        next += 1;
    }
    tree
}

/// Its page faults and the pages that it has read and written, with those of the children that it has reaped.
fn work_of(process: u32) -> u64 {
    let [stat, io] = ["stat", "io"]
        .map(|name| fs::read_to_string(format!("/proc/{process}/{name}")).unwrap_or_default());
    let number = |text: &str| text.trim().parse::<u64>().unwrap_or(0);
    let fields = stat.rsplit_once(") ").map_or("", |(_, fields)| fields).split(' ');
    let lines = io.lines().filter_map(|line| line.split_once(':'));
    let transfers = lines.filter(|(name, _)| ["read_bytes", "write_bytes"].contains(name));
    fields.skip(7).take(4).map(number).sum::<u64>()
        + transfers.map(|(_, bytes)| number(bytes) >> 12).sum::<u64>()
}

pub struct Watchdog {
    process: u32,
    stall_limit: Duration,
    started: Instant,
    sampled: Instant,
    /// When it last made progress, and the work that it had done by then.
    progress: (Instant, u64),
}

impl Watchdog {
    pub fn new(process: u32, stall_limit: Duration) -> Self {
        let (now, stall_limit) = (Instant::now(), stall_limit * slowdown());
        Self { process, stall_limit, started: now, sampled: now, progress: (now, 0) }
    }

    /// For progress that only the caller can see.
    pub fn reset(&mut self) {
        self.progress.0 = Instant::now();
    }

    /// Ask it often. After an error the process counts as hung.
    pub fn check(&mut self) -> Result<(), String> {
        if self.sampled.elapsed() < SAMPLE_PERIOD.min(self.stall_limit) {
            return Ok(());
        }
        self.sampled = Instant::now();
        let work: u64 = process_tree(self.process).into_iter().map(work_of).sum();
        if work.abs_diff(self.progress.1) >= LEAST_PROGRESS {
            self.progress = (self.sampled, work);
        }
        if self.progress.0.elapsed() >= self.stall_limit {
            return Err(format!("no progress for {:?}", self.stall_limit));
        }
        if self.started.elapsed() >= TIME_LIMIT * slowdown() {
            return Err(format!("still running after {:?}", TIME_LIMIT * slowdown()));
        }
        Ok(())
    }
}
