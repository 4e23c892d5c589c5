//! Regions across `fork`.
#![allow(unsafe_code)]

use std::fs;
use std::io::{Read, Write, pipe};
use std::os::unix::fs::MetadataExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use pagecap::{Pager, Region, Tracking};

use crate::common;
use crate::common::child::in_child;
use crate::common::noise;

const MIB: usize = 1 << 20;
const CAP: usize = 2 * MIB;
const SIZE: usize = 8 * MIB;

/// Runs `test` under each tracker, in a process where no other test's threads are forked.
fn with_each_tracker(test: impl Fn(&Pager, &Path)) {
    let (status, stderr) = in_child(|| {
        for tracking in [Tracking::Uffd, Tracking::Mprotect] {
            eprintln!("{tracking:?}");
            let swap_dir = tempfile::tempdir_in("/var/tmp").unwrap();
            let builder = Pager::builder().cap(CAP).tracking(tracking).swap_dir(swap_dir.path());
            test(&builder.build().unwrap(), swap_dir.path());
        }
    });
    assert!(status.success(), "{status}\n{stderr}");
}

fn forked(body: impl FnOnce()) -> Pid {
    // SAFETY: no other thread of this process holds a lock that `body` takes.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => child,
        ForkResult::Child => {
            // The deadline's thread is not forked, so end with the process that has it.
            set_pdeathsig(Signal::SIGKILL).unwrap();
            let failed = catch_unwind(AssertUnwindSafe(body)).is_err();
            // SAFETY: `_exit` is always sound, and skips the parent's clean-up.
            unsafe { libc::_exit(failed.into()) }
        }
    }
}

fn succeeds(child: Pid) {
    assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
}

fn fill(bytes: &mut [u8], seed: u64) {
    for (index, chunk) in (seed << 32..).zip(bytes.chunks_mut(MIB / 4)) {
        chunk.copy_from_slice(&noise(index, chunk.len()));
    }
}

fn holds(bytes: &[u8], seed: u64) -> bool {
    (seed << 32..).zip(bytes.chunks(MIB / 4)).all(|(i, chunk)| chunk == noise(i, chunk.len()))
}

fn filled(pager: &Pager, len: usize, seed: u64) -> Region {
    let mut region = pager.region(len).unwrap();
    fill(&mut region, seed);
    assert!(pager.stats().evictions > 0);
    region
}

#[test]
fn a_childs_writes_never_reach_its_parent() {
    with_each_tracker(|pager, _| {
        let mut region = filled(pager, SIZE, 1);
        succeeds(forked(|| {
            assert!(holds(&region, 1));
            fill(&mut region, 2);
            assert!(holds(&region, 2));
        }));
        assert!(holds(&region, 1));
    });
}

#[test]
fn a_child_keeps_its_snapshot_when_the_parent_rewrites_and_drops_the_region() {
    with_each_tracker(|pager, _| {
        let mut region = filled(pager, SIZE, 1);
        let (mut wait, mut go) = pipe().unwrap();
        let child = forked(|| {
            wait.read_exact(&mut [0]).unwrap();
            assert!(holds(&region, 1));
        });
        fill(&mut region, 2);
        assert!(holds(&region, 2));
        drop(region);
        let successor = filled(pager, SIZE, 3);
        go.write_all(&[0]).unwrap();
        succeeds(child);
        assert!(holds(&successor, 3));
    });
}

#[test]
fn a_grandchild_sees_the_pages_of_both_ancestors() {
    with_each_tracker(|pager, _| {
        let mut inherited = filled(pager, SIZE, 1);
        succeeds(forked(|| {
            let own = filled(pager, SIZE, 2);
            succeeds(forked(|| {
                assert!(holds(&inherited, 1) && holds(&own, 2));
                inherited.discard(..).unwrap();
                assert!(inherited.iter().all(|byte| *byte == 0));
            }));
            assert!(holds(&inherited, 1) && holds(&own, 2));
        }));
        assert!(holds(&inherited, 1));
    });
}

#[test]
fn a_child_stays_capped() {
    with_each_tracker(|pager, _| {
        let mut region = filled(pager, 32 * MIB, 1);
        succeeds(forked(|| {
            assert!(holds(&region, 1));
            fill(&mut region, 2);
            assert!(pager.stats().peak_resident_bytes <= CAP as u64);
            let anonymous = common::status_bytes("self", "RssAnon:");
            assert!(anonymous < CAP + 12 * MIB, "{anonymous}");
        }));
    });
}

/// The disk space of the files that any of our threads has open in `dir`.
fn disk_bytes(dir: &Path) -> usize {
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    let links = tasks.flat_map(|task| fs::read_dir(task.path().join("fd"))).flatten().flatten();
    let files: std::collections::HashMap<_, _> = links
        .filter(|link| fs::read_link(link.path()).is_ok_and(|target| target.starts_with(dir)))
        .flat_map(|link| fs::metadata(link.path()))
        .map(|file| (file.ino(), file.blocks() as usize * 512))
        .collect();
    files.values().sum()
}

#[test]
fn space_frozen_for_a_child_comes_back() {
    with_each_tracker(|pager, swap_dir| {
        let mut region = filled(pager, SIZE, 0);
        for round in 1..=8 {
            let (mut wait, mut go) = pipe().unwrap();
            let child = forked(|| wait.read_exact(&mut [0]).unwrap());
            fill(&mut region, round);
            go.write_all(&[0]).unwrap();
            succeeds(child);
        }
        assert!(holds(&region, 8));
        // Keeping every snapshot would take more than six times the region.
        let used = disk_bytes(swap_dir);
        assert!((SIZE / 2..4 * SIZE).contains(&used), "{used}");
    });
}
