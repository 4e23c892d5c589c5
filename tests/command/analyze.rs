//! `pagecap analyze`, as a user calls it.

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
    assert_eq!(std::fs::read_to_string(page).unwrap().matches("<svg").count(), 4);
}

#[test]
fn a_target_eat_becomes_a_fault_rate_and_a_cap() {
    let call = "--refs 1,2,3,4,1,2,5,1,2,3,4,5 --policy lru --t-mem 100ns --t-fault 1100ns";
    let cap = |eat: &str| {
        let call = format!("{call} --target-eat {eat}");
        analyze(&call.split(' ').collect::<Vec<_>>())["policies"][0]["cap_bytes_for_target"].clone()
    };
    // 8 faults in 12 references cost 767 ns each, and the 5 first touches 517 ns.
    assert_eq!(
        [cap("770ns"), cap("760ns"), cap("510ns")],
        [json!(16384), json!(20480), Value::Null]
    );
}

#[test]
fn every_anomalous_size_is_reported() {
    let mut random = fastrand::Rng::with_seed(3);
    let refs: Vec<String> = (0..2000).map(|_| random.u8(..120).to_string()).collect();
    let refs = refs.join(",");
    let run = |arguments: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pagecap"));
        command.args(arguments).args(["--refs", &refs, "--policy", "random"]);
        String::from_utf8(command.output().unwrap().stdout).unwrap()
    };
    let rows: Vec<Value> =
        serde_json::from_str(&run(&["sim", "--frames", "1-120", "--json"])).unwrap();
    let rises =
        rows.windows(2).filter(|pair| pair[1]["faults"].as_u64() > pair[0]["faults"].as_u64());
    let sizes: Vec<String> = rises.map(|pair| pair[1]["frames"].to_string()).collect();
    assert!(sizes.len() > 10, "{sizes:?}");
    assert!(run(&["analyze"]).contains(&format!("random at {} frames.", sizes.join(", "))));
}
