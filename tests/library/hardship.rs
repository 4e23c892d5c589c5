//! The pager when it is short of something: frames, mappings, or the kernel's permission.
#![allow(unsafe_code)]

use pagecap::{Builder, Pager, Tracking};

use crate::common::{self, deadline, noise};

#[test]
fn accesses_that_straddle_pages_finish_with_more_threads_than_frames() {
    const PART: usize = 8 * 4096;
    const THREADS: usize = 300;
    let _deadline = deadline();
    for tracking in [Tracking::Uffd, Tracking::Mprotect] {
        let builder = Pager::builder().cap(1 << 20).tracking(tracking);
        let pager = builder.build().unwrap();
        let mut region = pager.region(THREADS * PART).unwrap();
        let start = std::sync::Barrier::new(THREADS);
        std::thread::scope(|scope| {
            for part in region.chunks_mut(PART) {
                scope.spawn(|| {
                    start.wait();
                    for edge in (4096..PART).step_by(4096).cycle().take(7) {
                        let word = <&mut [u8; 8]>::try_from(&mut part[edge - 4..edge + 4]).unwrap();
                        *word = (u64::from_le_bytes(*word) + (1 << 32 | 1)).to_le_bytes();
                    }
                });
            }
        });
        for edge in (0..region.len()).step_by(4096).filter(|edge| edge % PART != 0) {
            assert_eq!(region[edge - 4..edge + 4], [1, 0, 0, 0, 1, 0, 0, 0], "{tracking}");
        }
        assert!(pager.stats().peak_resident_bytes <= 1 << 20, "{tracking}");
    }
}

fn loses_no_write_when_the_program_takes_every_mapping(builder: Builder) {
    let (status, stderr) = common::child::in_child(|| churn_beside_a_hog(builder));
    assert!(status.success(), "{status}\n{stderr}");
}

#[test]
fn the_mprotect_tracker_loses_no_write_when_the_program_takes_every_mapping() {
    loses_no_write_when_the_program_takes_every_mapping(
        Pager::builder().tracking(Tracking::Mprotect),
    );
}

#[test]
fn nor_does_paging_without_userfaultfd() {
    loses_no_write_when_the_program_takes_every_mapping(
        Pager::builder().option("disable", "userfaultfd"),
    );
}

fn churn_beside_a_hog(builder: Builder) {
    let pager = builder.cap(4 << 20).build().unwrap();
    let mut model = noise(1, 8 << 20);
    let mut region = pager.region(model.len()).unwrap();
    region.copy_from_slice(&model);
    let mut random = fastrand::Rng::with_seed(2);
    let mut churn = || {
        for _ in 0..4000 {
            let at = random.usize(..model.len());
            assert_eq!(region[at], model[at]);
            if random.u8(..4) == 0 {
                model[at] = random.u8(..);
                region[at] = model[at];
            }
        }
    };
    churn();
    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
    let pages = limit.trim().parse::<usize>().unwrap() + 2;
    // SAFETY: the call has no preconditions.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let mut hog =
        memmap2::MmapOptions::new().len(pages * page).no_reserve_swap().map_anon().unwrap();
    // SAFETY: each page lies in the mapping, which nothing reads.
    let split = |bytes: &mut [u8]| unsafe {
        libc::mprotect(bytes.as_mut_ptr().cast(), page, libc::PROT_NONE)
    };
    let exhausted = hog.chunks_mut(2 * page).map(split).any(|outcome| outcome != 0);
    churn();
    drop(hog);
    assert!(exhausted && region[..] == model[..]);
}

