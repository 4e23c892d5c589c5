//! Real programs print the same under a cap as without. `scripts/acceptance` runs them full size.
#![cfg(feature = "cli")]

mod common;
mod running;

use common::untested;
use running::{Ended, MIB, Mode, Running, Workshop, best_mode};

/// What a program may hold beside its cap.
const OVERHEAD: u64 = 32 * MIB;

/// A workshop, if this machine has what the test needs: each probe is a shell command.
fn with(probes: &[&str]) -> Option<Workshop> {
    let shop = Workshop::new();
    let lacking = probes.iter().find(|probe| !shop.plain(&["sh", "-c", probe]).status.success());
    if let Some(probe) = lacking {
        untested(&format!("`{probe}` fails; .ci/run installs what is missing"));
        return None;
    }
    Some(shop)
}

/// The weakest mode in which a program's memory must be capped.
#[derive(Clone, Copy)]
enum Capped {
    Always,
    /// Always, but the limited mode leaves this many bytes of small objects outside the cap.
    ButFor(u64),
    InFullMode,
}

fn reference(shop: &Workshop, words: &[&str]) -> Ended {
    let plain = shop.plain(words);
    assert!(plain.status.success() && !plain.stdout.is_empty(), "uncapped: {plain:?}");
    plain
}

/// Runs in the best mode this user has; `scripts/test` covers the other as `nobody`.
fn prints_the_same(shop: &Workshop, cap_mib: u64, capped: Capped, script: &str) {
    let (mode, cap, words) =
        (best_mode(), cap_mib * MIB, ["bash", "-eo", "pipefail", "-c", script]);
    let plain = reference(shop, &words);
    let ended = shop.capped(mode, cap, &words);
    assert!(ended.status.success(), "{script}: {}\n{}", ended.status, ended.stderr);
    assert_eq!(ended.stdout, plain.stdout);
    let unpaged = match (mode, capped) {
        (Mode::Limited, Capped::InFullMode) => return,
        (Mode::Limited, Capped::ButFor(bytes)) => bytes,
        _ => 0,
    };
    assert!(shop.stat("evictions") > 0, "{ended:?}");
    assert!(ended.peak_bytes < cap + unpaged + OVERHEAD, "{ended:?}");
}

#[test]
fn sort() {
    let Some(shop) = with(&["python3 -V"]) else { return };
    shop.prepare("python3 lines.py 48 16000 >lines");
    prints_the_same(&shop, 12, Capped::Always, "sort -S 2G --parallel 2 lines | cksum");
}

#[test]
fn xz() {
    let Some(shop) = with(&["xz -V", "python3 -V"]) else { return };
    shop.prepare("python3 revisions.py 3 >text");
    prints_the_same(&shop, 8, Capped::Always, "xz -9 -T1 <text | cksum");
}

#[test]
fn python_with_many_small_objects() {
    let Some(shop) = with(&["python3 -V"]) else { return };
    prints_the_same(&shop, 16, Capped::InFullMode, "python3 objects.py 150000");
}

#[test]
fn python_with_numpy_and_multiprocessing() {
    let Some(shop) = with(&["python3 -c 'import numpy'"]) else { return };
    // An interpreter that has only imported numpy holds that much.
    prints_the_same(&shop, 24, Capped::ButFor(16 * MIB), "python3 arrays.py 64");
}

#[test]
fn cpythons_own_tests() {
    let Some(shop) = with(&["python3 -c 'import test.test_list'"]) else { return };
    let script = "python3 -B -m test test_list >&2 && echo passed";
    prints_the_same(&shop, 12, Capped::InFullMode, script);
}

#[test]
fn sqlite() {
    let Some(shop) = with(&["sqlite3 -version"]) else { return };
    prints_the_same(&shop, 4, Capped::InFullMode, "sh table.sh 60000");
}

#[test]
fn threaded_cpp() {
    let Some(shop) = with(&["g++ --version"]) else { return };
    shop.prepare("g++ -std=c++17 -pthread map.cpp -o map");
    prints_the_same(&shop, 6, Capped::InFullMode, "./map 130000");
}

#[test]
fn redis_saves_in_the_background_under_writes() {
    let Some(shop) = with(&["redis-server --version", "python3 -V"]) else { return };
    let words = ["python3", "bgsave.py", "12"];
    let plain = reference(&shop, &words);
    let wrapper = shop.pagecap(best_mode(), 6 * MIB, &[], &[]);
    let mut command = shop.command(&words);
    let ended = Running::start(command.arg(wrapper.get_program()).args(wrapper.get_args())).wait();
    assert!(ended.status.success() && ended.stdout == plain.stdout, "{ended:?}");
    assert!(best_mode() == Mode::Limited || shop.stat("evictions") > 0, "{ended:?}");
}

#[test]
fn a_jvm() {
    let Some(shop) = with(&["javac -version"]) else { return };
    shop.prepare("javac -J-XX:TieredStopAtLevel=1 Heap.java");
    prints_the_same(
        &shop,
        32,
        Capped::InFullMode,
        "java -Xmx128m -XX:ActiveProcessorCount=2 Heap 32",
    );
}

#[test]
fn a_shell_pipeline() {
    let script =
        "seq 300000 | sort -r -S 100M | awk '{ s = (s * 31 + $1) % 99991; print s }' | cksum";
    prints_the_same(&Workshop::new(), 8, Capped::Always, script);
}

#[test]
fn parallel_make() {
    let Some(shop) = with(&["make --version"]) else { return };
    prints_the_same(&shop, 16, Capped::InFullMode, "make -B -j2 -f programs.mk");
}

#[test]
fn stress_ng_verifies_its_memory() {
    let Some(shop) = with(&["stress-ng --version"]) else { return };
    for stressor in [
        "--vm 1 --vm-bytes 16M --vm-method incdec --vm-ops 512",
        "--malloc 1 --malloc-bytes 256K --malloc-max 512 --malloc-touch --malloc-ops 2000",
        "--mmap 1 --mmap-bytes 8M --mmap-ops 1",
        "--mremap 1 --mremap-bytes 16M --mremap-ops 1",
    ] {
        let script =
            format!("stress-ng --verify --oomable --timeout 30 {stressor} >&2 && echo passed");
        prints_the_same(&shop, 4, Capped::InFullMode, &script);
    }
}
