//! The gate: every system call is seen, so the whole cap holds for every user.

use std::io::{Read, Seek, Write};

use pagecap::{Pager, Serve, Tracking};

use crate::common::child::in_child;
use crate::common::{self, installed, noise, untested};
use crate::running::cases::{CAP, EVICT, OVERHEAD, compiled, passes_every_case};
use crate::running::{MIB, Mode, Running, Workshop};

test_in!(every mode: each_call_is_given_all_that_its_row_must_name);
fn each_call_is_given_all_that_its_row_must_name(mode: Mode) {
    passes_every_case(&compiled("calls"), "./calls", mode, &[], &[EVICT]);
}

test_in!(every mode: real_programs_run_with_every_page_taken_away_before_each_call);
fn real_programs_run_with_every_page_taken_away_before_each_call(mode: Mode) {
    if !(installed("python3") && installed("sqlite3")) {
        return;
    }
    let shop = Workshop::new();
    let python = "import asyncio, os, socket, subprocess, tempfile\n\
                  async def main(): print(await asyncio.to_thread(subprocess.check_output, ['echo', 'hi']))\n\
                  asyncio.run(main())\n\
                  with tempfile.TemporaryDirectory() as d: os.symlink('x', d + '/y'); print(os.listdir(d))";
    let shell = "sh table.sh 300; tar cf - *.c | gzip | gunzip | tar tvf - | sort | awk '{ n += $3 } END { print n }'";
    for words in [&["python3", "-Sc", python], &["bash", "-ec", shell]] {
        let ended = Running::start(shop.pagecap(mode, 64 * MIB, &[], words).envs([EVICT])).wait();
        assert!(ended.status.success() && ended.stdout == shop.plain(words).stdout, "{ended:?}");
        assert!(shop.stat("tracking_traps") > 1000, "{ended:?}");
    }
}

test_in!(every mode: signals_are_as_the_kernel_would_deliver_them);
fn signals_are_as_the_kernel_would_deliver_them(mode: Mode) {
    passes_every_case(&compiled("handlers"), "./handlers", mode, &[], &[]);
}

test_in!(every mode: raw_calls_sleeping_threads_namespaces_and_limits);
fn raw_calls_sleeping_threads_namespaces_and_limits(mode: Mode) {
    passes_every_case(&compiled("boundary"), "./boundary", mode, &[], &[]);
}

test_in!(the_pagers_thread_gives_root_up_with_the_program: gate container);
fn the_pagers_thread_gives_root_up_with_the_program(mode: Mode) {
    if !common::is_root("only root can change its user or its groups") {
        return;
    }
    for (program, case) in [
        ("boundary", "no_thread_keeps_a_user_that_was_given_up"),
        ("entangled", "the_list_for_setgroups_is_stored"),
    ] {
        let shop = compiled(program);
        let ended = shop.capped(mode, CAP, &[&format!("./{program}"), case]);
        assert!(ended.status.success() && shop.stat("evictions") > 0, "{case}: {ended:?}");
    }
}

fn passes_under_the_mprotect_tracker(program: &str) {
    let (shop, flags) = (compiled(program), ["--tracking", "mprotect"]);
    passes_every_case(&shop, &format!("./{program}"), Mode::Gate, &flags, &[]);
}

#[test]
fn a_programs_signals_are_its_own_under_the_mprotect_tracker() {
    passes_under_the_mprotect_tracker("handlers");
}

#[test]
fn mappings_keep_their_meaning_under_the_mprotect_tracker() {
    passes_under_the_mprotect_tracker("mmap");
}

#[test]
fn io_is_whole_under_the_mprotect_tracker() {
    passes_under_the_mprotect_tracker("io");
}

#[test]
fn calls_of_every_kind_work_under_the_mprotect_tracker() {
    passes_under_the_mprotect_tracker("boundary");
}

#[test]
fn faults_can_be_served_by_the_pagers_thread() {
    // Root's thread serves the kernel's faults too.
    common::has_kernel_faults();
    passes_every_case(&compiled("process"), "./process", Mode::Gate, &["--serve", "thread"], &[]);
}

#[test]
fn io_uring_is_there_for_a_user_who_may_serve_the_kernels_faults() {
    let (shop, words) =
        (compiled("boundary"), ["./boundary", "io_uring_works_on_evicted_pages_or_is_missing"]);
    if !shop.plain(&words).stdout.is_empty() {
        return untested("there is no io_uring here");
    }
    let ended = shop.capped(Mode::Gate, CAP, &words);
    assert!(
        ended.status.success() && ended.stdout.is_empty() == common::has_kernel_faults(),
        "{ended:?}"
    );
}

