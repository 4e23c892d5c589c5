//! The compressed tier.

use std::time::Duration;

use pagecap::{Builder, Compress, Pager, Stats};

use crate::common::{deadline, noise};
use crate::memory_store::Memory;

const MIB: usize = 1 << 20;
const CAP: usize = 8 * MIB;

/// Each 512 bytes hold 128 of noise, four times.
fn text(len: usize) -> Vec<u8> {
    noise(1, len / 4).chunks(128).flat_map(|line| line.repeat(4)).collect()
}

/// Writes `model`, reads it at random, and checks all of it.
fn visit(compress: Compress, model: &[u8], reads: usize) -> Stats {
    let pager = Pager::builder().cap(CAP).compress(compress).build().unwrap();
    let mut region = pager.region(model.len()).unwrap();
    region.copy_from_slice(model);
    let mut random = fastrand::Rng::with_seed(1);
    for at in (0..reads).map(|_| random.usize(..model.len())) {
        assert_eq!(region[at], model[at]);
    }
    assert!(region[..] == *model && pager.stats().peak_resident_bytes <= CAP as u64);
    pager.stats()
}

#[test]
fn data_that_fits_when_compressed_is_not_read_from_disk() {
    let _deadline = deadline();
    let [on, off] =
        [Compress::On, Compress::Off].map(|compress| visit(compress, &text(12 * MIB), 3000));
    assert!(on.pages_read * 5 < off.pages_read && off.compressions == 0, "{on}\n{off}");
}

#[test]
fn what_does_not_fit_spills_to_disk() {
    let _deadline = deadline();
    let stats = visit(Compress::On, &text(48 * MIB), 2000);
    assert!(stats.compressed_bytes > 0 && stats.stored_bytes > 16 * MIB as u64, "{stats}");
}

#[test]
fn noise_passes_through_and_repeated_words_cost_nothing() {
    let _deadline = deadline();
    assert_eq!(visit(Compress::On, &noise(1, 16 * MIB), 100).compressions, 0);
    let stats = visit(Compress::On, &[1, 2, 3, 4].repeat(8 * MIB), 100);
    assert_eq!((stats.compressed_bytes, stats.writebacks, stats.pages_read), (0, 0, 0));
}

#[test]
fn auto_leaves_a_scan_alone_and_takes_up_random_reads() {
    auto_takes_up_random_reads(Pager::builder(), MIB);
}

#[test]
fn auto_takes_up_the_few_reads_that_a_slow_store_allows() {
    let slow = Memory { delay: Duration::from_millis(3), ..Memory::default() };
    auto_takes_up_random_reads(Pager::builder().store(slow), 1);
}

fn auto_takes_up_random_reads(builder: Builder, enough: usize) {
    let _deadline = deadline();
    let (pager, model) = (builder.cap(CAP).build().unwrap(), text(12 * MIB));
    let mut region = pager.region(model.len()).unwrap();
    region.copy_from_slice(&model);
    assert_eq!(pager.stats().compressions, 0);
    let mut random = fastrand::Rng::with_seed(1);
    while pager.stats().compressed_bytes < enough as u64 {
        let at = random.usize(..model.len());
        assert_eq!(region[at], model[at]);
    }
}
