//! Regions that hold a file, or what a function gives.
#![allow(unsafe_code)]

use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, io};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use pagecap::{FileMode, Pager};
use tempfile::NamedTempFile;

use crate::common::child::in_child;
use crate::common::{deadline, noise};

const MIB: usize = 1 << 20;
/// Not a multiple of any page size.
const LEN: usize = 6 * MIB + 1234;

fn pager(disable: &str) -> Pager {
    Pager::builder().cap(MIB).option("disable", disable).build().unwrap()
}

fn file_of(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new_in("/var/tmp").unwrap();
    fs::write(&file, bytes).unwrap();
    file
}

#[test]
fn a_shared_file_gets_every_write_and_keeps_its_length() {
    let _deadline = deadline();
    for (disable, len) in [("", LEN), ("direct-io", LEN), ("", 1), ("", 0)] {
        let (old, new) = (noise(1, len), noise(2, len));
        let file = file_of(&old);
        let mut region = pager(disable).map_file(&file, FileMode::Shared).unwrap();
        assert!(region[..] == old);
        region.copy_from_slice(&new);
        region.flush().unwrap();
        assert!(fs::read(&file).unwrap() == new);
        region.fill(0);
        drop(region);
        assert!(fs::read(&file).unwrap() == vec![0; len]);
    }
}

#[test]
fn only_dirty_pages_are_written_back() {
    let _deadline = deadline();
    let (pager, mut model) = (pager(""), noise(1, LEN));
    let file = file_of(&model);
    let mut region = pager.map_file(&file, FileMode::Shared).unwrap();
    for at in [5, 3 * MIB, LEN - 1] {
        (region[at], model[at]) = (!model[at], !model[at]);
    }
    assert!(region[..] == model);
    (0..2).for_each(|_| region.flush().unwrap());
    assert_eq!((pager.stats().writebacks, pager.stats().stored_bytes), (3, 0));
    assert!(fs::read(&file).unwrap() == model);
}

#[test]
fn private_and_read_only_files_stay_as_they_were() {
    let _deadline = deadline();
    let (pager, old) = (pager(""), noise(1, LEN));
    let file = file_of(&old);
    let mut private = pager.map_file(&file, FileMode::Private).unwrap();
    // Zeros must not be taken for a page that was never written.
    private[..4 * MIB].fill(0);
    let mut read_only = pager.map_file(&file, FileMode::ReadOnly).unwrap();
    assert!(read_only[..] == old);
    assert!(
        private[..4 * MIB].iter().all(|byte| *byte == 0) && private[4 * MIB..] == old[4 * MIB..]
    );
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| read_only[0] = 1)).is_err());
    drop(private);
    assert!(fs::read(&file).unwrap() == old);
}

#[test]
fn what_cannot_be_mapped_is_named() {
    let _deadline = deadline();
    for path in ["/var/tmp", "/dev/null", "/no/such/file"] {
        let error = pager("").map_file(path, FileMode::ReadOnly).unwrap_err();
        assert!(error.to_string().contains(path), "{error}");
    }
}

/// Runs `body` in a forked child, and returns how that ended.
fn forked(body: impl FnOnce() -> bool) -> WaitStatus {
    // SAFETY: the child leaves by `_exit`.
    match unsafe { fork() }.unwrap() {
        // SAFETY: it is always safe to leave.
        ForkResult::Child => unsafe { libc::_exit((!body()).into()) },
        ForkResult::Parent { child } => waitpid(child, None).unwrap(),
    }
}

#[test]
fn what_was_flushed_survives_kill_9() {
    let _deadline = deadline();
    let (file, new) = (file_of(&noise(1, LEN)), noise(2, LEN));
    let ended = forked(|| {
        let mut region = pager("").map_file(&file, FileMode::Shared).unwrap();
        region.copy_from_slice(&new);
        region.flush().is_ok() && nix::sys::signal::raise(nix::sys::signal::SIGKILL).is_ok()
    });
    assert!(matches!(ended, WaitStatus::Signaled(_, nix::sys::signal::SIGKILL, _)), "{ended:?}");
    assert!(fs::read(&file).unwrap() == new);
}

#[test]
fn a_failed_flush_says_so_and_can_be_tried_again() {
    let (ended, stderr) = in_child(|| {
        let file = file_of(&noise(1, LEN));
        let mut region = pager("").map_file(&file, FileMode::Shared).unwrap();
        region[5 * MIB] = !region[5 * MIB];
        setrlimit(Resource::RLIMIT_FSIZE, MIB as u64, u64::MAX).unwrap();
        assert!(region.flush().unwrap_err().to_string().contains("File too large"));
        setrlimit(Resource::RLIMIT_FSIZE, u64::MAX, u64::MAX).unwrap();
        region.flush().unwrap();
        assert_eq!(fs::read(&file).unwrap()[5 * MIB], region[5 * MIB]);
    });
    assert!(ended.success(), "{stderr}");
}

