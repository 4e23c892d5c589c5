//! The compressed tier, and the log that it is written to.

use std::time::Duration;

use pagecap::{Compress, Pager, Stats};

use crate::common::{deadline, noise};
use crate::memory_store::Memory;
use crate::strict_store::Strict;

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
fn what_does_not_fit_goes_to_disk_and_back_still_compressed() {
    let _deadline = deadline();
    let [on, auto, off] = [Compress::On, Compress::Auto, Compress::Off]
        .map(|compress| visit(compress, &text(48 * MIB), 0));
    for stats in [on, auto] {
        assert!(
            stats.writebacks * stats.page_bytes > 16 * MIB as u64
                && stats.stored_bytes < 20 * MIB as u64,
            "{stats}"
        );
        assert!(2 * stats.swap_written_bytes < off.swap_written_bytes, "{stats:?}\n{off:?}");
        assert!(2 * stats.swap_read_bytes < off.swap_read_bytes, "{stats:?}\n{off:?}");
    }
}

#[test]
fn noise_passes_through_and_repeated_words_cost_nothing() {
    let _deadline = deadline();
    assert_eq!(visit(Compress::On, &noise(1, 16 * MIB), 100).compressions, 0);
    let stats = visit(Compress::On, &[1, 2, 3, 4].repeat(8 * MIB), 100);
    assert_eq!((stats.compressed_bytes, stats.writebacks, stats.pages_read), (0, 0, 0));
}

#[test]
fn beside_a_slow_store_the_tier_grows() {
    let _deadline = deadline();
    let slow = Memory { delay: Duration::from_millis(3), ..Memory::default() };
    let (pager, model) = (Pager::builder().store(slow).cap(CAP).build().unwrap(), text(12 * MIB));
    let mut region = pager.region(model.len()).unwrap();
    region.copy_from_slice(&model);
    let mut random = fastrand::Rng::with_seed(1);
    while pager.stats().compressed_bytes < MIB as u64 {
        let at = random.usize(..model.len());
        assert_eq!(region[at], model[at]);
    }
}

/// Rewrites and checks pages at random, on four threads: for so many rounds, and until more than `written`
/// bytes have gone to the store. How soon they have depends on the tier, whose size follows measured times.
fn churn(pager: &Pager, mut model: Vec<u8>, rounds: usize, written: usize) {
    let mut region = pager.region(model.len()).unwrap();
    region.copy_from_slice(&model);
    let part = model.len() / 4;
    std::thread::scope(|scope| {
        for (seed, (ours, model)) in (0..).zip(region.chunks_mut(part).zip(model.chunks_mut(part)))
        {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                let goes_on = |round: &usize| {
                    *round < rounds || pager.stats().swap_written_bytes <= written as u64
                };
                for at in (0..).take_while(goes_on).map(|_| random.usize(..part)) {
                    assert_eq!(ours[at], model[at]);
                    (ours[at], model[at]) = (!model[at], !model[at]);
                }
            });
        }
    });
    assert!(region[..] == model);
}

#[test]
fn a_store_sees_whole_pages_that_it_was_given_and_no_two_calls_at_once_and_is_cleaned() {
    let _deadline = deadline();
    let store = Strict::new(usize::MAX);
    let pager =
        Pager::builder().store(store.clone()).cap(CAP).swap_limit(12 * MIB).build().unwrap();
    churn(&pager, text(32 * MIB), 3000, 16 * MIB);
    let stats = pager.stats();
    assert_eq!((store.breaches(), stats.store_errors), (Vec::new(), 0));
    assert!(
        stats.swap_written_bytes > 16 * MIB as u64 && stats.peak_resident_bytes <= CAP as u64,
        "{stats:?}"
    );
}

#[test]
fn a_disk_with_room_for_the_data_is_enough() {
    let _deadline = deadline();
    for (model, disk) in [(noise(1, 16 * MIB), 12 * MIB), (text(32 * MIB), 12 * MIB)] {
        let store = Strict::new(disk);
        let pager = Pager::builder().store(store.clone()).cap(CAP).build().unwrap();
        churn(&pager, model, 3000, 0);
        let stats = pager.stats();
        assert!(stats.store_errors > 0 && stats.peak_resident_bytes <= CAP as u64, "{stats:?}");
        assert_eq!(store.breaches(), Vec::<String>::new());
    }
}
