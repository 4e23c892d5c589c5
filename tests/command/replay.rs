//! `pagecap replay`: real faults give the simulator's counts.

use crate::common;
use crate::traces::{BELADY, faults, pagecap, rows, seeded};

#[test]
fn beladys_anomaly_shows_on_real_pages() {
    for tracking in ["mprotect", "uffd"] {
        let call =
            format!("replay --refs {BELADY} --frames 3,4 --policy fifo --tracking {tracking}");
        assert_eq!(faults(&call), [9, 10]);
    }
}

fn every_policy_equals_sim(flags: &str) {
    let trial = format!("--refs {} --frames 1,3,12 --policy all", seeded(1, 500));
    let real = rows(&format!("replay {flags} {trial}"));
    let simulated = rows(&format!("sim {trial}"));
    assert_eq!((real.len(), simulated.len()), (48, 48));
    for (real, simulated) in real.iter().zip(&simulated) {
        for key in ["policy", "frames", "references", "faults", "writebacks"] {
            assert_eq!(real[key], simulated[key], "{real} against {simulated}");
        }
    }
}

#[test]
fn every_policy_equals_sim_under_mprotect() {
    every_policy_equals_sim("--tracking mprotect");
}

#[test]
fn every_policy_equals_sim_under_uffd() {
    every_policy_equals_sim("--tracking uffd");
}

#[test]
fn every_policy_equals_sim_without_userfaultfd() {
    every_policy_equals_sim(&format!("--disable {}", crate::common::without("userfaultfd")));
}

#[test]
fn a_recording_predicts_major_faults_at_twice_its_cap_and_replays() {
    if !common::installed("perl") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let [trace, stats] = ["trace", "stats"].map(|name| folder.path().join(name));
    let (trace, stats) = (trace.to_str().unwrap(), stats.to_str().unwrap());
    let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    // Fills one string of 12 MB, which any user can have paged, then reads it at random.
    let program = "perl -e $s='xyz';${s}x=4e6;for(1..4000){$n+=vec($s,rand(12e6),8)}";
    let major_faults = |options: &str| {
        let call = format!("run --quiet --readahead off --stats {stats} {options}");
        assert_eq!(pagecap(&format!("{call} -- {program}")).0, Some(0));
        json(&std::fs::read_to_string(stats).unwrap())["major_faults"].as_f64().unwrap()
    };
    major_faults(&format!("--cap 4M --record {trace}"));
    let real = major_faults("--cap 8M --policy clock");
    let found = json(&pagecap(&format!("analyze {trace} --policy clock --cap 8M --json")).1);
    let predicted = found["predictions"][0]["major_faults"].as_f64().unwrap();
    assert!(real > 500.0 && (predicted / real - 1.0).abs() < 0.15, "{predicted} for {real}");

    let trial = format!("{trace} --frames 2000 --policy fifo");
    assert_eq!(faults(&format!("replay {trial}")), faults(&format!("sim {trial}")));
}
