//! A child that cannot be capped runs as it would have, and is named once. No other is named.

use crate::common::{has_userfaultfd, installed, untested};
use crate::running::{MIB, Mode, Running, Workshop};

const CAP: u64 = 4 * MIB;

fn workshop() -> Workshop {
    let shop = Workshop::new();
    shop.prepare("cc -O2 -fno-builtin -pthread uncappable.c -o uncappable && cc words.c -o words");
    shop
}

/// Runs a command plainly and under a cap. `named` are the programs that it leaves uncapped.
fn runs_alike(mode: Mode, shop: &Workshop, words: &[&str], named: &[&str]) {
    let plain = shop.plain(words);
    let ended = Running::start(&mut shop.pagecap(mode, CAP, &["--quiet"], words)).wait();
    assert!(plain.status.success(), "{words:?}: {plain:?}");
    assert!(ended.status.success() && ended.stdout == plain.stdout, "{words:?}: {ended:?}");
    let said: Vec<&str> =
        ended.stderr.lines().map(|line| line.split('"').nth(1).unwrap_or(line)).collect();
    assert_eq!(said, named, "{words:?}: {ended:?}");
    assert_eq!(shop.stats()["uncapped"], serde_json::json!(named), "{words:?}");
}

test_in!(every mode: a_child_that_can_be_capped_is_not_named);
fn a_child_that_can_be_capped_is_not_named(mode: Mode) {
    runs_alike(mode, &workshop(), &["./uncappable", "exec", "./words"], &[]);
}

test_in!(every mode: a_child_with_a_sanitizer_runs);
fn a_child_with_a_sanitizer_runs(mode: Mode) {
    let shop = workshop();
    let tried = shop.plain(&["sh", "-c", "cc -fsanitize=address words.c -o checked && ./checked"]);
    if !tried.status.success() {
        return untested("AddressSanitizer does not work here");
    }
    runs_alike(mode, &shop, &["./uncappable", "exec", "./checked"], &["checked"]);
    // AddressSanitizer's runtime must come first, and then works behind the gate. ThreadSanitizer's does not.
    for (library, named) in [("libasan.so", &[][..]), ("libtsan.so", &["words"])] {
        let script = format!("LD_PRELOAD=$(cc -print-file-name={library}) ./words");
        runs_alike(mode, &shop, &["sh", "-c", &script], named);
    }
}

const WITHOUT_USERFAULTFD: [&str; 3] =
    ["sh", "-c", "./uncappable exec-without-userfaultfd ./words"];

test_in!(a_child_can_do_without_userfaultfd: gate);
fn a_child_can_do_without_userfaultfd(mode: Mode) {
    let shop = workshop();
    runs_alike(mode, &shop, &WITHOUT_USERFAULTFD, &[]);
    shop.prepare("cc -O2 own_malloc.c -o large");
    runs_alike(mode, &shop, &["sh", "-c", "./uncappable exec-without-userfaultfd ./large"], &[]);
    assert!(shop.stat("evictions") > 0);
}

test_in!(a_forked_child_without_a_pager_has_its_whole_heap: gate);
fn a_forked_child_without_a_pager_has_its_whole_heap(mode: Mode) {
    if !has_userfaultfd() {
        return;
    }
    let shop = workshop();
    runs_alike(mode, &shop, &["./uncappable", "fork-without-userfaultfd"], &["uncappable"]);
}

test_in!(a_program_that_is_slow_to_load_is_not_named: gate container);
fn a_program_that_is_slow_to_load_is_not_named(mode: Mode) {
    let shop = workshop();
    shop.prepare(
        "echo 'int usleep(unsigned); __attribute__((constructor)) void f(void) { usleep(700000); }' \
         | cc -shared -fPIC -xc - -o libslow.so && cc words.c -Wl,--no-as-needed ./libslow.so -o slow",
    );
    runs_alike(mode, &shop, &["./slow", "ran"], &[]);
}

test_in!(every mode: a_filter_that_would_kill_the_pager_ends_the_cap_and_not_the_program);
fn a_filter_that_would_kill_the_pager_ends_the_cap_and_not_the_program(mode: Mode) {
    let shop = workshop();
    runs_alike(mode, &shop, &["./uncappable", "fork-under-a-deadly-filter"], &["uncappable"]);
    let words = ["./uncappable", "exec-under-a-deadly-filter", "./words"];
    let ended = shop.capped(mode, CAP, &words);
    assert!(ended.status.success() && ended.stdout == shop.plain(&words).stdout, "{ended:?}");
    assert!(ended.stderr.contains("\"words\" is outside the cap"), "{ended:?}");
}

test_in!(every mode: a_debugger_sees_none_of_the_gates_signals);
fn a_debugger_sees_none_of_the_gates_signals(mode: Mode) {
    runs_alike(mode, &workshop(), &["./uncappable", "debug", "./words"], &["words"]);
}

test_in!(every mode: a_child_under_valgrind_runs);
fn a_child_under_valgrind_runs(mode: Mode) {
    if installed("valgrind") {
        let ended =
            workshop().capped(mode, CAP, &["valgrind", "-q", "--tool=none", "./words", "a"]);
        assert!(ended.status.success() && ended.stderr.contains("is outside the cap"), "{ended:?}");
    }
}
