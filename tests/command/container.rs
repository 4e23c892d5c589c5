//! As in a container: no userfaultfd, no io_uring, few folders, and `run` as the first process.

use std::process::Command;

use serde_json::Value;

use crate::common::{linux, needs_root, untested, without};
use crate::running::cases::{CAP, FEW_MAPPINGS, OVERHEAD, compiled, passes_every_case};
use crate::running::{Ended, MIB, Mode, PAGECAP, Running, Workshop};

/// A shell script, in which `pagecap` is the command. `wrapper` comes before the shell.
fn script(shop: &Workshop, wrapper: &[&str], text: &str) -> Command {
    let text = format!("pagecap() {{ ./confine {PAGECAP} \"$@\"; }}; {text}");
    shop.command(&[wrapper, &["sh", "-ec", &text]].concat())
}

fn confined(shop: &Workshop, wrapper: &[&str], text: &str) -> Ended {
    Running::start(&mut script(shop, wrapper, text)).wait()
}

fn with_footprint() -> Workshop {
    let shop = compiled("confine");
    shop.prepare("cc -O2 -pthread footprint.c -o footprint");
    shop
}

/// The words that put a command in namespaces of its own, if this user may.
pub fn unshared<'a>(shop: &Workshop, more: &[&'a str]) -> Option<Vec<&'a str>> {
    let user: &[&str] = if nix::unistd::geteuid().is_root() { &[] } else { &["-Ur"] };
    let words = [&["unshare"], user, more].concat();
    let works = shop.plain(&[&words[..], &["true"]].concat()).status.success();
    works.then_some(words).or_else(|| {
        needs_root("this user cannot make namespaces");
        None
    })
}

fn finding(doctor: &str, check: &str) -> String {
    let findings: Vec<Value> = serde_json::from_str(doctor).unwrap();
    let found = findings.iter().find(|finding| finding["check"] == check).unwrap();
    format!("{} {}", found["status"].as_str().unwrap(), found["detail"].as_str().unwrap())
}

#[test]
fn under_the_profile_a_run_finds_its_way_by_itself_and_says_nothing() {
    let shop = with_footprint();
    let ended = confined(
        &shop,
        &[],
        "pagecap run -q --cap 4M --stats stats.json ./footprint fill_and_check",
    );
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
    assert!(ended.peak_bytes < CAP + OVERHEAD && shop.stat("major_faults") > 0, "{ended:?}");
    assert_eq!(shop.stats()["userfaultfd"], false);

    let ended =
        confined(&shop, &[], "pagecap bench random --size 8M --threads 3 --disable kernel-faults");
    assert!(ended.status.success(), "{ended:?}");
    let doctor = confined(&shop, &[], "pagecap doctor --json").stdout;
    assert_eq!(finding(&doctor, "mode"), "ok mprotect");
    assert!(finding(&doctor, "filling pages").starts_with("ok through"), "{doctor}");
    assert!(finding(&doctor, "paging").starts_with("ok"), "{doctor}");
    assert!(finding(&doctor, "swap folder").starts_with("ok /var/tmp"), "{doctor}");
}

#[test]
fn doctor_names_what_stands_in_for_proc_mem_and_guards() {
    let doctor =
        confined(&compiled("confine"), &[], "pagecap doctor --json --disable proc-mem,guards")
            .stdout;
    assert_eq!(finding(&doctor, "filling pages"), "ok through mremap");
    assert!(finding(&doctor, "guard regions").starts_with("limited"), "{doctor}");
    assert!(finding(&doctor, "paging").starts_with("ok"), "{doctor}");
}

#[test]
fn mappings_keep_their_meaning_without_proc_mem_and_with_guards() {
    let flags = ["--disable", "proc-mem"];
    passes_every_case(&compiled("mmap"), "./mmap", Mode::Container, &flags, &[FEW_MAPPINGS]);
}

#[test]
fn scattered_pages_that_fit_the_cap_cease_to_trap() {
    if !linux([6, 13]) || without("").contains("guards") {
        return untested("guard regions, which this kernel does not have");
    }
    let (shop, flags) = (compiled("sparse"), ["--readahead", "off"]);
    let ended =
        Running::start(&mut shop.pagecap(Mode::Container, 400 * MIB, &flags, &["./sparse"])).wait();
    assert!(ended.status.success(), "{ended:?}");
    // With a mapping for each run of pages, most of its 700,000 touches would.
    assert!(shop.stat("tracking_traps") < 200_000, "{}", shop.stats());
}

#[test]
fn a_process_that_lends_its_pages_to_a_driver_is_not_paged_and_is_named() {
    let shop = compiled("confine");
    let program = "$x = 'a' x 9e6; open F, '/dev/null'; ioctl F, 0x1b01, 0; print $x =~ tr/a//";
    let ended = Running::start(
        script(&shop, &[], "pagecap run -q --cap 4M perl -e \"$P\"").env("P", program),
    )
    .wait();
    assert!(ended.stdout == "9000000" && ended.stderr.contains("driver"), "{ended:?}");
}

