//! Staying under a memory limit, and what the user is told when that fails.
//!
//! Tests make no cgroup. They use `--limit`, or files that stand in for a cgroup's.

use std::fs;

use nix::sys::signal::{Signal, kill};
use serde_json::Value;

use crate::common::{self, eventually};
use crate::container::unshared;
use crate::running::cases::{OVERHEAD, compiled};
use crate::running::{Ended, MIB, Mode, PAGECAP, Running, Workshop};

test_in!(children_that_rewrite_their_parents_heap_stay_within_the_cap: gate container);
fn children_that_rewrite_their_parents_heap_stay_within_the_cap(mode: Mode) {
    let (shop, cap) = (compiled("family"), 48 * MIB);
    // A parent that fits has no pager until it forks.
    for words in [["./family", "36", "4", "write"], ["./family", "56", "2", "nest"]] {
        let ended = shop.capped(mode, cap, &words);
        assert!(
            ended.status.success() && ended.peak_bytes < cap + OVERHEAD,
            "{words:?}: {ended:?}"
        );
    }
}

test_in!(children_that_only_read_go_on_sharing_and_evict_nothing: gate container);
fn children_that_only_read_go_on_sharing_and_evict_nothing(mode: Mode) {
    let shop = compiled("family");
    let ended = shop.capped(mode, 96 * MIB, &["./family", "52", "4", "read"]);
    assert!(ended.status.success() && shop.stat("evictions") == 0, "{ended:?}");
    assert!(shop.stat("peak_resident_bytes") < 72 * MIB, "{ended:?}");
}

#[test]
fn the_cap_holds_while_pagecap_is_stopped() {
    let (shop, cap) = (compiled("family"), 32 * MIB);
    let script = "touch started; until test -e stopped; do sleep 0.01; done; \
                  for i in 1 2 3; do ./family 24 1 write && echo right >>done & done; wait; touch ended";
    let run = Running::start(&mut shop.pagecap(Mode::Container, cap, &[], &["sh", "-c", script]));
    eventually(|| shop.path("started").exists().then_some(()));
    let supervisor = run.pid();
    kill(supervisor, Signal::SIGSTOP).unwrap();
    fs::write(shop.path("stopped"), "").unwrap();
    let ended = std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually(|| shop.path("ended").exists().then_some(()));
            kill(supervisor, Signal::SIGCONT).unwrap();
        });
        run.wait()
    });
    assert_eq!(fs::read_to_string(shop.path("done")).unwrap(), "right\n".repeat(3));
    // Each of the six may have the least cap, and has a pager.
    assert!(ended.peak_bytes < cap + OVERHEAD + 12 * MIB, "{ended:?}");
}

fn run(shop: &Workshop, words: &[&str]) -> Ended {
    shop.plain(&[&[PAGECAP, "run", "--stats", "stats.json"], words].concat())
}

#[test]
fn a_given_limit_holds_for_all_of_the_run_and_the_limit_that_it_needs_is_named() {
    let shop = compiled("family");
    let ended = run(&shop, &["--limit", "48M", "./family", "80", "0", "read"]);
    assert!(ended.status.success() && ended.peak_bytes < 48 * MIB, "{ended:?}");
    let suggested = shop.stat("suggested_limit_bytes");
    assert!(suggested > 85 * MIB && ended.stderr.contains("would hold the whole run"), "{ended:?}");
    assert_eq!((shop.stat("oom_kills"), &shop.stats()["swap_full"]), (0, &Value::Bool(false)));

    let ended = run(&shop, &["--limit", "48M", "./family", "60", "2", "write"]);
    assert!(ended.status.success() && ended.stderr.contains("is not known"), "{ended:?}");
    assert_eq!(shop.stats()["suggested_limit_bytes"], Value::Null);
}