#[test]
fn a_child_has_a_private_file_but_is_told_that_it_has_no_shared_one() {
    let (ended, stderr) = in_child(|| {
        let (pager, old) = (pager(""), noise(1, LEN));
        let file = file_of(&old);
        let [private, shared] =
            [FileMode::Private, FileMode::Shared].map(|mode| pager.map_file(&file, mode).unwrap());
        assert!(matches!(
            forked(|| private[..] == old && shared.flush().is_err()),
            WaitStatus::Exited(_, 0)
        ));
        let ended = forked(|| std::hint::black_box(&shared)[0] == old[0]);
        assert!(matches!(ended, WaitStatus::Signaled(_, nix::sys::signal::SIGBUS, _)), "{ended:?}");
    });
    assert!(ended.success() && stderr.contains("stays with the parent"), "{stderr}");
}

#[test]
fn a_function_fills_pages_again_and_written_ones_are_kept() {
    let _deadline = deadline();
    let (pager, mut model) = (pager(""), noise(1, LEN));
    let source = model.clone();
    let fill = move |offset: usize, bytes: &mut [u8]| {
        bytes.copy_from_slice(&source[offset..][..bytes.len()]);
        Ok(())
    };
    let mut region = pager.region_with(LEN, fill).unwrap();
    assert!(region[..] == model && pager.stats().writebacks == 0);
    region[MIB..3 * MIB].reverse();
    model[MIB..3 * MIB].reverse();
    assert!(region[..] == model && pager.stats().writebacks > 0);
}

#[test]
fn a_function_that_fails_raises_sigbus_with_its_message() {
    let (ended, stderr) = in_child(|| {
        let region = pager("")
            .region_with(LEN, |_, _| Err(io::Error::other("the archive is gone")))
            .unwrap();
        std::hint::black_box(std::hint::black_box(&region)[0]);
    });
    assert!(
        ended.signal() == Some(libc::SIGBUS) && stderr.contains("the archive is gone"),
        "{stderr}"
    );
}

/// Reads a region, has its source change, and reads it again.
fn a_change_is_never_seen(make: impl FnOnce(&Pager) -> (pagecap::Region, Box<dyn FnOnce()>)) {
    let (ended, stderr) = in_child(|| {
        let (region, change) = make(&pager(""));
        let (bytes, old) = (&region[..], noise(1, LEN));
        assert!(bytes == old);
        change();
        assert!(std::hint::black_box(bytes) == old, "the bytes changed");
    });
    assert!(ended.signal() == Some(libc::SIGBUS) && stderr.contains("have changed"), "{stderr}");
}

fn changing_file(pager: &Pager, mode: FileMode) -> (pagecap::Region, Box<dyn FnOnce()>) {
    let file = file_of(&noise(1, LEN));
    let (region, file) = (pager.map_file(&file, mode).unwrap(), file.into_file());
    let flipped = [!noise(1, LEN)[2 * MIB + 5]];
    (region, Box::new(move || file.write_all_at(&flipped, 2 * MIB as u64 + 5).unwrap()))
}

#[test]
fn a_read_only_file_that_changes_raises_sigbus() {
    a_change_is_never_seen(|pager| changing_file(pager, FileMode::ReadOnly));
}

#[test]
fn a_shared_file_that_another_writer_changes_raises_sigbus() {
    a_change_is_never_seen(|pager| changing_file(pager, FileMode::Shared));
}

#[test]
fn a_function_that_answers_differently_raises_sigbus() {
    static CHANGED: AtomicBool = AtomicBool::new(false);
    a_change_is_never_seen(|pager| {
        let source = noise(1, LEN);
        let fill = move |offset: usize, bytes: &mut [u8]| {
            bytes.copy_from_slice(&source[offset..][..bytes.len()]);
            bytes[0] ^= u8::from(CHANGED.load(SeqCst));
            Ok(())
        };
        (pager.region_with(LEN, fill).unwrap(), Box::new(|| CHANGED.store(true, SeqCst)))
    });
}

#[test]
fn a_shared_file_reads_back_what_was_evicted_or_flushed() {
    let _deadline = deadline();
    let file = file_of(&noise(1, LEN));
    let mut region = pager("").map_file(&file, FileMode::Shared).unwrap();
    for seed in 2..5 {
        region.copy_from_slice(&noise(seed, LEN));
        region.flush().unwrap();
        assert!(region[..] == noise(seed, LEN));
    }
}