test_in!(a_malloc_of_the_programs_own_and_its_static_data_are_capped: gate container);
fn a_malloc_of_the_programs_own_and_its_static_data_are_capped(mode: Mode) {
    let ended = compiled("own_malloc").capped(mode, CAP, &["./own_malloc"]);
    assert!(ended.stdout == "ran\n" && ended.peak_bytes < CAP + OVERHEAD, "{ended:?}");
}

test_in!(other_libraries_may_stand_in_for_libc: gate container);
fn other_libraries_may_stand_in_for_libc(mode: Mode) {
    let shop = Workshop::new();
    shop.prepare("cc -O2 -shared -fPIC standin.c -o clock.so && cp clock.so deep.so && cc -O2 -DMAIN standin.c -o a -ldl");
    let ended = shop.capped(mode, CAP, &["sh", "-c", "LD_PRELOAD=./clock.so ./a"]);
    assert!(
        ended.stdout == "42\n" && shop.stat("stall_ns") > 0 && shop.stat("evictions") > 0,
        "{ended:?}"
    );
}

test_in!(programs_that_must_be_alone_in_their_process_run: gate container);
fn programs_that_must_be_alone_in_their_process_run(mode: Mode) {
    common::is_root("only root can change its user");
    let shop = Workshop::new();
    for words in [
        &["unshare", "-Ur", "id", "-u"][..],
        &["setpriv", "--reuid=65534", "--keep-groups", "id", "-u"],
    ] {
        let plain = shop.plain(words);
        if !plain.status.success() {
            untested(&format!("{words:?} fails here"));
            continue;
        }
        assert_eq!(shop.capped(mode, CAP, words).stdout, plain.stdout);
    }
}

test_in!(a_program_that_fits_is_counted_though_it_has_no_pager: gate container);
fn a_program_that_fits_is_counted_though_it_has_no_pager(mode: Mode) {
    let shop = compiled("footprint");
    let ended = shop.capped(mode, 64 * MIB, &["./footprint", "fill_and_check"]);
    assert!(ended.status.success() && shop.stat("processes") == 1, "{ended:?}");
    for name in ["touched_bytes", "peak_resident_bytes"] {
        assert!((16 * MIB..17 * MIB).contains(&shop.stat(name)), "{name}: {ended:?}");
    }
    assert!(shop.stat("faults") >= 4096 && shop.stat("stall_ns") == 0, "{ended:?}");
}

fn regions_can_be_given_to_any_call(serve: Serve, tracking: Tracking) {
    let (status, stderr) = in_child(|| {
        // The harness and the deadline have threads already.
        let builder = Pager::builder().cap(CAP as usize).serve(serve).tracking(tracking);
        let pager = builder.gate(true).build().unwrap();
        let (mut from, mut to) = (pager.region(16 << 20).unwrap(), pager.region(16 << 20).unwrap());
        from.copy_from_slice(&noise(1, 16 << 20));
        let mut file = tempfile::tempfile_in("/var/tmp").unwrap();
        assert_eq!(file.write(&from).unwrap(), from.len());
        file.rewind().unwrap();
        assert_eq!(file.read(&mut to).unwrap(), to.len());
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        from.fill(0);
        std::thread::scope(|scope| {
            scope.spawn(|| writer.write_all(&to).unwrap());
            reader.read_exact(&mut from).unwrap();
        });
        assert!(from[..] == noise(1, 16 << 20) && pager.stats().peak_resident_bytes <= CAP);
        assert!(std::process::Command::new("true").status().unwrap().success());
    });
    assert!(status.success(), "{status}\n{stderr}");
}

#[test]
fn regions_that_the_thread_serves_can_be_given_to_any_call() {
    common::has_kernel_faults();
    regions_can_be_given_to_any_call(Serve::Thread, Tracking::Uffd);
}

#[test]
fn regions_that_are_served_inline_and_protected_can_too() {
    regions_can_be_given_to_any_call(Serve::Inline, Tracking::Mprotect);
}

#[test]
fn asking_for_the_gate_after_another_pager_is_an_error_and_changes_nothing() {
    let (status, stderr) = in_child(|| {
        let first = Pager::builder().cap(CAP as usize).build().unwrap();
        let error = Pager::builder().cap(CAP as usize).gate(true).build().unwrap_err();
        assert!(error.to_string().contains("before"), "{error}");
        assert!(first.region(16 << 20).unwrap().iter().all(|byte| *byte == 0));
    });
    assert!(status.success(), "{status}\n{stderr}");
}
