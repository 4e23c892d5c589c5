//! `pagecap bench`, as a user calls it.

use std::process::{Command, Output};

use serde_json::Value;

use crate::common;

fn bench(args: &str) -> Output {
    let _deadline = common::deadline();
    Command::new(env!("CARGO_BIN_EXE_pagecap")).arg("bench").args(args.split(' ')).output().unwrap()
}

fn stdout(args: &str) -> String {
    let output = bench(args);
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn json(args: &str) -> Value {
    serde_json::from_str(&stdout(&format!("{args} --json"))).unwrap()
}

#[test]
fn every_pattern_pages_and_finds_its_data_right() {
    for pattern in "seq stride random zipf loop phases sort matmul hash".split(' ') {
        let run = json(&format!("{pattern} --size 6M --cap 1M --ops 1500 --writes 0.5"));
        let number = |name: &str| run[name].as_f64().unwrap_or_else(|| panic!("no {name}: {run}"));
        for name in ["faults", "evictions", "stall_ns", "eat_measured_ns", "eat_model_ns"] {
            assert!(number(name) > 0.0, "{name}: {run}");
        }
        assert!(number("peak_resident_bytes") <= number("cap_bytes"), "{run}");
        assert!((number("fault_rate") - number("faults") / number("references")).abs() < 1e-9);
    }
}

#[test]
fn threads_share_the_operations_under_both_trackers_and_are_served_inline_by_default() {
    for tracking in ["uffd", "mprotect"] {
        let args = format!("random --size 8M --threads 8 --ops 3001 --tracking {tracking}");
        for (flag, serve) in [("", "inline"), (" --serve thread", "thread")] {
            let run = json(&format!("{args}{flag}"));
            assert!(run["references"] == 3001 && run["serve"] == serve, "{run}");
        }
    }
}

#[test]
fn the_stall_has_three_parts_and_counts_threads_that_wait_together_once_in_wall_time() {
    for flags in ["--serve inline", "--serve thread", "--tracking mprotect --serve thread"] {
        let run = json(&format!("random --size 16M --ops 4000 --threads 4 --policy clock {flags}"));
        let nanos = |name: &str| run[format!("{name}_ns")].as_u64().unwrap();
        let parts = ["io_stall", "delivery_stall", "pager_stall"].map(nanos);
        assert!(parts.iter().all(|part| *part > 0), "{run}");
        // The pager's thread may be adding up the last stall as the statistics are read.
        assert!(parts.iter().sum::<u64>().abs_diff(nanos("stall")) < nanos("stall") / 10, "{run}");
        assert!(nanos("trap_stall") > 0 && nanos("major_stall") > 0, "{run}");
        assert!(
            nanos("wall_stall") < nanos("stall") && nanos("wall_stall") <= nanos("elapsed"),
            "{run}"
        );
    }
}

#[test]
fn several_caps_and_policies_are_compared() {
    let args = "random --size 4M --cap 1M,8M --policy clock,lru --ops 500";
    let runs = json(args);
    assert_eq!(runs.as_array().unwrap().len(), 4);
    assert_eq!(runs[1]["policy"], "lru");
    assert!(runs[0]["major_faults"].as_u64() > Some(0));
    assert_eq!(runs[2]["major_faults"], 0);
    let table = stdout(args);
    assert!(table.contains("fault rate") && table.contains("model EAT"), "{table}");
}

#[test]
fn bad_input_gets_one_line_with_the_fix() {
    let folder = tempfile::tempdir().unwrap();
    let missing = format!("seq --size 4M --swap-dir {}/missing", folder.path().display());
    for (args, code, fix) in [
        ("seq --cap 4K", 2, "at least 1M"),
        ("seq --policy clock,newest", 2, "clock"),
        ("seq --size 1K", 2, "--size"),
        ("seq --tracking guess", 2, "mprotect"),
        (&missing, 1, "--swap-dir"),
    ] {
        let output = bench(args);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "{args}: {stderr}");
        assert!(stderr.contains(fix) && stderr.lines().count() == 1, "{args}: {stderr}");
        assert!(output.stdout.is_empty());
    }
    for args in ["spiral", "seq --writes 2", "seq --threads 0", "seq --ops 0", "seq --size big"] {
        assert_eq!(bench(args).status.code(), Some(2), "{args}");
    }
}

#[test]
fn statistics_keep_every_field_of_version_1() {
    const COUNTS: &str = "cap_bytes page_bytes resident_bytes peak_resident_bytes touched_bytes \
        stored_bytes compressed_bytes working_set_bytes shortfall_bytes faults zero_faults \
        major_faults minor_faults reclaims tracking_traps sampling_traps evictions writebacks \
        zero_evictions compressions pages_read readahead_pages readahead_used readahead_wasted \
        store_errors stall_ns major_stall_ns trap_stall_ns fault_p50_ns fault_p90_ns fault_p99_ns \
        fault_max_ns elapsed_ns references fault_rate eat_measured_ns";
    const BENCH: &str = "pattern policy tracking size_bytes threads writes seed eat_model_ns t_mem_ns t_fault_ns t_trap_ns";
    const RUN: &str = "command exit_code signal mode processes uncapped faults_per_second outside_bytes peak_rss_bytes";
    let (_deadline, file) = (common::deadline(), tempfile::NamedTempFile::new().unwrap());
    let mut run = Command::new(env!("CARGO_BIN_EXE_pagecap"));
    run.args(["run", "-q", "--cap=4M", "--references=9", "--stats"]).arg(file.path()).arg("true");
    assert!(run.status().unwrap().success());
    let run: Value = serde_json::from_reader(file).unwrap();
    for (stats, own) in [(json("seq --size 4M"), BENCH), (run, RUN)] {
        assert_eq!(stats["format_version"], 1);
        let mut names = COUNTS.split(' ').chain(own.split(' '));
        assert_eq!(names.find(|name| stats.get(name).is_none()), None, "{stats}");
    }
}
