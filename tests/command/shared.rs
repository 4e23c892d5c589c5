//! Shared memory: inside a run, with processes outside it, and after it.

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill, killpg};

use crate::common::{self, eventually};
use crate::running::cases::{CAP, OVERHEAD, compiled, passes_every_case};
use crate::running::{Ended, MIB, Mode, Running, Workshop};

/// A memory limit that could not hold `BIG` of `check.h`.
const TIGHT: [&str; 2] = ["--limit", "20M"];

test_in!(every mode: shared_memory_of_every_kind_is_paged_and_keeps_its_meaning);
fn shared_memory_of_every_kind_is_paged_and_keeps_its_meaning(mode: Mode) {
    passes_every_case(&compiled("shared"), "./shared", mode, &[], &[]);
}

#[test]
fn so_does_shared_memory_that_is_larger_than_the_memory_limit() {
    passes_every_case(&compiled("shared"), "./shared", Mode::Container, &TIGHT, &[]);
}

#[test]
fn it_counts_once_against_the_cap_and_stays_in_ram_if_it_fits() {
    let shop = compiled("shared");
    let ended = shop.capped(Mode::Container, 64 * MIB, &["./shared", "crowd", "40"]);
    assert!(ended.status.success() && shop.stat("shared_on_disk_bytes") == 0, "{ended:?}");
    assert!((40 * MIB..48 * MIB).contains(&shop.stat("peak_resident_bytes")), "{ended:?}");
    assert!(shop.stat("outside_bytes") < OVERHEAD, "{ended:?}");

    let ended = shop.capped(Mode::Container, 64 * MIB, &["./shared", "crowd", "400"]);
    assert!(ended.status.success() && ended.stderr.contains("paged to the swap"), "{ended:?}");
    assert!(shop.stat("peak_rss_bytes") < 64 * MIB + 2 * OVERHEAD, "{ended:?}");
}

/// A name in `/dev/shm`, which is removed at the end.
struct Name(String);

impl Name {
    fn new() -> Self {
        Self(format!("/pagecap-test.{:x}", fastrand::u64(..)))
    }

    fn path(&self) -> PathBuf {
        format!("/dev/shm{}", self.0).into()
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path());
    }
}

fn start_inside(shop: &Workshop, flags: &[&str], words: &[&str]) -> Running {
    Running::start(shop.pagecap(Mode::Container, CAP, flags, words).env("MAY_STAY", "1"))
}

fn wait_until_ready(shop: &Workshop) {
    eventually(|| fs::remove_file(shop.path("ready")).ok());
}

fn assert_stayed(shop: &Workshop, ended: &Ended, name: Option<&str>) {
    assert!(ended.status.success(), "{ended:?}");
    assert_eq!(shop.stats()["shared_in_ram"], serde_json::json!(name.as_slice()), "{ended:?}");
    assert_eq!(ended.stderr.contains("stayed in RAM"), name.is_some(), "{ended:?}");
}

#[test]
fn a_process_outside_that_opens_a_name_shares_the_bytes() {
    let shop = compiled("shared");
    for (flags, part, comes_back) in [(&[][..], "open", true), (&TIGHT, "follow", false)] {
        let name = Name::new();
        let script = "./shared create $0 && rm /dev/shm$0";
        let run = start_inside(&shop, flags, &["sh", "-c", script, &name.0]);
        wait_until_ready(&shop);
        let outsider = shop.plain(&["./shared", part, &name.0]);
        assert!(outsider.status.success(), "{outsider:?}");
        assert_stayed(&shop, &run.wait(), name.path().to_str().filter(|_| comes_back));
    }
}

#[test]
fn what_a_process_outside_has_made_stays_in_ram_and_is_named() {
    let (shop, name) = (compiled("shared"), Name::new());
    let outsider = Running::start(&mut shop.command(&["./shared", "create", &name.0]));
    wait_until_ready(&shop);
    let ended = start_inside(&shop, &[], &["./shared", "open", &name.0]).wait();
    assert_stayed(&shop, &ended, name.path().to_str());
    assert!(outsider.wait().status.success());
}

#[test]
fn a_memfd_that_is_sent_outside_stays_in_ram_only_if_it_must() {
    for (kind, name) in
        [("plain", None), ("sealed", Some("memfd:sent")), ("early", Some("memfd:sent"))]
    {
        let shop = compiled("shared");
        let outsider = Running::start(&mut shop.command(&["./shared", "receive", kind]));
        let ended = start_inside(&shop, &[], &["./shared", "send", kind]).wait();
        assert_stayed(&shop, &ended, name);
        let outsider = outsider.wait();
        assert!(outsider.status.success(), "{kind}: {outsider:?}");
    }
}

