//! A deterministic simulation: the real paging on a fake kernel, a fake store and a virtual clock,
//! against a plain model of memory. `scripts/simulate` runs it for longer.

mod disk;
mod driver;
mod program;
mod world;

use std::panic::catch_unwind;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use self::program::Program;

/// Faults in the tests' own run.
const FAULTS: u64 = 1_000_000;

#[test]
fn every_byte_is_right_the_cap_holds_nothing_leaks_and_every_fault_ends() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let (first, wanted) =
        (number("SIMULATION_SEED").unwrap_or(0), number("SIMULATION_FAULTS").unwrap_or(FAULTS));
    let (next, faults, failed) = (AtomicU64::new(first), AtomicU64::new(0), OnceLock::new());
    let (written, cleaned) = (AtomicU64::new(0), AtomicU64::new(0));
    let run_one = || {
        let seed = next.fetch_add(1, Relaxed);
        match catch_unwind(|| Program::run(seed)) {
            Ok(tally) => {
                faults.fetch_add(tally.faults, Relaxed);
                written.fetch_add(tally.extents_written, Relaxed);
                cleaned.fetch_add(tally.extents_cleaned, Relaxed);
            }
            Err(_) => _ = failed.set(seed),
        }
    };
    // Alone, so that a replay runs no other seed.
    run_one();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while faults.load(Relaxed) < wanted && failed.get().is_none() {
                    run_one();
                }
            });
        }
    });
    if let Some(seed) = failed.get() {
        panic!("seed {seed} fails; to replay it: scripts/simulate 1 {seed}");
    }
    let (last, cleaned) = (next.into_inner() - 1, cleaned.into_inner());
    println!(
        "seeds {first} to {last} passed, with {faults:?} faults; {written:?} extents were written, and {cleaned} cleaned"
    );
    assert!(cleaned > 0 || wanted < FAULTS, "the log's cleaner never ran");
}

#[test]
fn a_seed_replays_exactly() {
    assert!((0..6).all(|seed| Program::run(seed) == Program::run(seed)));
}
