//! `pagecap run`: the kernel's and libc's rules still hold under it, and it is a good wrapper.

use std::fs;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill};

use crate::common::{self, untested};
use crate::running::cases::{CAP, OVERHEAD, compiled, passes_every_case};
use crate::running::{MIB, Mode, PAGECAP, Running, Workshop};

test_in!(the_malloc_family_keeps_its_promises: gate container);
fn the_malloc_family_keeps_its_promises(mode: Mode) {
    passes_every_case(&compiled("malloc"), "./malloc", mode, &[], &[]);
}

test_in!(every mode: mappings_keep_the_kernels_meaning);
fn mappings_keep_the_kernels_meaning(mode: Mode) {
    passes_every_case(&compiled("mmap"), "./mmap", mode, &[], &[]);
}

test_in!(every mode: every_way_to_start_a_process_works);
fn every_way_to_start_a_process_works(mode: Mode) {
    let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    if !setting.is_ok_and(|setting| !setting.contains("[never]")) {
        untested("evicting a huge page after a fork: transparent huge pages are off");
    }
    passes_every_case(&compiled("fork"), "./fork", mode, &[], &[]);
}

test_in!(every mode: programs_may_take_descriptors_signals_and_stacks);
fn programs_may_take_descriptors_signals_and_stacks(mode: Mode) {
    passes_every_case(&compiled("process"), "./process", mode, &[], &[]);
}

test_in!(every mode: a_process_that_ends_in_the_middle_of_a_call_sends_no_zeros);
fn a_process_that_ends_in_the_middle_of_a_call_sends_no_zeros(mode: Mode) {
    let shop = compiled("dying");
    passes_every_case(&shop, "./dying", mode, &[], &[]);
}

test_in!(every mode: the_pagers_threads_wait_for_no_page_and_no_lock_of_libcs);
fn the_pagers_threads_wait_for_no_page_and_no_lock_of_libcs(mode: Mode) {
    passes_every_case(&compiled("entangled"), "./entangled", mode, &[], &[]);
}

test_in!(every mode: io_calls_take_buffers_larger_than_the_cap);
fn io_calls_take_buffers_larger_than_the_cap(mode: Mode) {
    passes_every_case(&compiled("io"), "./io", mode, &[], &[]);
}

test_in!(direct_reads_are_whole_where_pages_cannot_be_moved: gate);
fn direct_reads_are_whole_where_pages_cannot_be_moved(mode: Mode) {
    let shop = compiled("io");
    let flags = ["--disable", "move"];
    let ended =
        Running::start(&mut shop.pagecap(mode, MIB, &flags, &["./io", "direct_reads"])).wait();
    assert!(ended.status.success(), "{mode:?}: {ended:?}");
}

test_in!(a_core_dump_leaves_out_what_is_only_reserved: gate container);
fn a_core_dump_leaves_out_what_is_only_reserved(mode: Mode) {
    let ended = compiled("footprint").capped(mode, CAP, &["./footprint", "dump_little"]);
    assert!(ended.status.success(), "{ended:?}");
}

test_in!(calloc_touches_nothing_and_free_reads_nothing_back: gate container);
fn calloc_touches_nothing_and_free_reads_nothing_back(mode: Mode) {
    let shop = compiled("footprint");
    let ended = shop.capped(mode, CAP, &["./footprint", "calloc_untouched"]);
    assert!(ended.status.success(), "{mode:?}: {ended:?}");
    assert_eq!(shop.stat("evictions"), 0, "{mode:?}");
    assert!(shop.stat("faults") < 256 && ended.peak_bytes < OVERHEAD, "{mode:?}: {ended:?}");

    let ended = shop.capped(mode, CAP, &["./footprint", "fill_and_free"]);
    assert!(ended.status.success() && shop.stat("writebacks") > 0, "{mode:?}: {ended:?}");
    // The allocator's own records may have been stored meanwhile.
    assert!(shop.stat("major_faults") < 32, "{mode:?}: {ended:?}");
}

fn stays_under_the_cap(shop: &Workshop, mode: Mode, words: &[&str]) {
    let ended = shop.capped(mode, CAP, words);
    let context = format!("{words:?}, {mode:?}: {ended:?}");
    assert!(ended.status.success() && shop.stat("evictions") > 0, "{context}");
    assert!(shop.stat("peak_resident_bytes") <= CAP, "{context}");
    assert!(ended.peak_bytes < CAP + OVERHEAD, "{context}");
}

