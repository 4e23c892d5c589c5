//! Real programs print the same under a cap as without. `scripts/acceptance` runs them full size.

use crate::common::untested;
use crate::running::{Ended, MIB, Mode, Running, Workshop};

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

fn reference(shop: &Workshop, words: &[&str]) -> Ended {
    let plain = shop.plain(words);
    assert!(plain.status.success() && !plain.stdout.is_empty(), "uncapped: {plain:?}");
    plain
}

fn prints_the_same(shop: &Workshop, mode: Mode, cap_mib: u64, script: &str) {
    let (cap, words) = (cap_mib * MIB, ["bash", "-eo", "pipefail", "-c", script]);
    let plain = reference(shop, &words);
    let ended = shop.capped(mode, cap, &words);
    assert!(ended.status.success(), "{script}: {}\n{}", ended.status, ended.stderr);
    assert_eq!(ended.stdout, plain.stdout);
    assert!(shop.stat("evictions") > 0, "{ended:?}");
    assert!(ended.peak_bytes < cap + OVERHEAD, "{ended:?}");
}

test_in!(sort: gate container);
fn sort(mode: Mode) {
    let Some(shop) = with(&["python3 -V"]) else { return };
    shop.prepare("python3 lines.py 48 16000 >lines");
    prints_the_same(&shop, mode, 12, "sort -S 2G --parallel 2 lines | cksum");
}

test_in!(xz: gate container);
fn xz(mode: Mode) {
    let Some(shop) = with(&["xz -V", "python3 -V"]) else { return };
    shop.prepare("python3 revisions.py 3 >text");
    prints_the_same(&shop, mode, 8, "xz -9 -T1 <text | cksum");
}

test_in!(every mode: python_with_many_small_objects);
fn python_with_many_small_objects(mode: Mode) {
    let Some(shop) = with(&["python3 -V"]) else { return };
    prints_the_same(&shop, mode, 16, "python3 objects.py 150000");
}

test_in!(python_with_numpy_and_multiprocessing: gate container);
fn python_with_numpy_and_multiprocessing(mode: Mode) {
    let Some(shop) = with(&["python3 -c 'import numpy'"]) else { return };
    // An interpreter that has only imported numpy holds that much.
    prints_the_same(&shop, mode, 24, "python3 arrays.py 64");
}

test_in!(cpythons_own_tests: gate container);
fn cpythons_own_tests(mode: Mode) {
    let Some(shop) = with(&["python3 -c 'import test.test_list'"]) else { return };
    let script = "python3 -B -m test test_list >&2 && echo passed";
    prints_the_same(&shop, mode, 12, script);
}

test_in!(sqlite: gate container);
fn sqlite(mode: Mode) {
    let Some(shop) = with(&["sqlite3 -version"]) else { return };
    prints_the_same(&shop, mode, 4, "sh table.sh 60000");
}

test_in!(threaded_cpp: gate container);
fn threaded_cpp(mode: Mode) {
    let Some(shop) = with(&["g++ --version"]) else { return };
    shop.prepare("g++ -std=c++17 -pthread map.cpp -o map");
    prints_the_same(&shop, mode, 6, "./map 130000");
}

test_in!(redis_saves_in_the_background_under_writes: gate container);
fn redis_saves_in_the_background_under_writes(mode: Mode) {
    let Some(shop) = with(&["redis-server --version", "python3 -V"]) else { return };
    let words = ["python3", "bgsave.py", "12"];
    let plain = reference(&shop, &words);
    let wrapper = shop.pagecap(mode, 6 * MIB, &[], &[]);
    let mut command = shop.command(&words);
    let ended = Running::start(command.arg(wrapper.get_program()).args(wrapper.get_args())).wait();
    assert!(ended.status.success() && ended.stdout == plain.stdout, "{ended:?}");
    assert!(shop.stat("evictions") > 0, "{ended:?}");
}

test_in!(every mode: a_jvm);
fn a_jvm(mode: Mode) {
    let Some(shop) = with(&["javac -version"]) else { return };
    shop.prepare("javac -J-XX:TieredStopAtLevel=1 Heap.java");
    prints_the_same(&shop, mode, 32, "java -Xmx128m -XX:ActiveProcessorCount=2 Heap 32");
}

test_in!(a_shell_pipeline: gate container);
fn a_shell_pipeline(mode: Mode) {
    let script =
        "seq 300000 | sort -r -S 100M | awk '{ s = (s * 31 + $1) % 99991; print s }' | cksum";
    prints_the_same(&Workshop::new(), mode, 8, script);
}

test_in!(every mode: parallel_make);
fn parallel_make(mode: Mode) {
    let Some(shop) = with(&["make --version"]) else { return };
    prints_the_same(&shop, mode, 16, "make -B -j2 -f programs.mk");
}

test_in!(stress_ng_verifies_its_memory: gate container);
fn stress_ng_verifies_its_memory(mode: Mode) {
    let Some(shop) = with(&["stress-ng --version"]) else { return };
    for stressor in [
        "--vm 1 --vm-bytes 16M --vm-method incdec --vm-ops 512",
        "--malloc 1 --malloc-bytes 256K --malloc-max 512 --malloc-touch --malloc-ops 2000",
        "--mmap 1 --mmap-bytes 8M --mmap-ops 1",
        "--mremap 1 --mremap-bytes 16M --mremap-ops 1",
    ] {
        let script =
            format!("stress-ng --verify --oomable --timeout 30 {stressor} >&2 && echo passed");
        prints_the_same(&shop, mode, 4, &script);
    }
}