#[test]
fn the_cap_is_the_limit_or_a_share_of_it_and_with_neither_the_error_says_what_to_give() {
    let shop = compiled("confine");
    let Some(wrapper) = unshared(&shop, &["-m"]) else { return };
    // An empty tree stands in for every hierarchy, and then gets a limit.
    let trees = "$(awk '$3 == \"cgroup2\" || $4 ~ /memory/ { print $2 }' /proc/mounts)";
    let hide = format!("for tree in {trees}; do mount -t tmpfs none $tree; done;");
    let limit = format!(
        "for tree in {trees}; do for file in max limit_in_bytes; do echo {} >$tree/memory.$file; done; done;",
        64 * MIB
    );
    let ended = confined(&shop, &wrapper, &format!("{hide} pagecap run true"));
    assert!(ended.status.code() == Some(2) && ended.stderr.contains("--cap 75%"), "{ended:?}");
    assert!(ended.stderr.contains("--limit"), "{ended:?}");
    let ram = nix::sys::sysinfo::sysinfo().unwrap().ram_total();
    for (setup, flag, cap) in
        [("", "--cap 50%", ram / 2), (&limit, "--cap 75%", 48 * MIB), (&limit, "", 64 * MIB)]
    {
        let ended = confined(
            &shop,
            &wrapper,
            &format!("{hide} {setup} pagecap run {flag} --stats stats.json true"),
        );
        assert!(ended.status.success(), "{ended:?}");
        assert_eq!(shop.stat("cap_bytes"), cap);
    }
    let doctor = confined(&shop, &wrapper, &format!("{hide} {limit} pagecap doctor --json")).stdout;
    assert!(finding(&doctor, "memory limit").starts_with("ok 64 MiB"), "{doctor}");
}

#[test]
fn swap_goes_to_a_disk_and_with_none_pages_are_only_compressed() {
    let shop = with_footprint();
    let Some(wrapper) = unshared(&shop, &["-m"]) else { return };
    // The current folder stays reachable under what is mounted over it.
    let in_ram = format!(
        "cp {PAGECAP} own; pagecap() {{ ./confine ./own \"$@\"; }}; export HOME=/ TMPDIR=/dev/shm; \
         mkdir -p disk; mount --bind disk /mnt; mount -t tmpfs none /tmp; mount -t tmpfs none /var/tmp;"
    );
    let on_disk = format!(
        "{in_ram} export HOME=/mnt; pagecap doctor --json; pagecap run -q --cap 4M ./footprint fill_and_check"
    );
    let ended = confined(&shop, &wrapper, &on_disk);
    assert!(
        ended.status.success() && finding(&ended.stdout, "swap folder").starts_with("ok /mnt"),
        "{ended:?}"
    );

    let text = "perl -e '@a = map { \"line $_ \" x 99 } 1..20000; $n += length for @a; print $n'";
    let no_disk = format!(
        "{in_ram} cp own confine /tmp; cd /tmp; HOME=/tmp; {text}; echo; pagecap run --cap 12M --stats s {text}; echo; cat s"
    );
    let ended = confined(&shop, &wrapper, &no_disk);
    let [plain, capped, stats] = ended.stdout.splitn(3, '\n').collect::<Vec<_>>()[..] else {
        panic!("{ended:?}")
    };
    assert!(plain == capped && ended.stderr.contains("only compressed"), "{ended:?}");
    let stats: Value = serde_json::from_str(stats).unwrap();
    let stat = |name: &str| stats[name].as_u64().unwrap();
    assert!(stat("peak_resident_bytes") <= 12 * MIB && stat("touched_bytes") > 18 * MIB, "{stats}");
    assert_eq!(stat("writebacks"), 0);
}

#[test]
fn swap_works_on_overlayfs() {
    let shop = with_footprint();
    let Some(wrapper) = unshared(&shop, &["-m"]) else { return };
    // The kernel leaves a folder there that no one may enter.
    let mount = "mkdir -p low high work; trap 'umount /mnt; chmod -R u+rwx work' EXIT; \
                 mount -t overlay -o lowerdir=low,upperdir=high,workdir=work none /mnt;";
    if !confined(&shop, &wrapper, mount).status.success() {
        return needs_root("overlayfs cannot be mounted here");
    }
    let run =
        "pagecap run -q --cap 4M --swap-dir /mnt --stats stats.json ./footprint fill_and_check";
    let ended = confined(&shop, &wrapper, &format!("{mount} {run}; ls -A /mnt"));
    assert!(ended.status.success() && ended.stdout.is_empty(), "{ended:?}");
    assert!(shop.stat("pages_read") > 0 && shop.stat("store_errors") == 0, "{ended:?}");
}

#[test]
fn with_no_swap_what_does_not_shrink_goes_over_the_cap_with_a_warning() {
    let ended = confined(
        &with_footprint(),
        &[],
        "pagecap run -q --cap 4M --swap-limit 0 ./footprint fill_and_check",
    );
    assert!(ended.status.success() && ended.stderr.contains("above the cap"), "{ended:?}");
}

#[test]
fn as_the_first_process_it_reaps_orphans_and_passes_signals_on() {
    let shop = compiled("confine");
    let Some(wrapper) = unshared(&shop, &["-pf", "--mount-proc"]) else { return };
    let program = "for i in 1 2 3; do (true & echo $! >>orphans); done; \
                   for id in $(cat orphans); do while test -e /proc/$id; do sleep 0.01; done; done; \
                   trap 'echo $PPID; exit 7' TERM; sh -c 'kill 1; :'; while :; do sleep 0.01; done";
    let words =
        [&wrapper[..], &["./confine", PAGECAP, "run", "-q", "--cap", "8M", "sh", "-c", program]]
            .concat();
    let ended = shop.plain(&words);
    assert_eq!((ended.status.code(), &*ended.stdout), (Some(7), "1\n"), "{ended:?}");
}
