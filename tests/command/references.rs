//! Counting a program's references, for its fault rate and effective access time.

use crate::common::{installed, untested};
use crate::running::cases::compiled;
use crate::running::{Ended, PAGECAP, Workshop};

/// What one call of `work` in `counted.c` makes.
const REFERENCES: f64 = 3.0 * 1024.0 * 4096.0;

fn run(shop: &Workshop, before: &str, method: &str, command: &str) -> Ended {
    let flags = format!("--cap 8M --stats stats.json --references {method}");
    shop.plain(&["sh", "-c", &format!("{before} {PAGECAP} run {flags} -- {command}")])
}

#[test]
fn valgrind_counts_each_load_and_store_once_through_threads_forks_and_execs() {
    if !installed("valgrind") {
        return;
    }
    let shop = compiled("counted");
    for (how, calls) in [("", 1.0), ("threads", 2.0), ("fork", 2.0), ("exec", 2.0)] {
        let ended =
            run(&shop, "head -c 100000 /dev/zero |", "valgrind", &format!("./counted {how}"));
        assert!(ended.stdout == "100000\n" && ended.stderr.contains("by Valgrind"), "{ended:?}");
        let (stats, references) = (shop.stats(), shop.stat("references") as f64);
        assert!((references / (calls * REFERENCES) - 1.0).abs() < 0.02, "{how}: {references}");
        assert_eq!(stats["references_source"], "valgrind");
        for (each, total) in [("fault_rate", "faults"), ("eat_measured_ns", "elapsed_ns")] {
            let ratio = stats[each].as_f64().unwrap() * references / shop.stat(total) as f64;
            assert!((ratio - 1.0).abs() < 1e-9, "{stats}");
        }
    }
}

#[test]
fn a_count_that_is_not_whole_is_refused() {
    if !installed("valgrind") {
        return;
    }
    let shop = Workshop::new();
    for (command, cause) in
        [("sh -c 'echo oops >&2; exit 3'", "oops"), ("sh -c 'sleep 100 & sleep 3'", "left running")]
    {
        let ended = run(&shop, "", "valgrind", command);
        assert!(ended.status.code() == Some(125) && ended.stderr.contains(cause), "{ended:?}");
    }
    let ended = run(&shop, "PATH=/none", "valgrind", "/bin/true");
    assert!(ended.status.code() == Some(125) && ended.stderr.contains("install"), "{ended:?}");
}

#[test]
fn the_processors_counters_count_or_else_there_is_no_fault_rate() {
    let shop = compiled("counted");
    let ended = run(&shop, "", "counters", "./counted");
    if ended.status.success() {
        // Some processors count speculative loads too.
        let ratio = shop.stat("references") as f64 / REFERENCES;
        return assert!((0.9..2.0).contains(&ratio), "{ratio}");
    }
    untested("this machine gives no counts of loads and stores");
    assert!(ended.stdout.is_empty() && ended.stderr.contains("--references valgrind"), "{ended:?}");
    let ended = run(&shop, "", "auto", "./counted");
    assert!(ended.status.success() && !ended.stderr.contains("fault rate"), "{ended:?}");
    assert!(shop.stats().get("fault_rate").is_none());
}