test_in!(large_blocks_stay_under_the_cap_across_fork: gate container);
fn large_blocks_stay_under_the_cap_across_fork(mode: Mode) {
    let shop = compiled("footprint");
    stays_under_the_cap(&shop, mode, &["./footprint", "one_block"]);
    stays_under_the_cap(&shop, mode, &["./footprint", "forked_child"]);
}

test_in!(pages_that_were_shared_before_any_had_to_leave_count_once: gate container);
fn pages_that_were_shared_before_any_had_to_leave_count_once(mode: Mode) {
    let (shop, cap) = (compiled("footprint"), 6 * CAP);
    let ended = shop.capped(mode, cap, &["./footprint", "fork_three_times"]);
    assert!(ended.status.success() && shop.stat("evictions") > 0, "{mode:?}: {ended:?}");
    // Each of the four has two thirds of the cap at first.
    assert!(shop.stat("peak_resident_bytes") < cap + cap / 3, "{mode:?}");
}

test_in!(small_objects_and_mappings_are_capped: gate container);
fn small_objects_and_mappings_are_capped(mode: Mode) {
    let shop = compiled("footprint");
    for case in ["small_objects", "one_mapping"] {
        stays_under_the_cap(&shop, mode, &["./footprint", case]);
        assert!(shop.stat("outside_bytes") < OVERHEAD, "{case}");
    }
}

test_in!(every mode: children_are_capped_however_they_are_started);
fn children_are_capped_however_they_are_started(mode: Mode) {
    let shop = compiled("footprint");
    shop.prepare("printf '#!/bin/sh\\n./footprint \"$1\" || exit\\n' >script && chmod +x script");
    stays_under_the_cap(&shop, mode, &["./script", "one_block"]);
    stays_under_the_cap(&shop, mode, &["env", "-i", "./footprint", "one_block"]);
}

test_in!(a_process_tree_shares_one_cap: gate container);
fn a_process_tree_shares_one_cap(mode: Mode) {
    let shop = compiled("footprint");
    let cap = 32 * MIB;
    let three = "printf 'one_block\\n%.0s' 1 2 3 | xargs -n1 -P3 ./footprint";
    let ended = shop.capped(mode, cap, &["sh", "-c", three]);
    assert!(ended.status.success() && shop.stat("evictions") > 0, "{ended:?}");
    assert!(ended.peak_bytes < cap + 2 * OVERHEAD, "{ended:?}");
}

#[test]
fn arguments_streams_and_the_exit_status_pass_through() {
    let shop = Workshop::new();
    let script = r#"cat; printf '[%s]' "$@" "$GREETING"; echo complaint >&2; exit 42"#;
    let words = ["sh", "-c", script, "sh", "--cap", "two words", ""];
    let mut command = shop.pagecap(Mode::Gate, MIB, &[], &words);
    let mut running = Running::start(command.env("GREETING", "hello"));
    running.child.stdin.as_mut().unwrap().write_all(b"input\n").unwrap();
    let ended = running.wait();
    assert_eq!(ended.status.code(), Some(42), "{ended:?}");
    assert_eq!(ended.stdout, "input\n[--cap][two words][][hello]");
    assert!(ended.stderr.contains("complaint\n"), "{ended:?}");
}

#[test]
fn signals_reach_the_program() {
    let shop = Workshop::new();
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1] {
        let number = signal as i32;
        let script = format!("trap 'exit 7' {number}; : >{signal}; while :; do sleep 0.05; done");
        // A shell cannot trap a signal that was ignored when it started, as under nohup.
        let mut command = shop.command(&["env", "--default-signal", PAGECAP, "run", "--cap", "4M"]);
        let running = Running::start(command.args(["--", "sh", "-c", &script]));
        common::eventually(|| shop.path(signal.as_str()).exists().then_some(()));
        kill(running.pid(), signal).unwrap();
        let ended = running.wait();
        assert_eq!(ended.status.code(), Some(7), "{signal}: {ended:?}");
    }
}

