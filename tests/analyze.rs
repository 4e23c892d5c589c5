//! `pagecap analyze`, as a user calls it.
#![cfg(feature = "cli")]

use std::process::Command;

use serde_json::{Value, json};

fn analyze(arguments: &[&str]) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pagecap"));
    let output = command.args(["analyze", "--json"]).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn beladys_string_shows_its_anomaly_and_the_cap_for_a_target() {
    let found = analyze(&[
        "--refs",
        "1,2,3,4,1,2,5,1,2,3,4,5",
        "--policy",
        "fifo,lru",
        "--target-rate",
        "0.7",
    ]);
    assert_eq!(found["lru_faults"], json!([12, 12, 10, 8, 5]));
    assert_eq!(found["policies"][0]["anomalies"], json!([4]));
    assert_eq!(found["policies"][1]["anomalies"], json!([]));
    assert_eq!(found["policies"][0]["frames_for_target"], 5);
    assert_eq!(found["policies"][1]["frames_for_target"], 4);
}

#[test]
fn the_page_holds_its_plots() {
    let page = tempfile::NamedTempFile::new().unwrap();
    let found = analyze(&[
        "--refs",
        "1 2 3 1 2 1 3 4 5 2",
        "--window",
        "5",
        "--html",
        page.path().to_str().unwrap(),
    ]);
    assert_eq!(found["working_set"]["last"], 5);
    assert_eq!(std::fs::read_to_string(page).unwrap().matches("<svg").count(), 2);
}
