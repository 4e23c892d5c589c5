//! `PagedVec`, `RegionAllocator` and serialized statistics.

use std::rc::Rc;

use pagecap::{PagedVec, Pager};

use crate::common;
use crate::common::deadline;

const CAP: usize = 4 << 20;

fn pager() -> Pager {
    Pager::builder().cap(CAP).build().unwrap()
}

fn scrambled(index: u64) -> u64 {
    fastrand::Rng::with_seed(index).u64(..)
}

#[test]
fn a_vec_grows_to_four_caps_in_place_and_gives_its_swap_back() {
    let (_deadline, pager) = (deadline(), pager());
    let mut numbers = PagedVec::new(&pager);
    numbers.push(scrambled(0));
    let start = numbers.as_ptr();
    (1..2 << 20).for_each(|index| numbers.push(scrambled(index)));
    assert!(numbers.as_ptr() == start && numbers.iter().copied().eq((0..2 << 20).map(scrambled)));
    let stats = pager.stats();
    assert!(stats.peak_resident_bytes <= CAP as u64 && stats.stored_bytes >= 12 << 20, "{stats}");
    numbers.truncate(3);
    numbers.shrink_to_fit();
    assert!(pager.stats().touched_bytes <= 64 << 10, "{}", pager.stats());
    assert!(numbers.into_iter().eq((0..3).map(scrambled)));
    assert_eq!(pager.stats().touched_bytes, 0);
}

#[test]
fn a_vec_keeps_its_elements_when_it_outgrows_its_region_and_when_it_cannot_grow() {
    let _deadline = deadline();
    let mut bytes = PagedVec::new(&pager());
    bytes.extend_from_slice(b"kept");
    let start = bytes.as_ptr();
    bytes.try_reserve(1 << 36).unwrap();
    assert!(bytes.as_ptr() != start && bytes.capacity() >= 1 << 36);
    let error = bytes.try_reserve(1 << 62).unwrap_err().to_string();
    assert!(error.contains("ask for less") && *bytes == *b"kept", "{error}");
}

#[test]
fn a_vec_acts_as_the_standard_one_does_and_drops_each_element_once() {
    let (_deadline, alive) = (deadline(), Rc::new(()));
    let (mut ours, mut theirs) = (PagedVec::new(&pager()), Vec::new());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let (value, at) = ((random.u8(..4), alive.clone()), random.usize(..=theirs.len()));
        macro_rules! both {
            ($($call:tt)+) => { assert_eq!(ours.$($call)+, theirs.$($call)+) };
        }
        match random.u8(..14) {
            0 => both!(pop()),
            1 if at < theirs.len() => both!(remove(at)),
            2 if at < theirs.len() => both!(swap_remove(at)),
            3 => both!(resize(at + 5, value.clone())),
            4 => both!(drain(at / 2..at).collect::<Vec<_>>()),
            5 => both!(retain(|other| *other != value)),
            6 => both!(dedup()),
            7 => both!(shrink_to_fit()),
            8 => ours = ours.clone(),
            _ => both!(insert(at, value.clone())),
        }
        assert_eq!(*ours, *theirs);
    }
    drop((ours, theirs));
    assert_eq!(Rc::strong_count(&alive), 1);
}

#[test]
fn a_vec_takes_empty_and_overaligned_types() {
    #[derive(Clone, Copy)]
    #[repr(align(65536))]
    struct Aligned(u8);

    let (_deadline, pager) = (deadline(), pager());
    let (mut empty, mut aligned) = (PagedVec::new(&pager), PagedVec::new(&pager));
    empty.resize(1000, ());
    aligned.resize(3, Aligned(7));
    assert_eq!((empty.len(), aligned.as_ptr().addr() % 65536, aligned[2].0), (1000, 0, 7));
}

#[test]
#[cfg(feature = "allocator-api2")]
fn a_map_of_small_vecs_is_paged_from_two_threads() {
    use allocator_api2::vec::Vec;

    let (_deadline, pager) = (deadline(), pager());
    let allocator = pagecap::RegionAllocator::new(&pager);
    let fill_and_check = || {
        let mut map = hashbrown::HashMap::new_in(allocator.clone());
        let values = |key: u64| (key..key + key % 400).map(scrambled);
        for key in 0..5000 {
            let list = map.entry(key).or_insert_with(|| Vec::new_in(allocator.clone()));
            values(key).for_each(|value| list.push(value));
        }
        assert!((0..5000).all(|key| map.remove(&key).unwrap().into_iter().eq(values(key))));
    };
    std::thread::scope(|scope| _ = [scope.spawn(fill_and_check), scope.spawn(fill_and_check)]);
    let stats = pager.stats();
    assert!(stats.peak_resident_bytes <= CAP as u64 && stats.pages_read > 0, "{stats}");
    drop(allocator);
    assert_eq!(pager.stats().touched_bytes, 0);
}

#[test]
#[cfg(feature = "allocator-api2")]
fn a_block_keeps_its_bytes_from_small_to_large_and_back() {
    let (_deadline, pager) = (deadline(), pager());
    let mut numbers = allocator_api2_v02::vec::Vec::new_in(pagecap::RegionAllocator::new(&pager));
    (0..2 << 20).for_each(|index| numbers.push(scrambled(index)));
    for len in [2 << 20, 1 << 20, 1000, 10, 0] {
        numbers.truncate(len as usize);
        numbers.shrink_to_fit();
        assert!(numbers.iter().copied().eq((0..len).map(scrambled)));
    }
    assert!(pager.stats().peak_resident_bytes <= CAP as u64);
}

#[test]
#[cfg(feature = "serde")]
fn statistics_come_back_from_json_as_they_were() {
    let (_deadline, pager) = (deadline(), pager());
    let (idle, mut region) = (pager.stats(), pager.region(2 * CAP).unwrap());
    region.copy_from_slice(&common::noise(1, 2 * CAP));
    assert!(pager.stats().latency_histogram().count() > 0);
    for stats in [idle, pager.stats(), pagecap::Stats::default()] {
        let json = serde_json::to_value(&stats).unwrap();
        assert!(stats.fields().all(|(name, value)| json[name] == value));
        assert_eq!(serde_json::from_value::<pagecap::Stats>(json).unwrap(), stats);
    }
}
