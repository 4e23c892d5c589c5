//! `pagecap sweep`, as a user calls it.

use std::fs;
use std::io::Write;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::common::{eventually, installed};
use crate::running::cases::compiled;
use crate::running::{Ended, MIB, PAGECAP, Running, Workshop};

/// Only a capped run has this variable.
const IS_CAPPED: &str = "test -n \"$PAGECAP_RUN\"";

fn start(shop: &Workshop, flags: &str, script: &str) -> Running {
    let flags: Vec<&str> = flags.split(' ').collect();
    Running::start(
        &mut shop.command(&[&[PAGECAP, "sweep"], &flags[..], &["--", "sh", "-c", script]].concat()),
    )
}

fn rows(ended: &Ended) -> Vec<Value> {
    serde_json::from_str(&ended.stdout).unwrap_or_else(|_| panic!("{ended:?}"))
}

fn column(rows: &[Value], name: &str) -> Vec<Value> {
    rows.iter().map(|row| row[name].clone()).collect()
}

#[test]
fn each_cap_and_policy_gets_a_row_with_the_fields_of_a_run() {
    let shop = compiled("counted");
    let flags =
        "--cap 25%,8M,200% --policy clock,lru --target-slowdown 1000 --references 1000 --json";
    let ended = start(&shop, flags, "exec ./counted").wait();
    let rows = rows(&ended);
    assert!(ended.status.success() && ended.stderr.contains("run 7 of 7"), "{ended:?}");
    let number = |row: usize, name: &str| rows[row][name].as_f64().unwrap();
    let peak = number(0, "uncapped_peak_bytes") / MIB as f64;
    assert!((32.0..40.0).contains(&peak) && rows[0]["policy"].is_null(), "{peak}");
    for (row, mib) in (1..).zip([peak / 4.0, 8.0, peak * 2.0].into_iter().flat_map(|mib| [mib; 2]))
    {
        assert_eq!(rows[row]["policy"], ["lru", "clock"][row % 2]);
        assert!((number(row, "cap_bytes") / MIB as f64 - mib).abs() < 0.1, "{}", rows[row]);
        assert_eq!(number(row, "major_faults") > 0.0, mib < peak);
        let slowdown = number(row, "elapsed_ns") / number(0, "elapsed_ns");
        assert!((number(row, "slowdown") / slowdown - 1.0).abs() < 1e-9);
        assert!((number(row, "fault_rate") * 1000.0 - number(row, "faults")).abs() < 1e-6);
    }
    let best: Vec<&Value> = rows.iter().filter(|row| row["best"] == true).collect();
    assert!(best.len() == 1 && best[0]["cap_bytes"] == 8 * MIB, "{best:?}");

    shop.prepare(&format!("{PAGECAP} run -q --cap 8M --stats stats.json true"));
    let stats = shop.stats();
    assert_eq!(stats.as_object().unwrap().keys().find(|name| rows[1].get(name).is_none()), None);
}

#[test]
fn the_peak_is_that_of_all_processes_together() {
    if installed("perl") {
        let hold = "perl -e '$x = \"a\"; $x x= 30 << 20; sleep 1'";
        let script = format!("{IS_CAPPED} || {{ {hold} & {hold}; wait; }}");
        let peak = rows(&start(&Workshop::new(), "--cap 50% --json", &script).wait())[0]["uncapped_peak_bytes"].clone();
        assert!((60 * MIB..80 * MIB).contains(&peak.as_u64().unwrap()), "{peak}");
    }
}

#[test]
fn the_peak_counts_an_address_space_once() {
    let shop = compiled("spawning");
    for (case, mib) in [("in_vfork", 16), ("in_posix_spawn", 16), ("in_vfork_after_fork", 32)] {
        let script = format!("{IS_CAPPED} || exec ./spawning {case}");
        let ended = start(&shop, "--cap 50% --json", &script).wait();
        let peak = rows(&ended)[0]["uncapped_peak_bytes"].as_u64().unwrap();
        assert!(ended.status.success(), "{case}: {ended:?}");
        assert!((mib * MIB..(mib + 8) * MIB).contains(&peak), "{case}: {peak}");
    }
}

#[test]
fn every_run_gets_the_same_input_from_a_pipe_a_file_or_a_stream_without_end() {
    let shop = Workshop::new();
    let sweep =
        format!("{PAGECAP} sweep --cap 8M,9M --runs 2 -- sh -c 'head -n 200000 | cksum >>sums'");
    shop.prepare("seq 200000 | cksum >sum; seq 0 200000 >file");
    for script in [
        format!("seq 200000 | {sweep}"),
        format!("(read first; {sweep}) <file"),
        format!("(seq 99; sleep 2; seq 100 200000; while echo; do sleep 0.1; done) | {sweep}"),
    ] {
        shop.prepare(&format!("rm -f sums; {script}"));
        let [sum, sums] = ["sum", "sums"].map(|name| fs::read_to_string(shop.path(name)).unwrap());
        assert_eq!(sums, sum.repeat(6), "{script}");
    }
}