#[test]
fn many_small_heaps_that_all_start_to_page_at_once_stay_within_the_limit() {
    let ended = run(&compiled("growers"), &["--limit", "96M", "./growers", "30"]);
    assert!(ended.status.success() && ended.peak_bytes < 96 * MIB, "{ended:?}");
}

#[test]
fn under_a_limit_the_kernel_would_kill_the_program_before_pagecap() {
    let script = "cat /proc/$PPID/oom_score_adj /proc/self/oom_score_adj";
    let ended = run(&Workshop::new(), &["--limit", "40M", "sh", "-c", script]);
    let scores: Vec<i32> = ended.stdout.lines().map(|line| line.parse().unwrap()).collect();
    assert!(scores[0] == -1000 || scores[1] == (scores[0] + 100).min(1000), "{ended:?}");
}

#[test]
fn a_full_swap_under_a_limit_promises_nothing() {
    let shop = compiled("family");
    let ended =
        run(&shop, &["--limit", "24M", "--swap-limit", "1M", "./family", "32", "0", "read"]);
    assert!(ended.status.success() && shop.stats()["swap_full"] == true, "{ended:?}");
    assert!(
        ended.stderr.contains("is killed") && !ended.stderr.contains("Nothing is lost"),
        "{ended:?}"
    );
}

#[test]
fn bad_values_are_refused_with_an_example() {
    let shop = Workshop::new();
    for (flag, value, example) in [
        ("--limit", "512", "512M"),
        ("--apparent-limit", "0x", "4x"),
        ("--apparent-limit", "lots", "8G"),
        ("--give-up-after", "0", "90s"),
    ] {
        let ended = run(&shop, &["--cap", "8M", "--best-effort", flag, value, "true"]);
        assert!(ended.status.code() == Some(2) && ended.stderr.contains(example), "{ended:?}");
    }
}

#[test]
fn with_best_effort_what_cannot_be_capped_runs_anyway() {
    let shop = Workshop::new();
    shop.prepare(
        "echo 'int main(void) { return 7; }' >seven.c; cc seven.c -o seven; chmod u+s seven",
    );
    let refused = ["--swap-dir", "absent", "sh", "-c", "exit 7"];
    for (words, status) in [(&["./seven"][..], 126), (&refused, 125)] {
        assert_eq!(run(&shop, &[&["--cap", "8M"], words].concat()).status.code(), Some(status));
        let ended = run(&shop, &[&["--cap", "8M", "--best-effort"], words].concat());
        assert!(
            ended.status.code() == Some(7) && ended.stderr.contains("with no cap"),
            "{ended:?}"
        );
    }
    assert_eq!(run(&shop, &["--cap", "8M", "--best-effort", "./none"]).status.code(), Some(127));
}

#[test]
fn a_run_that_thrashes_is_given_up_with_all_its_processes() {
    if !common::installed("perl") {
        return;
    }
    let shop = Workshop::new();
    let thrash = "$SIG{TERM} = 'IGNORE'; $s = 'xyz'; $s x= 8e6; vec($s, rand(24e6), 8)++ while 1";
    let script = "perl -e \"$0\" & echo $! >child; wait";
    let flags = ["--cap", "4M", "--compress", "off", "--give-up-after", "1s"];
    let ended = run(&shop, &[&flags[..], &["sh", "-c", script, thrash]].concat());
    assert!(ended.status.code() == Some(123) && ended.stderr.contains("giving up"), "{ended:?}");
    let status = format!("/proc/{}/status", fs::read_to_string(shop.path("child")).unwrap().trim());
    assert!(!fs::read_to_string(status).unwrap_or_default().contains("RssAnon"));
    assert!(run(&shop, &[&flags[..], &["sleep", "1.5"]].concat()).status.success());
}

