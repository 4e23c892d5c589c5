//! What the tests of `sim` and `replay` share.

use std::io::{Read, Seek};
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::common::progress::{STALL_LIMIT, Watchdog};

pub const BELADY: &str = "1,2,3,4,1,2,5,1,2,3,4,5";

/// Runs `pagecap` with the words of `line`, and returns its exit status and its stdout.
pub fn pagecap(line: &str) -> (Option<i32>, String) {
    let mut stdout = tempfile::tempfile().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_pagecap"));
    let mut child =
        command.args(line.split(' ')).stdout(stdout.try_clone().unwrap()).spawn().unwrap();
    let mut watchdog = Watchdog::new(child.id(), STALL_LIMIT);
    while child.try_wait().unwrap().is_none() && watchdog.check().is_ok() {
        std::thread::sleep(Duration::from_millis(5));
    }
    child.kill().unwrap();
    let status = child.wait().unwrap().code();
    let mut text = String::new();
    stdout.rewind().unwrap();
    stdout.read_to_string(&mut text).unwrap();
    (status, text)
}

pub fn rows(line: &str) -> Vec<Value> {
    let (status, text) = pagecap(&format!("{line} --json"));
    assert_eq!(status, Some(0), "failed or hung: {line:.60}");
    serde_json::from_str(&text).unwrap()
}

pub fn faults(line: &str) -> Vec<u64> {
    rows(line).iter().map(|row| row["faults"].as_u64().unwrap()).collect()
}

/// References with repeats, a hot set, a cold tail and some writes.
pub fn seeded(seed: u64, len: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut page = 0;
    let reference = |_| {
        page = match rng.u8(..10) {
            0..2 => page,
            2..7 => rng.u64(..6),
            _ => rng.u64(..40),
        };
        format!("{}{}", page * 7 + 3, if rng.u8(..4) == 0 { "w" } else { "" })
    };
    (0..len).map(reference).collect::<Vec<_>>().join(",")
}
