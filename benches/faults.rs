//! The time of one access, by tracker, by way of serving, by policy and by what the access finds.

use std::fmt;

use divan::{Bencher, black_box};
use pagecap::{Builder, Pager, Serve, Tracking};

const CAP: usize = 8 << 20;
const PAGE: usize = 4096;
const MODES: [Mode; 4] = [
    Mode(Tracking::Uffd, Serve::Inline),
    Mode(Tracking::Uffd, Serve::Thread),
    Mode(Tracking::Mprotect, Serve::Inline),
    Mode(Tracking::Mprotect, Serve::Thread),
];
const POLICIES: &str = "fifo lru clock enhanced-clock third-chance aging lfu mfu random wsclock 2q arc \
                        s3-fifo lirs";

#[derive(Clone, Copy)]
struct Mode(Tracking, Serve);

impl Mode {
    fn builder(self) -> Builder {
        Pager::builder().tracking(self.0).serve(self.1)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}, {}", self.0, self.1)
    }
}

fn main() {
    divan::main();
}

/// Times accesses to random pages of `len` bytes, all written beforehand.
fn at_random(bencher: Bencher, builder: Builder, len: usize, access: fn(&mut u8)) {
    let mut region = builder.cap(CAP).build().unwrap().region(len).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    rng.fill(&mut region);
    bencher.bench_local(|| access(&mut region[rng.usize(..len / PAGE) * PAGE]));
}

fn read(byte: &mut u8) {
    black_box(*byte);
}

#[divan::bench(args = MODES, sample_count = 1000, sample_size = 1)]
fn first_touch(bencher: Bencher, mode: Mode) {
    let pager = mode.builder().cap(CAP).readahead(0).build().unwrap();
    let mut region = pager.region(1 << 36).unwrap();
    let mut pages = region.chunks_mut(PAGE);
    bencher.bench_local(|| pages.next().unwrap()[0] = 1);
}

/// The first write to a clean, resident page: the trap that sets its M bit.
#[divan::bench(args = MODES, sample_count = 1000, sample_size = 1)]
fn tracking_trap(bencher: Bencher, mode: Mode) {
    let pager = mode.builder().cap(CAP).readahead(0).build().unwrap();
    let mut region = pager.region_with(1000 * PAGE, |_, _| Ok(())).unwrap();
    region.iter_mut().step_by(PAGE).for_each(read);
    let (before, mut pages) = (pager.stats(), region.chunks_mut(PAGE));
    bencher.bench_local(|| pages.next().unwrap()[0] = 2);
    assert_eq!(pager.stats().since(&before).tracking_traps, 1000 - pages.len() as u64);
}

#[divan::bench(args = MODES)]
fn resident_read(bencher: Bencher, mode: Mode) {
    at_random(bencher, mode.builder(), CAP / 2, read);
}

#[divan::bench(args = MODES, sample_size = 100)]
fn random_read(bencher: Bencher, mode: Mode) {
    at_random(bencher, mode.builder(), 4 * CAP, read);
}

#[divan::bench(args = MODES, sample_size = 100)]
fn random_write(bencher: Bencher, mode: Mode) {
    at_random(bencher, mode.builder(), 4 * CAP, |byte| *byte = 1);
}

#[divan::bench(args = POLICIES.split(' '), sample_size = 100)]
fn random_read_by_policy(bencher: Bencher, policy: &str) {
    at_random(bencher, Pager::builder().policy(policy), 4 * CAP, read);
}