/// Runs a script where `put FILE TEXT` writes a file of what seems to be its cgroup, which has a limit of
/// 64 MiB and holds nothing. `$tree` is a folder that has those files.
fn in_false_cgroup(shop: &Workshop, script: &str) -> Option<Ended> {
    let setup = format!(
        r#"export trees="$(awk '$3 == "cgroup2" || $4 ~ /memory/ {{ print $2 }}' /proc/mounts)"
        for tree in $trees; do mount -t tmpfs none $tree; done
        echo 'for tree in $trees; do echo "$2" >$tree/new; mv $tree/new $tree/memory.$1; done' >put
        chmod +x put; export PATH=$PWD:$PATH tree; ln -sf {PAGECAP} pagecap
        for file in max limit_in_bytes; do put $file {}; done
        for file in current usage_in_bytes stat; do put $file 0; done
        for file in events oom_control; do put $file 'oom_kill 3'; done"#,
        64 * MIB
    );
    let wrapper = unshared(shop, &["-m"])?;
    Some(shop.plain(&[&wrapper[..], &["sh", "-ec", &format!("{setup}\n{script}")]].concat()))
}

#[test]
fn the_cap_follows_a_limit_that_is_raised_or_lowered() {
    let shop = Workshop::new();
    let script = r#"pagecap run -q sh -ec 'for limit in 134217728 33554432; do
        put max $limit; put limit_in_bytes $limit
        until pagecap top $PPID --json -n1 -i.01 | grep -q "\"cap_bytes\":$limit"; do :; done
    done'"#;
    let Some(ended) = in_false_cgroup(&shop, script) else { return };
    assert!(ended.status.success(), "{ended:?}");
}

#[test]
fn evicted_pages_are_taken_back_from_the_reserve_with_no_read() {
    if !common::installed("perl") {
        return;
    }
    // Nothing seems to be outside the cap, so that is seven eighths of the limit, and the rest is the reserve.
    let shop = Workshop::new();
    let script = "pagecap run --compress off --readahead off --stats stats.json perl -e \
                  '$s = xy; $s x= 27 << 20; vec($s, rand(length $s), 8) == 0 and die for 1..60000'";
    let Some(ended) = in_false_cgroup(&shop, script) else { return };
    assert!(ended.status.success() && shop.stat("minor_faults") > 1000, "{ended:?}");
    assert!(shop.stat("pages_read") < shop.stat("minor_faults") / 4, "{ended:?}");
}

#[test]
fn a_kill_is_explained() {
    let shop = Workshop::new();
    let script = r#"pagecap run -q --stats stats.json sh -c 'put current 60000000; put usage_in_bytes 60000000
        put stat "$(printf "shmem 57671680\ntotal_shmem 57671680")"
        put events "oom_kill 4"; put oom_control "oom_kill 4"; kill -9 $$'"#;
    let Some(ended) = in_false_cgroup(&shop, script) else { return };
    for part in ["limit of 64 MiB killed \"sh\"", "55 MiB of shared memory", "on a disk"] {
        assert!(ended.stderr.contains(part), "{ended:?}");
    }
    assert_eq!((shop.stat("oom_kills"), shop.stat("outside_bytes")), (1, 55 * MIB));
}

#[test]
fn a_program_reads_the_apparent_limit_and_without_one_it_is_named_if_it_fails() {
    let shop = Workshop::new();
    let script = r#"for flag in 8x 1G; do
        pagecap run -q --apparent-limit $flag cat $tree/memory.max $tree/memory.limit_in_bytes $tree/memory.current
    done
    pagecap run sh -c 'cat $tree/memory.max; exit 1' || true"#;
    let Some(ended) = in_false_cgroup(&shop, script) else { return };
    let read: Vec<u64> =
        ended.stdout.lines().map(|line| line.parse::<u64>().unwrap() / MIB).collect();
    assert_eq!(read, [512, 512, 0, 1024, 1024, 0, 64], "{ended:?}");
    assert!(
        ended.stderr.contains("\"cat\" read") && ended.stderr.contains("--apparent-limit"),
        "{ended:?}"
    );
}