#[test]
fn an_output_that_is_in_ram_keeps_its_offset_for_the_shell_outside() {
    let (shop, name) = (Workshop::new(), Name::new());
    let script = "{ echo first; $0 run --cap 4M -- seq 2000000; echo last; } >$1; { echo first; seq 2000000; echo last; } | cmp - $1";
    let ended =
        shop.plain(&["sh", "-ec", script, crate::running::PAGECAP, name.path().to_str().unwrap()]);
    assert!(ended.status.success() && ended.stderr.contains("stayed in RAM"), "{ended:?}");
}

/// The unnamed files that any of this user's processes has open in a folder.
fn open_files_in(folder: &std::path::Path) -> Vec<PathBuf> {
    let listings =
        fs::read_dir("/proc").unwrap().flatten().flat_map(|it| fs::read_dir(it.path().join("fd")));
    let links = listings.flatten().flatten().map(|entry| entry.path());
    links.filter(|link| link.read_link().is_ok_and(|to| to.starts_with(folder))).collect()
}

#[test]
fn a_file_outlives_the_run_however_that_ends_and_nothing_is_left_on_the_disk() {
    use std::os::unix::fs::MetadataExt;
    let (shop, bytes) = (Workshop::new(), common::noise(1, 16 * MIB as usize));
    fs::write(shop.path("input"), &bytes).unwrap();
    fs::create_dir(shop.path("swap")).unwrap();
    for (is_killed, flags) in [(false, &[][..]), (true, &[]), (false, &TIGHT)] {
        let (name, flags) = (Name::new(), [flags, &["--swap-dir", "swap"]].concat());
        let script = "umask 027; cat input >$0; touch ready; read line || true";
        let run =
            start_inside(&shop, &flags, &["sh", "-ec", script, name.path().to_str().unwrap()]);
        wait_until_ready(&shop);
        let modes: Vec<u32> = open_files_in(&shop.path("swap"))
            .iter()
            .map(|it| it.metadata().unwrap().mode())
            .collect();
        assert!(!modes.is_empty() && modes.iter().all(|mode| mode & 0o066 == 0), "{modes:?}");
        eventually(|| (name.path().metadata().unwrap().len() == 16 * MIB).then_some(()));
        if is_killed {
            kill(run.pid(), Signal::SIGKILL).and(killpg(run.pid(), Signal::SIGKILL)).unwrap();
        }
        let (ended, lingers) = (run.wait(), flags.contains(&"--limit"));
        assert_eq!(ended.stderr.contains("until it is removed"), lingers, "{ended:?}");
        assert!(fs::read(name.path()).unwrap() == bytes);
        if lingers {
            fs::remove_file(name.path()).unwrap();
        } else {
            eventually(|| {
                (name.path().symlink_metadata().unwrap().mode() == 0o100_640).then_some(())
            });
        }
        eventually(|| open_files_in(&shop.path("swap")).is_empty().then_some(()));
        assert_eq!(fs::read_dir(shop.path("swap")).unwrap().count(), 0);
    }
}

#[test]
fn a_segment_outlives_the_run_and_one_with_a_key_stays_in_ram() {
    let shop = compiled("shared");
    for key in [0, fastrand::i32(1..)] {
        let ended =
            start_inside(&shop, &[], &["./shared", "make-segment", &key.to_string()]).wait();
        let taken = shop.plain(&["./shared", "take-segment", &ended.stdout]);
        assert!(taken.status.success(), "{taken:?} after {ended:?}");
        assert_stayed(
            &shop,
            &ended,
            Some(&*format!("System V segment {}", ended.stdout)).filter(|_| key != 0),
        );
    }
}

#[test]
fn a_file_that_the_run_empties_is_its_own_and_an_uncapped_writer_keeps_it_in_ram() {
    let (shop, name) = (Workshop::new(), Name::new());
    let path = name.path().to_str().unwrap().to_owned();
    fs::write(&path, vec![1; 2 * MIB as usize]).unwrap();
    let ended = start_inside(&shop, &[], &["sh", "-c", "seq 2000000 >$0", &path]).wait();
    assert_stayed(&shop, &ended, None);
    assert!(shop.stat("shared_on_disk_bytes") > 2 * CAP, "{ended:?}");

    // It shares the offset, and has closed all that the gate gave it.
    fs::write(shop.path("late.c"), LATE_WRITER).unwrap();
    shop.prepare("cc -w -fsanitize=address late.c -o late && mkfifo go");
    let script =
        "{ ./late & until test -e ready; do :; done; seq 2000000; echo >go; wait; echo last; } >$0
                  { seq 2000000; echo late; echo last; } | cmp - $0";
    let ended = start_inside(&shop, &[], &["sh", "-ec", script, &path]).wait();
    assert_stayed(&shop, &ended, Some(&path));
}

const LATE_WRITER: &str = r#"int main(void) {
    for (int fd = 3; fd < 1024; fd++) close(fd);
    creat("ready", 0600), open("go", 0);
    _exit(write(1, "late\n", 5) != 5);
}"#;