/// Has a shell send signals, with the run's process as `$0`. Returns what `signals.c` counted.
fn signals_counted(shop: &Workshop, words: &[&str], script: &str) -> String {
    let _ = fs::remove_file(shop.path("ready"));
    let running = Running::start(&mut shop.pagecap(Mode::Gate, CAP, &[], words));
    common::eventually(|| shop.path("ready").exists().then_some(()));
    // Two of a kind that are pending together count as one, so each must have arrived before the next.
    let send = "send() { sleep 0.3; kill \"$@\"; sent=$((sent + 1)); \
                until (($(wc -c <ready) >= sent)); do sleep 0.01; done; }";
    let script = format!("{send}; {script}; sleep 0.5");
    assert!(shop.plain(&["bash", "-ec", &script, &running.pid().to_string()]).status.success());
    running.wait().stdout
}

#[test]
fn a_signal_arrives_once_however_it_is_sent() {
    let shop = compiled("signals");
    let counted = |script| signals_counted(&shop, &["./signals"], script);
    assert_eq!(counted("send -TERM -- -$0; send -RTMIN -- -$0"), "1 1\n");
    assert_eq!(
        counted("send -TERM -- -$0; send -TERM $0; send -TERM -- -$0; send -RTMIN $0"),
        "3 1\n"
    );
    // As a service manager does, and as `killall` and `pidof` do.
    assert_eq!(counted("send -RTMIN $0 $(cat /proc/$0/task/$0/children)"), "0 1\n");
    let by_name = "for id in $(cat /proc/$0/task/$0/children) $0; do \
                   if [ /proc/$id/exe -ef /proc/$0/exe ]; then all+=($id); fi; done; send -TERM ${all[@]}";
    assert_eq!(counted(by_name), "1 0\n");
    assert_eq!(signals_counted(&shop, &["./signals", "leave"], "send -TERM -- -$0"), "1 0\n");
}

test_in!(a_killed_program_is_still_reported_and_its_signal_passed_on: gate container);
fn a_killed_program_is_still_reported_and_its_signal_passed_on(mode: Mode) {
    let shop = compiled("footprint");
    for (case, signal) in [("fill_and_be_killed", libc::SIGKILL), ("fill_and_crash", libc::SIGSEGV)]
    {
        let ended = shop.capped(mode, CAP, &["./footprint", case]);
        assert_eq!(ended.status.signal(), Some(signal), "{ended:?}");
        assert!(ended.stderr.contains("faults") && shop.stat("evictions") > 0, "{ended:?}");
    }
}

#[test]
fn quiet_drops_the_summary_but_not_the_statistics() {
    let shop = compiled("footprint");
    let mode = Mode::Gate;
    let words = ["./footprint", "fill_and_check"];
    let ended = Running::start(&mut shop.pagecap(mode, CAP, &["--quiet"], &words)).wait();
    assert!(ended.status.success() && ended.stdout.is_empty(), "{ended:?}");
    assert!(ended.stderr.is_empty(), "{ended:?}");
    assert_eq!(shop.stat("cap_bytes"), CAP);
    for name in ["peak_resident_bytes", "major_faults", "evictions", "writebacks", "stall_ns"] {
        assert!(shop.stat(name) > 0, "{name}");
    }
    assert!(shop.stat("faults") >= shop.stat("major_faults"));
    assert!(shop.stat("tracking_traps") < 1 << 20 && shop.stat("outside_bytes") < OVERHEAD);
}

fn is_refused(shop: &Workshop, program: &str, status: i32, reason: &str) {
    let ended = shop.capped(Mode::Gate, CAP, &[program]);
    assert_eq!(ended.status.code(), Some(status), "{program}: {ended:?}");
    assert!(ended.stdout.is_empty() && ended.stderr.contains(reason), "{program}: {ended:?}");
}

#[test]
fn a_setuid_program_is_refused() {
    common::is_root("only root can give a file to another user");
    let shop = Workshop::new();
    // Root hands the file to another user, since setuid to oneself changes nothing.
    shop.prepare("cp /bin/echo a && { [ $(id -u) != 0 ] || chown nobody a; } && chmod u+s a");
    is_refused(&shop, "./a", 126, "setuid");
}

