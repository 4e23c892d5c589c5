//! Faults that are not the pager's, forked children, and the limit on mappings.

#![allow(unsafe_code)]

use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use pagecap::{Pager, Region, Tracking};

use crate::common;
use crate::common::child::in_child;

const MIB: usize = 1 << 20;

/// A region with pages both resident and stored.
fn busy_region(tracking: Tracking) -> Region {
    let pager = Pager::builder().cap(MIB).tracking(tracking).build().unwrap();
    let mut region = pager.region(4 * MIB).unwrap();
    region.copy_from_slice(&common::noise(1, 4 * MIB));
    region
}

#[test]
fn a_stack_overflow_still_gets_its_message() {
    fn descend(depth: u64) -> u64 {
        let frame = black_box([depth; 64]);
        if frame[0] == u64::MAX { 0 } else { descend(depth + 1) + black_box(&frame)[1] }
    }
    let (ended, stderr) = in_child(|| {
        let _region = busy_region(Tracking::Mprotect);
        black_box(descend(0));
    });
    assert!(stderr.contains("has overflowed its stack"), "{stderr}");
    assert_eq!(ended.signal(), Some(libc::SIGABRT));
}

fn crash() {
    let _region = busy_region(Tracking::Mprotect);
    let page = memmap2::MmapMut::map_anon(1).unwrap().make_read_only().unwrap();
    // SAFETY: the page is read-only, so the write changes nothing and ends this process.
    unsafe { page.as_ptr().cast_mut().write_volatile(1) };
}

#[test]
fn a_real_segfault_still_kills() {
    let (ended, stderr) = in_child(crash);
    assert_eq!(ended.signal(), Some(libc::SIGSEGV), "{stderr}");
}

fn set_action(handler: SigHandler, flags: SaFlags) {
    // SAFETY: the handlers here are async-signal-safe.
    unsafe { sigaction(Signal::SIGSEGV, &SigAction::new(handler, flags, SigSet::empty())) }
        .unwrap();
}

#[test]
fn a_one_shot_handler_runs_once_with_its_signal_blocked() {
    extern "C" fn report(_: i32) {
        let blocked = SigSet::thread_get_mask().unwrap().contains(Signal::SIGSEGV);
        let _ =
            nix::unistd::write(std::io::stderr(), if blocked { b"blocked;" } else { b"not now;" });
    }
    let (ended, stderr) = in_child(|| {
        set_action(SigHandler::Handler(report), SaFlags::SA_RESETHAND);
        crash();
    });
    assert_eq!((ended.signal(), &*stderr), (Some(libc::SIGSEGV), "blocked;"));
}

#[test]
fn an_ignored_sigsegv_stays_ignored() {
    let (ended, stderr) = in_child(|| {
        set_action(SigHandler::SigIgn, SaFlags::empty());
        let region = busy_region(Tracking::Mprotect);
        raise(Signal::SIGSEGV).unwrap();
        assert!(region[..] == common::noise(1, 4 * MIB));
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn running_a_regions_bytes_is_a_segfault() {
    let (ended, stderr) = in_child(|| {
        let region = busy_region(Tracking::Mprotect);
        // SAFETY: the page cannot be executed, so the call ends this process.
        unsafe { std::mem::transmute::<*const u8, extern "C" fn()>(region.as_ptr())() };
    });
    assert_eq!(ended.signal(), Some(libc::SIGSEGV), "{stderr}");
}

#[test]
fn a_child_made_behind_libcs_back_crashes_rather_than_read_zeros() {
    let (ended, stderr) = in_child(|| {
        for tracking in [Tracking::Uffd, Tracking::Mprotect] {
            let region = busy_region(tracking);
            // SAFETY: the child only reads a byte and exits.
            match unsafe { libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) } {
                // SAFETY: `_exit` is async-signal-safe.
                0 => unsafe { libc::_exit(black_box(&region)[0].into()) },
                child => {
                    let ended = waitpid(Pid::from_raw(child as i32), None).unwrap();
                    let crashed = matches!(ended, WaitStatus::Signaled(_, Signal::SIGSEGV, _));
                    assert!(crashed, "{tracking}: {ended:?}");
                }
            }
            assert!(region[..] == common::noise(1, 4 * MIB));
        }
    });
    assert!(ended.success(), "{stderr}");
}

#[test]
fn the_mprotect_tracker_outlasts_the_limit_on_mappings() {
    // Written pages between clean ones would need 80,000 mappings; the usual limit is 65,530.
    const PAGES: usize = 80_000;
    const PAGE: usize = 4096;
    let (ended, stderr) = in_child(|| {
        let builder = Pager::builder().cap(300 * MIB).tracking(Tracking::Mprotect);
        let mut region = builder.readahead(0).build().unwrap().region(PAGES * PAGE).unwrap();
        let mut order: Vec<usize> = (0..PAGES).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        for &page in &order {
            assert_eq!(black_box(&region)[page * PAGE], 0);
            if page % 2 == 1 {
                region[page * PAGE] = page as u8;
            }
        }
        for page in order {
            assert_eq!(region[page * PAGE], if page % 2 == 1 { page as u8 } else { 0 });
        }
        let spare = (0..1000).map(|_| memmap2::MmapMut::map_anon(1)?.make_read_only());
        spare.collect::<std::io::Result<Vec<_>>>().expect("the program can still map memory");
    });
    assert!(ended.success(), "{stderr}");
}
