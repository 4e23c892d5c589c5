//! The gate sees the calls of all code, with syscall user dispatch or by rewriting them.

use crate::common::{is_root, untested};
use crate::running::cases::{CAP, compiled, passes_every_case};
use crate::running::{Mode, Running};

test_in!(every mode: code_of_every_origin_is_behind_the_gate);
fn code_of_every_origin_is_behind_the_gate(mode: Mode) {
    let shop = compiled("code");
    shop.prepare("cc -O2 -shared -fPIC code.c -o libcode.so");
    passes_every_case(&shop, "./code", mode, &[], &[]);
}

#[test]
fn where_dispatch_cannot_be_switched_on_doctor_says_so_and_a_run_is_capped() {
    let shop = compiled("uncappable");
    shop.prepare("cc -O2 own_malloc.c -o large");
    let before = ["./uncappable", "run-without-dispatch", crate::running::PAGECAP];
    let doctor = shop.plain(&[&before[..], &["doctor"]].concat());
    assert!(doctor.stdout.contains("by rewriting system calls"), "{doctor:?}");
    let run = ["run", "--cap", "4M", "--stats", "stats.json", "--", "./large"];
    let ended = shop.plain(&[&before[..], &run].concat());
    assert!(ended.stdout == "ran\n" && shop.stat("evictions") > 0, "{ended:?}");
}

#[test]
fn where_code_may_not_be_changed_either_doctor_and_run_both_say_so() {
    let shop = compiled("uncappable");
    let before = ["./uncappable", "run-without-writable-code", crate::running::PAGECAP];
    for words in
        [&["doctor", "--disable=dispatch"][..], &["run", "--disable=dispatch", "--cap=4M", "true"]]
    {
        let ended = shop.plain(&[&before[..], words].concat());
        if ended.status.code() == Some(77) {
            return untested("a process can give up writable code only from Linux 6.3 on");
        }
        assert!((ended.stdout + &ended.stderr).contains("allow writable code"), "{words:?}");
    }
}

#[test]
fn a_setuid_child_keeps_its_user_unless_there_is_generated_code_and_is_named_either_way() {
    if !is_root("only root can give a file to another user") {
        return;
    }
    let shop = compiled("uncappable");
    shop.prepare("chmod 755 . && cp /usr/bin/id . && chown nobody id && chmod u+s id");
    let kept = shop.plain(&["./id", "-u"]).stdout;
    // Without this capability, a filter needs `no_new_privs`.
    let ordinary = ["setpriv", "--bounding-set=-sys_admin", "./uncappable"];
    for (how, disabled, user, reason) in [
        ("become", "", &*kept, "nothing may be preloaded"),
        ("become-after-generating-code", "", "0\n", "--disable seccomp"),
        ("become-after-generating-code", "seccomp", &*kept, "nothing may be preloaded"),
    ] {
        let words = [&ordinary[..], &[how, "./id", "-u"]].concat();
        let mut command = shop.pagecap(Mode::Rewritten, CAP, &["--disable", disabled], &words);
        let ended = Running::start(&mut command).wait();
        assert!(ended.stdout == user && ended.stderr.contains(reason), "{how}: {ended:?}");
    }
}
