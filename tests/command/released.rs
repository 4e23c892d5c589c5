//! What was written for an earlier release, or by one, still works.
//!
//! Each folder in `released/` has what that release wrote, with
//! `pagecap run --cap 2M --readahead off --record sort.trace --stats stats.json -- sh -c 'seq 60000 | sort -rS 1G | tail -1'`.
//! b597452 had `--disable userfaultfd` too.

#[path = "../released/b597452/program.rs"]
mod b597452;

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::common;
use crate::running::{PAGECAP, Workshop};

fn json(shop: &Workshop, line: &str) -> Value {
    let ended = shop.plain(&[PAGECAP].into_iter().chain(line.split(' ')).collect::<Vec<_>>());
    assert!(ended.status.success(), "{ended:?}");
    serde_json::from_str(&ended.stdout).unwrap()
}

/// So the tests that run them, here and in `capi.rs`, test old programs. To change one, first copy it to
/// `released/`, and run that copy too.
#[test]
fn the_examples_are_still_those_of_c87b943() {
    let sources = [
        include_str!("../../examples/basic.rs"),
        include_str!("../../examples/custom_policy.rs"),
        include_str!("../../examples/fill.rs"),
        include_str!("../../examples/reverse.c"),
        include_str!("../../examples/sort_file.rs"),
        include_str!("../../examples/sort_in_place.rs"),
    ];
    assert_eq!(twox_hash::XxHash3_64::oneshot(sources.concat().as_bytes()), 0x5231_9248_b256_8cae);
}

#[test]
fn the_rust_examples_give_right_results() {
    let (folder, shop) = (Path::new(PAGECAP).with_file_name("examples"), Workshop::new());
    if !folder.join("basic").exists() {
        return common::untested("the examples are not built; use scripts/test");
    }
    let run = |name: &str, arguments: &[&str]| {
        let ended = shop.plain(&[&[folder.join(name).to_str().unwrap()], arguments].concat());
        assert!(ended.status.success(), "{ended:?}");
        ended.stdout
    };
    assert!(run("basic", &[]).contains("of a 16 MiB cap"));
    assert!(run("custom_policy", &[]).contains("lifo: read "));
    assert!(run("fill", &[]).contains(&format!("is {}\n", 4e9f64.sqrt())));

    let bytes = common::noise(1, 34 << 20);
    let mut numbers = bytes.as_chunks::<8>().0.to_vec();
    numbers.sort_unstable_by_key(|number| u64::from_le_bytes(*number));
    fs::write(shop.path("numbers"), bytes).unwrap();
    run("sort_file", &["numbers", "sorted"]);
    run("sort_in_place", &["numbers"]);
    for name in ["sorted", "numbers"] {
        assert!(fs::read(shop.path(name)).unwrap() == numbers.as_flattened(), "{name}");
    }
}

#[test]
fn a_program_written_against_b597452_runs() {
    let (status, stderr) = common::child::in_child(|| b597452::main().unwrap());
    assert!(status.success(), "{status}\n{stderr}");
}

/// `expected` has the references, faults and write-backs of FIFO, LRU and Clock.
fn gives_the_same_counts(recording: &[u8], expected: [[u64; 3]; 3]) {
    let shop = Workshop::new();
    fs::write(shop.path("sort.trace"), recording).unwrap();
    for command in ["sim", "replay"] {
        let rows = json(
            &shop,
            &format!("{command} sort.trace --frames 200 --policy fifo,lru,clock --json"),
        );
        let counts = [0, 1, 2]
            .map(|row| ["references", "faults", "writebacks"].map(|name| rows[row][name].as_u64()));
        assert_eq!(counts, expected.map(|row| row.map(Some)));
    }
    assert_eq!(
        json(&shop, "analyze sort.trace --cap 4M --json")["predictions"][0]["major_faults"],
        0
    );
}

#[test]
fn a_recording_gives_the_counts_that_c87b943_got_from_it() {
    let expected = [[4093, 2730, 1836], [4093, 2723, 1830], [4093, 2713, 1827]];
    gives_the_same_counts(include_bytes!("../released/c87b943/sort.trace"), expected);
}

#[test]
fn a_recording_gives_the_counts_that_b597452_got_from_it() {
    let expected = [[3940, 2727, 1825], [3940, 2713, 1820], [3940, 2716, 1822]];
    gives_the_same_counts(include_bytes!("../released/b597452/sort.trace"), expected);
}

#[test]
fn a_statistics_file_opens_whole_and_new_ones_have_its_fields_and_types() {
    let shop = Workshop::new();
    shop.prepare(&format!("{PAGECAP} run --cap 2M --stats stats.json -- true"));
    let new = shop.stats();
    for (text, major_faults) in [
        (include_str!("../released/c87b943/stats.json"), 1759),
        (include_str!("../released/b597452/stats.json"), 1770),
    ] {
        let old: Value = serde_json::from_str(text).unwrap();
        let stats: pagecap::Stats = serde_json::from_str(text).unwrap();
        assert!(stats.fields().all(|(name, value)| value == old[name].as_u64().unwrap_or(0)));
        assert_eq!(stats.major_faults, major_faults);
        assert_eq!(new["format_version"], old["format_version"]);
        for (name, value) in old.as_object().unwrap() {
            let kinds = [new.get(name), Some(value)].map(|it| it.map(std::mem::discriminant));
            assert_eq!(kinds[0], kinds[1], "{name}");
        }
    }
}