#[test]
fn a_pipe_that_stays_open_and_unread_holds_nothing_up() {
    let shop = Workshop::new();
    let mut running = start(&shop, "--cap 8M", "echo >>runs");
    let mut stdin = running.child.stdin.take().unwrap();
    stdin.write_all(&vec![0; 1 << 20]).unwrap();
    assert!(running.wait().status.success());
    assert_eq!(fs::read(shop.path("runs")).unwrap(), b"\n\n");
}

#[test]
fn a_run_that_fails_or_times_out_is_a_row_that_says_so_and_leaves_no_process() {
    let shop = Workshop::new();
    let script = "echo >>runs; case $(wc -l <runs) in \
                  2) echo no room >&2; exit 3;; \
                  3) trap '' TERM; setsid sleep 100 & echo $! >daemon; sleep 100;; \
                  4) kill -SEGV $$;; esac";
    let ended = start(&shop, "--cap 4M,5M,6M,7M --runs 2 --timeout 3s --json", script).wait();
    let rows = rows(&ended);
    assert!(ended.status.success(), "{ended:?}");
    assert_eq!(column(&rows, "status"), ["ok", "failed", "timed out", "failed", "ok"]);
    assert_eq!(column(&rows, "runs"), [2, 1, 1, 1, 2]);
    assert!(rows[1]["exit_code"] == 3 && rows[1]["error"].as_str().unwrap().ends_with("no room"));
    assert!(rows[3]["signal"] == 11 && rows[1..4].iter().all(|row| row["slowdown"].is_null()));
    let daemon = fs::read_to_string(shop.path("daemon")).unwrap();
    assert!(kill(Pid::from_raw(daemon.trim().parse().unwrap()), None).is_err());

    let ended = start(&shop, "--cap 4M", "exit 3").wait();
    assert!(
        ended.status.code() == Some(1) && ended.stdout.matches("failed").count() == 2,
        "{ended:?}"
    );
}

#[test]
fn an_interrupted_sweep_reports_what_it_has() {
    let shop = Workshop::new();
    let script = "echo >>runs; test $(wc -l <runs) -lt 3 || { touch third; sleep 100; }";
    let mut running = start(&shop, "--cap 4M,5M,6M --swap-dir . --json", script);
    drop(running.child.stdin.take());
    eventually(|| shop.path("third").exists().then_some(()));
    kill(running.pid(), Signal::SIGTERM).unwrap();
    let ended = running.wait();
    assert_eq!(column(&rows(&ended), "status"), ["ok", "ok"]);
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&ended.status), Some(15));
    shop.prepare("! ls -d pagecap-*");
}

#[test]
fn the_table_the_csv_and_the_page_keep_the_programs_text_as_text() {
    let shop = Workshop::new();
    let script = format!("if {IS_CAPPED} && ! mkdir once; then echo '<b>\"a,b' >&2; exit 1; fi");
    let ended =
        start(&shop, "--cap 4M,5M --target-slowdown 9999x --html page.html", &script).wait();
    for text in ["fault rate", "<- smallest within 9999x", "--cap 4M --policy backoff", "<b>\"a,b"]
    {
        assert!(ended.stdout.contains(text), "{text}: {ended:?}");
    }
    let page = fs::read_to_string(shop.path("page.html")).unwrap();
    assert!(page.contains("&lt;b&gt;") && !page.contains("<b>") && !page.contains("NaN"));
    assert_eq!(page.matches("<svg").count(), 4);

    let ended = start(&shop, "--cap 4M --csv", &script).wait();
    let mut csv = csv::Reader::from_reader(ended.stdout.as_bytes());
    let error = csv.headers().unwrap().iter().position(|name| name == "error").unwrap();
    assert!(csv.records().nth(1).unwrap().unwrap()[error].ends_with("<b>\"a,b"));
}

#[test]
fn a_wrong_call_is_refused_before_anything_runs() {
    let shop = Workshop::new();
    for (flags, status, fix) in [
        ("--cap 4K", 2, "at least 1M"),
        ("--cap 0%", 2, "50%"),
        ("--cap half", 2, "512M"),
        ("--policy clock,newest", 2, "clock"),
        ("--target-slowdown 0.5", 2, "1.5"),
        ("--timeout soon", 2, "90s"),
        ("--runs 0", 2, "--runs"),
        ("--references many", 2, "valgrind"),
        ("--html none/page.html", 1, "page.html"),
        ("--swap-dir none", 1, "--swap-dir"),
    ] {
        let ended = start(&shop, flags, "touch ran").wait();
        assert!(
            ended.status.code() == Some(status) && ended.stderr.contains(fix),
            "{flags}: {ended:?}"
        );
        assert!(!shop.path("ran").exists());
    }
    assert_eq!(shop.plain(&[PAGECAP, "sweep", "no-such-program"]).status.code(), Some(127));
}
