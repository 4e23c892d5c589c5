//! Regions that share a cap: allocation, limits, working sets, thrashing and load control.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use pagecap::{Allocation, Builder, Pager, Region};

use crate::common::{deadline, noise};

const MIB: usize = 1 << 20;
const CAP: usize = 16 * MIB;

fn capped() -> Builder {
    Pager::builder().cap(CAP)
}

fn filled(pager: &Pager, len: usize) -> Region {
    let mut region = pager.region(len).unwrap();
    region.copy_from_slice(&noise(1, len));
    region
}

fn resident(region: &Region) -> usize {
    region.stats().unwrap().resident_bytes as usize
}

/// Reads bytes at random, without hogging a processor once they are all in.
fn wander(bytes: &[u8]) {
    (0..2000).for_each(|_| _ = black_box(bytes[fastrand::usize(..bytes.len())]));
    std::thread::sleep(Duration::from_millis(1));
}

fn scan(bytes: &[u8]) {
    bytes.iter().step_by(4096).for_each(|byte| _ = black_box(*byte));
}

/// Runs each job over and over on a thread of its own, until `done`.
fn until(jobs: &[&(dyn Fn() + Sync)], mut done: impl FnMut() -> bool) {
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for job in jobs {
            scope.spawn(|| {
                while !stop.load(SeqCst) {
                    job();
                }
            });
        }
        while !done() {
            std::thread::sleep(Duration::from_millis(20));
        }
        stop.store(true, SeqCst);
    });
}

fn near(value: usize, target: usize, percent: usize) -> bool {
    value.abs_diff(target) * 100 <= target * percent
}

#[test]
fn shares_are_equal_or_in_proportion() {
    let _deadline = deadline();
    for (allocation, ratio) in [(Allocation::Equal, 1), (Allocation::Proportional, 3)] {
        let pager = capped().allocation(allocation).build().unwrap();
        let (small, large) = (filled(&pager, CAP), filled(&pager, 3 * CAP));
        until(&[&|| wander(&small), &|| scan(&large)], || {
            near(resident(&small) * ratio, resident(&large), 15)
        });
    }
}

#[test]
fn a_minimum_and_a_maximum_hold_under_global_replacement() {
    let _deadline = deadline();
    let pager = capped().build().unwrap();
    let kept = filled(&pager, 4 * MIB);
    kept.set_limits(6 * MIB, CAP).unwrap();
    let bounded = pager.region(2 * CAP).unwrap();
    bounded.set_limits(0, 2 * MIB).unwrap();
    scan(&bounded);
    while resident(&bounded) > 2 * MIB {
        std::thread::sleep(Duration::from_millis(1));
    }
    scan(&filled(&pager, 3 * CAP));
    assert_eq!(kept.stats().unwrap().evictions, 0);
    assert!(kept.set_limits(4 * MIB, 2 * MIB).is_err());
}

#[test]
fn fault_frequency_lets_a_hot_set_in_beside_a_scan() {
    let _deadline = deadline();
    let pager = capped().allocation(Allocation::FaultFrequency).build().unwrap();
    let (hot, cold) = (filled(&pager, CAP / 10 * 7), filled(&pager, 3 * CAP));
    let mut history = Vec::new();
    // Until the hot one has read nothing while the other has gone round twice.
    until(&[&|| wander(&hot), &|| scan(&cold)], || {
        let [hot, cold] = [&hot, &cold].map(|region| region.stats().unwrap().pages_read as usize);
        history.push((hot, cold));
        history.iter().any(|before| before.0 == hot && (cold - before.1) * 4096 > 6 * CAP)
    });
}

#[test]
fn the_working_set_is_told_from_what_is_merely_resident_and_an_automatic_cap_follows_it() {
    let _deadline = deadline();
    let pager = Pager::builder().auto_cap(4 * CAP).build().unwrap();
    let region = filled(&pager, 2 * CAP);
    for len in [12 * MIB, 5 * MIB] {
        until(&[&|| wander(&region[..len])], || {
            let stats = pager.stats();
            near(stats.working_set_bytes as usize, len, 15)
                && (len..len * 13 / 10).contains(&(stats.cap_bytes as usize))
        });
    }
}

#[test]
fn thrashing_is_reported_with_a_cap_that_would_fit() {
    let _deadline = deadline();
    let (report, reports) = mpsc::channel();
    let pager =
        Pager::builder().cap(4 * MIB).on_thrashing(move |thrashing| _ = report.send(thrashing));
    let (region, mut heard) = (filled(&pager.build().unwrap(), CAP), None);
    let job = || wander(&region);
    until(&[&job, &job], || {
        heard = reports.try_recv().ok();
        heard.is_some()
    });
    let fit = heard.unwrap().fitting_cap_bytes as usize;
    assert!((CAP..CAP * 3 / 2).contains(&fit), "{fit}");
}

#[test]
fn load_control_gives_each_tenant_a_turn_with_its_whole_working_set() {
    let _deadline = deadline();
    let pager = capped().load_control(true).build().unwrap();
    let regions = [(); 2].map(|()| filled(&pager, 11 * MIB));
    let mut whole = [false; 2];
    until(&[&|| wander(&regions[0]), &|| wander(&regions[1])], || {
        let alone = |i: usize| {
            resident(&regions[i]) >= 11 * MIB && regions[1 - i].stats().unwrap().cap_bytes == 0
        };
        whole = [0, 1].map(|i| whole[i] || alone(i));
        whole == [true; 2]
    });
    assert!(regions.iter().all(|region| region[..] == noise(1, 11 * MIB)));
}
