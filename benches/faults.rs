//! The time of one access, by tracker, by policy and by what the access finds.

use divan::{Bencher, black_box};
use pagecap::{Builder, Pager, Tracking};

const CAP: usize = 8 << 20;
const PAGE: usize = 4096;
const TRACKERS: [Tracking; 2] = [Tracking::Uffd, Tracking::Mprotect];
const POLICIES: &str = "fifo lru clock enhanced-clock third-chance aging lfu mfu random wsclock 2q arc \
                        s3-fifo lirs";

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

#[divan::bench(args = TRACKERS, sample_count = 1000, sample_size = 1)]
fn first_touch(bencher: Bencher, tracking: Tracking) {
    let pager = Pager::builder().cap(CAP).tracking(tracking).readahead(0).build().unwrap();
    let mut region = pager.region(1 << 36).unwrap();
    let mut pages = region.chunks_mut(PAGE);
    bencher.bench_local(|| pages.next().unwrap()[0] = 1);
}

#[divan::bench(args = TRACKERS)]
fn resident_read(bencher: Bencher, tracking: Tracking) {
    at_random(bencher, Pager::builder().tracking(tracking), CAP / 2, read);
}

#[divan::bench(args = TRACKERS, sample_size = 100)]
fn random_read(bencher: Bencher, tracking: Tracking) {
    at_random(bencher, Pager::builder().tracking(tracking), 4 * CAP, read);
}

#[divan::bench(args = TRACKERS, sample_size = 100)]
fn random_write(bencher: Bencher, tracking: Tracking) {
    at_random(bencher, Pager::builder().tracking(tracking), 4 * CAP, |byte| *byte = 1);
}

#[divan::bench(args = POLICIES.split(' '), sample_size = 100)]
fn random_read_by_policy(bencher: Bencher, policy: &str) {
    at_random(bencher, Pager::builder().policy(policy), 4 * CAP, read);
}
