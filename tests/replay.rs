//! `pagecap replay`: real faults give the simulator's counts.
#![cfg(feature = "cli")]

mod traces;

use traces::{BELADY, faults, rows, seeded};

#[test]
fn beladys_anomaly_shows_on_real_pages() {
    for tracking in ["mprotect", "uffd"] {
        let call =
            format!("replay --refs {BELADY} --frames 3,4 --policy fifo --tracking {tracking}");
        assert_eq!(faults(&call), [9, 10]);
    }
}

fn every_policy_equals_sim(tracking: &str) {
    let trial = format!("--refs {} --frames 1,3,12 --policy all", seeded(1, 500));
    let real = rows(&format!("replay --tracking {tracking} {trial}"));
    let simulated = rows(&format!("sim {trial}"));
    assert_eq!((real.len(), simulated.len()), (45, 45));
    for (real, simulated) in real.iter().zip(&simulated) {
        for key in ["policy", "frames", "references", "faults", "writebacks"] {
            assert_eq!(real[key], simulated[key], "{real} against {simulated}");
        }
    }
}

#[test]
fn every_policy_equals_sim_under_mprotect() {
    every_policy_equals_sim("mprotect");
}

#[test]
fn every_policy_equals_sim_under_uffd() {
    every_policy_equals_sim("uffd");
}