/// Runs the command in a process where one system call fails, as in a container.
#[cfg(feature = "cli")]
fn forbidding(call: libc::c_long, arguments: &[&str]) -> std::process::Output {
    use std::os::unix::process::CommandExt;

    let rule = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        rule(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        rule(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        rule(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        rule(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_pagecap"));
    // SAFETY: both calls are async-signal-safe, and the filter outlives them.
    unsafe {
        command.pre_exec(move || {
            let program = libc::sock_fprog { len: 4, filter: filter.as_mut_ptr() };
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            match libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) {
                0 => Ok(()),
                _ => Err(std::io::Error::last_os_error()),
            }
        });
    }
    command.args(arguments).output().unwrap()
}

#[test]
#[cfg(feature = "cli")]
fn doctor_pages_without_io_uring_and_says_that_it_is_missing() {
    let _deadline = deadline();
    let output = forbidding(libc::SYS_io_uring_setup, &["doctor", "--json"]);
    let findings: Vec<serde_json::Value> = serde_json::from_slice(&output.stdout).unwrap();
    let status =
        |check: &str| &findings.iter().find(|finding| finding["check"] == check).unwrap()["status"];
    assert_eq!([status("io_uring"), status("paging")], ["limited", "ok"]);
}

#[test]
fn pages_under_direct_io_stay_until_it_is_done() {
    use std::io::Write;
    use std::os::unix::fs::{FileExt, OpenOptionsExt};
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    const LEN: usize = 4 << 20;
    let _deadline = deadline();
    let pager = Pager::builder().cap(1 << 20).policy("fifo").build().unwrap();
    let (mut file, data) = (tempfile::NamedTempFile::new_in("/var/tmp").unwrap(), noise(1, LEN));
    file.write_all(&data).and_then(|()| file.as_file().sync_all()).unwrap();
    let direct =
        std::fs::File::options().read(true).custom_flags(libc::O_DIRECT).open(&file).unwrap();
    let (mut region, mut churned) = (pager.region(LEN).unwrap(), pager.region(LEN).unwrap());
    if !common::has_kernel_faults() {
        return;
    }
    if !common::linux([6, 8]) {
        return common::untested("this kernel needs a pin for direct I/O");
    }
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                churned.iter_mut().step_by(4096).for_each(|byte| *byte = byte.wrapping_add(1));
            }
        });
        let whole = (0..6).all(|round| {
            region.fill(round);
            direct.read_exact_at(&mut region, 0).is_ok() && region[..] == data
        });
        done.store(true, SeqCst);
        assert!(whole);
    });
}

#[test]
fn a_write_that_races_with_its_pages_eviction_is_kept() {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    let _deadline = deadline();
    for disable in ["", "move", "userfaultfd"] {
        let builder = Pager::builder().cap(1 << 20).policy("fifo").option("disable", disable);
        let pager = builder.build().unwrap();
        let (mut hot, mut churned) = (pager.region(4096).unwrap(), pager.region(2 << 20).unwrap());
        let (done, mut added) = (AtomicBool::new(false), 0);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for round in 1..=20 {
                    churned.iter_mut().step_by(4096).for_each(|byte| *byte = round);
                }
                done.store(true, SeqCst);
            });
            while !done.load(SeqCst) {
                *std::hint::black_box(&mut hot.as_mut_slice_of::<u64>()[0]) += 1;
                added += 1;
            }
        });
        assert_eq!(hot.as_slice_of::<u64>()[0], added, "without {disable:?}");
        assert!(hot.stats().unwrap().evictions > 5);
    }
}

/// When the kernel ages or migrates a page during `UFFDIO_MOVE`, Linux 6.18 may move it and report
/// that it did not.
#[test]
fn no_page_is_lost_while_the_kernel_ages_it() {
    let _deadline = deadline();
    let pager = Pager::builder().cap(1 << 20).build().unwrap();
    let (mut hot, churned) = (pager.region(8).unwrap(), pager.region(1 << 30).unwrap());
    for (round, chunk) in (0..).zip(churned.chunks(64 << 10)).take(2000) {
        std::hint::black_box(chunk.iter().step_by(4096).sum::<u8>());
        for step in 0..50 {
            let word = &mut hot.as_mut_slice_of::<u64>()[0];
            assert_eq!(std::mem::replace(word, round * 50 + step + 1), round * 50 + step);
            // SAFETY: this advice changes no bytes.
            unsafe { libc::madvise(hot.as_mut_ptr().cast(), 1, libc::MADV_COLD) };
        }
    }
}