#[test]
fn looking_at_a_programs_symbols_leaves_nothing_in_the_supervisor() {
    let shop = Workshop::new();
    let main = r#"#include <stdio.h>
        #include <unistd.h>
        int main(void) {
            char path[32];
            sprintf(path, "/proc/%d/status", getppid());
            return execlp("awk", "awk", "/RssAnon/ { print $2 }", path, NULL);
        }"#;
    fs::write(shop.path("main.c"), main).unwrap();
    shop.prepare(
        "seq -f %0200g 50000 | sed 's/.*/.globl s&; s&: ret/' >many.s; cc -rdynamic main.c many.s -o a",
    );
    let ended = shop.capped(Mode::Gate, CAP, &["./a"]);
    let kib: u64 = ended.stdout.trim().parse().unwrap();
    assert!(kib << 10 < 6 * MIB, "{ended:?}");
}

#[test]
fn a_32_bit_program_is_refused() {
    let shop = Workshop::new();
    let mut header = [0; 128];
    header[..7].copy_from_slice(b"\x7fELF\x01\x01\x01");
    // An executable, for the i386, of version 1.
    (header[16], header[18], header[20]) = (2, 3, 1);
    fs::write(shop.path("header"), header).unwrap();
    shop.prepare("install header a");
    is_refused(&shop, "./a", 126, "32-bit");
}

#[test]
fn a_program_with_a_sanitizer_is_refused() {
    let shop = Workshop::new();
    for how in ["", "-static-libtsan"] {
        if !shop
            .plain(&["sh", "-c", &format!("cc -fsanitize=thread {how} words.c -o a")])
            .status
            .success()
        {
            return untested("there is no ThreadSanitizer here");
        }
        is_refused(&shop, "./a", 126, "sanitizer");
    }
}

#[test]
fn programs_that_cannot_start_get_the_statuses_of_env() {
    let shop = Workshop::new();
    is_refused(&shop, "no-such-program", 127, "no-such-program");
    is_refused(&shop, "./check.h", 126, "check.h");
}

#[test]
fn its_own_failure_is_125_and_the_program_never_starts() {
    let shop = Workshop::new();
    for flag in ["--swap-dir", "--stats"] {
        let words = [PAGECAP, "run", "--cap", "4M", flag, "absent/x", "--", "echo", "ran"];
        let ended = shop.plain(&words);
        assert_eq!(ended.status.code(), Some(125), "{flag}: {ended:?}");
        assert!(ended.stdout.is_empty() && ended.stderr.contains("absent/x"), "{ended:?}");
    }
}

test_in!(every mode: programs_start_under_tight_limits);
fn programs_start_under_tight_limits(mode: Mode) {
    let shop = Workshop::new();
    for limit in ["-f 0", "-v 1000000", "-n 20", "-s 256"] {
        let script = format!("(ulimit {limit}; seq 3 | sort -r) | cat");
        let ended = shop.capped(mode, CAP, &["sh", "-c", &script]);
        assert_eq!(ended.stdout, "3\n2\n1\n", "ulimit {limit}, {mode:?}: {ended:?}");
    }
}

#[test]
fn a_run_that_is_mostly_stalled_for_ten_seconds_is_told_once_which_cap_to_try() {
    if !common::installed("perl") {
        return;
    }
    let (shop, mode) = (Workshop::new(), Mode::Gate);
    let notices = |seconds: u32| {
        let program = format!("$s='xyz';$s x=8e6;vec($s,rand(24e6),8)++ while time<$^T+{seconds}");
        let mut command =
            shop.pagecap(mode, 4 * MIB, &["--compress", "off"], &["perl", "-e", &program]);
        let ended = Running::start(&mut command).wait();
        assert!(ended.status.success(), "{ended:?}");
        let lines = ended.stderr.lines().filter(|line| line.contains("thrashing"));
        lines.map(String::from).collect::<Vec<String>>()
    };
    assert_eq!(notices(4), [""; 0]);
    let [notice] = &notices(13)[..] else { panic!("it is not told exactly once") };
    let cap =
        notice.split("a cap of ").nth(1).and_then(|rest| rest.split('M').next()?.parse().ok());
    assert!(notice.contains("working set") && (16..=48).contains(&cap.unwrap_or(0)), "{notice}");
}
