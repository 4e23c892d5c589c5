//! A whole Rust program, the test harness included, on `PagedAlloc`.

mod common;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use common::child::in_child;
use common::noise;

const MIB: usize = 1 << 20;
const CAP: usize = 32 << 20;

#[global_allocator]
static HEAP: pagecap::PagedAlloc = pagecap::PagedAlloc::new(CAP);

/// Runs `body` in a process of its own, and checks that the heap was paged within its cap.
fn paged(body: impl FnOnce()) {
    let (status, stderr) = in_child(|| {
        body();
        let stats = HEAP.stats().unwrap();
        assert!(stats.evictions > 0 && stats.peak_resident_bytes <= CAP as u64, "{stats}");
        assert_eq!(stats.cap_bytes, CAP as u64);
    });
    assert!(status.success(), "{status}\n{stderr}");
}

fn assert_peak_rss_is_near_the_cap() {
    let bytes = |name| common::status_bytes("self", name);
    let peak = bytes("VmHWM:") - bytes("RssFile:");
    assert!(peak < CAP + 16 * MIB, "peak RSS was {peak}");
}

fn megabytes(count: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    (0..count).for_each(|seed| bytes.extend(noise(seed, 1_000_000)));
    bytes
}

fn is_intact(bytes: &[u8], count: usize) -> bool {
    let mut chunks = (0..).zip(bytes.chunks(1_000_000));
    bytes.len() == count * 1_000_000 && chunks.all(|(seed, got)| got == noise(seed, 1_000_000))
}

#[test]
fn a_file_of_six_times_the_cap_is_written_and_read_whole() {
    paged(|| {
        let file = tempfile::NamedTempFile::new_in("/var/tmp").unwrap();
        fs::write(&file, megabytes(200)).unwrap();
        assert!(is_intact(&fs::read(&file).unwrap(), 200));
        assert_peak_rss_is_near_the_cap();
    });
}

#[test]
fn children_are_spawned_and_their_output_collected() {
    paged(|| {
        let ballast = megabytes(48);
        let output = Command::new("head").args(["-c", "40M", "/dev/zero"]).output().unwrap();
        assert!(output.status.success() && output.stdout.len() == 40 * MIB);
        assert!(output.stdout.iter().all(|byte| *byte == 0));
        // Setting the user makes the standard library fork, where it would call posix_spawn.
        let user = nix::unistd::getuid().as_raw();
        assert_eq!(Command::new("echo").arg("hi").uid(user).output().unwrap().stdout, b"hi\n");
        assert!(is_intact(&ballast, 48));
    });
}

#[test]
fn threads_free_each_others_blocks() {
    paged(|| {
        let size = |seed: u64| if seed.is_multiple_of(2) { 100 } else { 400_000 };
        let build = move || (0..100).map(|seed| noise(seed, size(seed))).collect::<Vec<_>>();
        let builders = [(); 4].map(|()| std::thread::spawn(build));
        let checkers = builders.map(|builder| builder.join().unwrap()).map(|blocks| {
            let intact = move |(seed, block)| block == noise(seed, size(seed));
            std::thread::spawn(move || (0..).zip(blocks).all(intact))
        });
        assert!(checkers.into_iter().all(|checker| checker.join().unwrap()));
        assert_peak_rss_is_near_the_cap();
    });
}

#[test]
fn zeroed_and_aligned_blocks_are_as_asked() {
    #[repr(align(65536))]
    struct Aligned(u8);

    paged(|| {
        drop(megabytes(48));
        assert!(std::hint::black_box(vec![0u8; 48 * MIB]).iter().all(|byte| *byte == 0));
        let mut blocks = Vec::new();
        for index in 0..40 {
            blocks.push(Aligned(index));
            assert_eq!(std::hint::black_box(blocks.as_ptr().addr()) % 65536, 0);
        }
        assert!(blocks.iter().map(|block| block.0).eq(0..40));
        assert!(Vec::<u8>::new().try_reserve(1 << 60).is_err());
    });
}

#[test]
fn a_map_of_small_nodes_outgrows_the_cap() {
    paged(|| {
        let ballast = megabytes(40);
        let mut map = BTreeMap::new();
        for key in 0..300_000 {
            map.insert(key, noise(key, 200));
        }
        map.retain(|key, _| key % 3 != 0);
        assert!(map.len() == 200_000 && map.iter().all(|(key, value)| *value == noise(*key, 200)));
        assert!(is_intact(&ballast, 40));
        assert_peak_rss_is_near_the_cap();
    });
}

/// Runs two of those in a process that has a variable set.
fn pass_with(name: &str, value: &str) {
    let mut tests = Command::new(std::env::current_exe().unwrap());
    let output = tests.args(["a_file_of", "children_are"]).env(name, value).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 2 passed"), "{output:?}");
}

#[test]
fn without_userfaultfd_the_heap_is_capped_too() {
    pass_with("PAGECAP_DISABLE", "userfaultfd");
}

#[cfg(dispatch)]
#[test]
fn without_dispatch_the_heap_is_capped_too() {
    pass_with("PAGECAP_DISABLE", "dispatch");
}

#[cfg(dispatch)]
#[test]
fn without_either_the_heap_is_capped_too() {
    pass_with("PAGECAP_DISABLE", "dispatch,userfaultfd,io-uring");
}

#[cfg(feature = "redis")]
#[test]
fn a_remote_store_keeps_the_pages_of_a_program_and_its_children_until_they_end() {
    use common::servers::{Servers, eventually};

    let Some(server) = Servers::single(&[]) else { return };
    pass_with("PAGECAP_STORE", &server.url());
    eventually("the keys are gone", || server.keys() == [0]);
}
