//! Regions, as a program uses them.

use std::io::Seek;
use std::os::unix::fs::FileExt;

use pagecap::{Error, Pager, Tracking};

use crate::common::child::in_child;
use crate::common::{self, deadline, noise};

const MIB: usize = 1 << 20;

/// Runs `test` under each tracker, with no more rights than an ordinary user has.
fn with_each_tracker(cap: usize, test: impl Fn(&Pager)) {
    for tracking in [Tracking::Uffd, Tracking::Mprotect] {
        let _deadline = deadline();
        let builder = Pager::builder().option("disable", "kernel-faults");
        test(&builder.cap(cap).tracking(tracking).build().unwrap());
    }
}

#[test]
fn threads_that_share_pages_lose_no_write() {
    const THREADS: usize = 8;
    const ROUNDS: u64 = 3;
    with_each_tracker(MIB, |pager| {
        let mut region = pager.region(4 * MIB).unwrap();
        let mut shares: [Vec<&mut u64>; THREADS] = Default::default();
        for (index, words) in region.as_mut_slice_of::<u64>().chunks_mut(64).enumerate() {
            shares[index % THREADS].push(&mut words[0]);
        }
        std::thread::scope(|scope| {
            for (seed, mut share) in (0..).zip(shares) {
                scope.spawn(move || {
                    for _ in 0..ROUNDS {
                        share.iter_mut().for_each(|word| **word += 1);
                        fastrand::Rng::with_seed(seed).shuffle(&mut share);
                    }
                });
            }
        });
        assert!(region.as_slice_of::<u64>().iter().step_by(64).all(|word| *word == ROUNDS));
    });
}

#[test]
fn regions_share_one_cap_and_never_see_each_others_bytes() {
    with_each_tracker(2 * MIB, |pager| {
        let filled = |seed| {
            let mut region = pager.region(3 * MIB).unwrap();
            assert!(region.iter().all(|byte| *byte == 0));
            region.copy_from_slice(&noise(seed, 3 * MIB));
            (seed, region)
        };
        let mut regions = vec![filled(1), filled(2), filled(3)];
        regions.remove(1);
        regions.push(filled(4));
        assert!(regions.iter().all(|(seed, region)| region[..] == noise(*seed, 3 * MIB)));
        assert!(pager.stats().peak_resident_bytes <= 2 * MIB as u64);
    });
}

#[test]
fn system_calls_read_and_write_pinned_bytes_under_pressure() {
    with_each_tracker(2 * MIB, |pager| {
        let (mut region, file) = (pager.region(8 * MIB).unwrap(), tempfile::tempfile().unwrap());
        let (data, range) = (noise(1, 300_000), 100..300_100);
        file.write_all_at(&data, 0).unwrap();
        let pinned = region.pin(range.clone()).unwrap();
        region[MIB..].fill(1);
        file.read_exact_at(&mut region[range.clone()], 0).unwrap();
        region[MIB..].fill(2);
        file.write_all_at(&region[range.clone()], 300_000).unwrap();
        drop(pinned);
        region[MIB..].fill(3);
        assert!(region[range] == data);
        assert!(region.pin(..).is_err(), "more than half of the cap was pinned");
    });
}

#[test]
fn a_file_larger_than_the_cap_goes_in_and_out() {
    with_each_tracker(MIB, |pager| {
        let (data, mut file) = (noise(1, 5 * MIB + 17), tempfile::tempfile().unwrap());
        let mut region = pager.region(6 * MIB).unwrap();
        assert_eq!(region.read_from(3.., &data[..]).unwrap(), data.len());
        region.write_to(3..3 + data.len(), &file).unwrap();
        file.rewind().unwrap();
        assert_eq!(region.read_from(.., &file).unwrap(), data.len());
        assert!(region[..data.len()] == data);
    });
}

#[test]
fn zero_pages_are_never_written_and_clean_ones_only_once() {
    with_each_tracker(MIB, |pager| {
        let (data, mut region) = (noise(1, 4 * MIB), pager.region(4 * MIB).unwrap());
        region.fill(0);
        assert_eq!(pager.stats().writebacks, 0);
        region.copy_from_slice(&data);
        assert!(region[..] == data);
        let before = pager.stats();
        assert!((0..3).all(|_| std::hint::black_box(&region)[..] == data));
        let rewritten = pager.stats().since(&before).writebacks * before.page_bytes;
        assert!(rewritten <= MIB as u64, "{rewritten} clean bytes were written");
    });
}

#[test]
fn a_lower_cap_frees_memory_and_keeps_the_data() {
    with_each_tracker(8 * MIB, |pager| {
        let (data, mut region) = (noise(1, 6 * MIB), pager.region(6 * MIB).unwrap());
        region.copy_from_slice(&data);
        pager.set_cap(2 * MIB).unwrap();
        assert!(region[..] == data);
        assert!(pager.stats().resident_bytes <= 2 * MIB as u64);
    });
}

#[test]
fn bad_input_is_an_error_that_names_the_fix() {
    let refusal = |builder: pagecap::Builder| builder.build().err().unwrap().to_string();
    assert!(refusal(Pager::builder().cap(4096)).contains("at least"));
    assert!(refusal(Pager::builder().cap(MIB).policy("newest")).contains("clock"));
    assert!(refusal(Pager::builder().cap(MIB).page_size(5000)).contains("power of two"));
    with_each_tracker(MIB, |pager| {
        assert!(matches!(pager.region(MIB).unwrap().discard(..=MIB), Err(Error::Invalid(_))));
        assert!(matches!(pager.set_cap(1), Err(Error::Invalid(_))));
    });
}

#[test]
fn a_process_that_locks_all_new_memory_is_told_to_stop() {
    use nix::sys::mman::{MlockAllFlags, mlockall};

    let (ended, stderr) = in_child(|| {
        let pager = Pager::builder().cap(MIB).build().unwrap();
        mlockall(MlockAllFlags::MCL_FUTURE).unwrap();
        assert!(pager.region(MIB).unwrap_err().to_string().contains("munlockall"));
    });
    assert!(ended.success(), "{stderr}");
}

#[test]
fn pages_scattered_over_a_tebibyte_cost_little_memory_and_few_page_tables() {
    const PAGES: usize = 60_000;
    const WORDS_APART: usize = 16 * MIB / size_of::<usize>();
    let (ended, stderr) = in_child(|| {
        let pager = Pager::builder().cap(32 * MIB).build().unwrap();
        let mut region = pager.region(1 << 40).unwrap();
        let words = region.as_mut_slice_of::<usize>();
        (0..PAGES).for_each(|page| words[page * WORDS_APART] = !page);
        (0..PAGES).for_each(|page| assert_eq!(words[page * WORDS_APART], !page));
        let status = |name: &str| common::status_bytes("self", name);
        // Mapped code is left out: it grows with the other tests in this program.
        let peak = status("VmHWM:") - status("RssFile:");
        assert!(peak < 51 * MIB + MIB / 2, "peak RSS is {peak}");
        if !common::linux([6, 14]) || cfg!(not(target_arch = "x86_64")) {
            return common::untested("this kernel does not free page tables");
        }
        // One table for each resident page is 32 MiB; one for each page touched would be 234 MiB.
        assert!(status("VmPTE:") < 64 * MIB, "page tables take {}", status("VmPTE:"));
    });
    assert!(ended.success(), "{stderr}");
}
