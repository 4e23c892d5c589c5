//! Stores that fail: the first call, the second, and so on, once or for good.
//!
//! Some of these tests fork, so all keep their pagers in children: a fork that lands in the middle of
//! another thread's first pager would inherit its locks.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use pagecap::store::Store;
use pagecap::{Builder, OnSwapFull, Pager, Region};

use crate::common::child::in_child;
use crate::common::{self, eventually, noise};

const CAP: usize = 1 << 20;
const LEN: usize = CAP + CAP / 32;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Error(i32),
    /// Half of the bytes are moved. A read then claims success, and a write fails.
    Short,
    /// The call succeeds, with one bit wrong.
    FlippedBit,
}

/// A store in memory that asks `plan` how each call goes.
struct Flaky<F> {
    bytes: Mutex<Vec<u8>>,
    plan: F,
}

impl<F: Fn(Call) -> Option<Fault> + Send + Sync> Store for Flaky<F> {
    fn name(&self) -> String {
        "the flaky store".into()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let bytes = self.bytes.lock().unwrap();
        for (offset, buffer) in &mut *batch {
            buffer.copy_from_slice(&bytes[*offset as usize..][..buffer.len()]);
        }
        match (self.plan)(Call::Read) {
            Some(Fault::Error(code)) => return Err(io::Error::from_raw_os_error(code)),
            Some(Fault::Short) => batch[0].1[2048..].fill(0),
            Some(Fault::FlippedBit) => batch[0].1[77] ^= 1,
            None => {}
        }
        Ok(())
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        let fault = (self.plan)(Call::Write);
        if let Some(Fault::Error(code)) = fault {
            return Err(io::Error::from_raw_os_error(code));
        }
        let mut bytes = self.bytes.lock().unwrap();
        for (offset, buffer) in batch {
            let end = *offset as usize + buffer.len();
            let len = bytes.len().max(end);
            bytes.resize(len, 0);
            if let Some(Fault::Short) = fault {
                bytes[*offset as usize..][..2048].copy_from_slice(&buffer[..2048]);
                return Err(io::ErrorKind::WriteZero.into());
            }
            bytes[*offset as usize..end].copy_from_slice(buffer);
            bytes[*offset as usize] ^= u8::from(fault.is_some());
        }
        Ok(())
    }
}

fn flaky(plan: impl Fn(Call) -> Option<Fault> + Send + Sync + 'static) -> Builder {
    Pager::builder().cap(CAP).store(Flaky { bytes: Mutex::default(), plan })
}

/// Writes more than the cap, and reads it back.
fn round_trip(builder: Builder) -> (Pager, Region) {
    let pager = builder.build().unwrap();
    let (data, mut region) = (noise(1, LEN), pager.region(LEN).unwrap());
    region.copy_from_slice(&data);
    assert!(region[..] == data, "the bytes changed");
    (pager, region)
}

/// What may come of a store's failure. A wrong byte or a hang is neither.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Unharmed,
    Sigbus,
}

/// Fails the Nth call of a kind, and if `for_good` all after it, for each N until a run makes too few
/// calls to reach it. Each run is a process of its own. Returns how they ended.
fn fail_each_in_turn(kind: Call, fault: Fault, for_good: bool) -> Vec<Ending> {
    const NOT_REACHED: i32 = 7;
    let run = |nth: usize| {
        let calls = Arc::new(AtomicUsize::new(0));
        let counted = calls.clone();
        let failing = move |count: usize| count == nth || (for_good && count > nth);
        let plan =
            move |call| (call == kind && failing(counted.fetch_add(1, SeqCst))).then_some(fault);
        let (pager, _region) = round_trip(flaky(plan).option("readahead", "16K"));
        let reached = calls.load(SeqCst) > nth;
        if reached && kind == Call::Write && !matches!(fault, Fault::FlippedBit) {
            // `health` may be good again by now, if the program took the refused pages back.
            eventually(|| (pager.stats().store_errors > 0).then_some(()));
        }
        if reached { 0 } else { NOT_REACHED }
    };
    let ending = |nth: usize| {
        // SAFETY: the child leaves by `_exit`, and is ended by the alarm if it hangs.
        let ForkResult::Parent { child } = unsafe { fork() }.unwrap() else {
            nix::unistd::alarm::set(common::progress::STALL_LIMIT.as_secs() as u32);
            let _ = nix::unistd::dup2_stderr(std::fs::File::create("/dev/null").unwrap());
            setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
            // SAFETY: it is always safe to leave.
            unsafe { libc::_exit(std::panic::catch_unwind(|| run(nth)).unwrap_or(1)) }
        };
        match waitpid(child, None).unwrap() {
            WaitStatus::Exited(_, NOT_REACHED) => None,
            WaitStatus::Exited(_, 0) => Some(Ending::Unharmed),
            WaitStatus::Signaled(_, Signal::SIGBUS, _) => Some(Ending::Sigbus),
            other => panic!("{fault:?} at {kind:?} {nth}, for good: {for_good}: {other:?}"),
        }
    };
    let endings: Vec<Ending> = (0..).map_while(ending).collect();
    assert!(endings.len() > 3, "the store was hardly called");
    endings
}

#[test]
fn failed_writes_lose_nothing() {
    let (ended, stderr) = in_child(|| {
        for fault in [Fault::Error(libc::ENOSPC), Fault::Error(libc::EIO), Fault::Short] {
            for for_good in [false, true] {
                assert!(!fail_each_in_turn(Call::Write, fault, for_good).contains(&Ending::Sigbus));
            }
        }
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn a_failed_read_is_retried_and_then_raises_sigbus() {
    let (ended, stderr) = in_child(|| {
        for fault in [Fault::Error(libc::EIO), Fault::Short, Fault::FlippedBit] {
            assert!(!fail_each_in_turn(Call::Read, fault, false).contains(&Ending::Sigbus));
            // The last calls may only have been reading ahead.
            assert_eq!(fail_each_in_turn(Call::Read, fault, true)[..3], [Ending::Sigbus; 3]);
        }
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn a_bit_flipped_on_its_way_to_the_store_is_never_seen() {
    let (ended, stderr) = in_child(|| {
        for for_good in [false, true] {
            assert!(
                fail_each_in_turn(Call::Write, Fault::FlippedBit, for_good)
                    .contains(&Ending::Sigbus)
            );
        }
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

fn recovers(pager: &Pager) {
    eventually(|| pager.health().ok().filter(|()| pager.stats().resident_bytes <= CAP as u64));
}

/// Overfills a real file, and then lets `make_room` have its way.
fn outlasts_a_full_disk(builder: Builder, cause: &str, make_room: impl FnOnce()) {
    let pager = builder.cap(CAP).build().unwrap();
    let (data, mut region) = (noise(1, 4 * CAP), pager.region(4 * CAP).unwrap());
    region.copy_from_slice(&data);
    assert!(region[..] == data && pager.health().unwrap_err().to_string().contains(cause));
    make_room();
    recovers(&pager);
    assert!(region[..] == data);
}

#[test]
fn writes_that_the_kernel_cuts_short_lose_nothing() {
    let (ended, stderr) = in_child(|| {
        let limit = |bytes: u64| setrlimit(Resource::RLIMIT_FSIZE, bytes, u64::MAX).unwrap();
        limit(CAP as u64 + 4096);
        outlasts_a_full_disk(Pager::builder(), "File too large", || limit(u64::MAX));
    });
    assert!(ended.success() && stderr.matches("Nothing is lost").count() == 1, "{ended}: {stderr}");
}

#[test]
fn a_full_file_system_loses_nothing() {
    let (ended, stderr) = in_child(|| {
        // The mount is this thread's and its pager's alone, and ends with the process.
        let shell = |script: &str| std::process::Command::new("sh").args(["-ec", script]).status();
        let private = nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).is_ok();
        let script = "mount --make-rprivate /; mount -t tmpfs -o size=8M none /mnt";
        if !private || !shell(script).is_ok_and(|status| status.success()) {
            return common::needs_root("this user cannot mount a file system");
        }
        std::fs::write("/mnt/ballast", vec![1; 7 * CAP]).unwrap();
        let make_room = || std::fs::remove_file("/mnt/ballast").unwrap();
        outlasts_a_full_disk(Pager::builder().swap_dir("/mnt"), "No space left", make_room);
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn a_panic_on_a_pager_thread_aborts_with_a_message() {
    let (ended, stderr) = in_child(|| _ = round_trip(flaky(|_| panic!("the store is confused"))));
    assert_eq!(ended.signal(), Some(libc::SIGABRT), "{stderr}");
    assert!(stderr.contains("a pager thread panicked (the store is confused)"), "{stderr}");
}

#[test]
fn the_swap_file_has_no_name_and_is_its_owners_alone() {
    use std::os::unix::fs::MetadataExt;

    let (ended, stderr) = in_child(|| {
        let dir = tempfile::tempdir_in("/var/tmp").unwrap();
        let _paging = round_trip(Pager::builder().cap(CAP).swap_dir(dir.path()));
        let mut open = std::fs::read_dir("/proc/self/fd").unwrap().map(|fd| fd.unwrap().path());
        let swap = open.find(|fd| fd.read_link().is_ok_and(|path| path.starts_with(dir.path())));
        let swap = swap.unwrap().metadata().unwrap();
        assert_eq!(
            (swap.nlink(), swap.mode() & 0o777, dir.path().read_dir().unwrap().count()),
            (0, 0o600, 0)
        );
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn a_full_store_keeps_pages_resident_and_is_reported_until_there_is_room() {
    let (ended, stderr) = in_child(|| {
        let full = Arc::new(AtomicBool::new(true));
        let seen = full.clone();
        let (pager, region) = round_trip(flaky(move |call| {
            (call == Call::Write && seen.load(SeqCst)).then_some(Fault::Error(libc::ENOSPC))
        }));
        // Reading takes the refused pages back, so the pager's retries often find none to write.
        let (data, start) = (noise(1, LEN), Instant::now());
        while start.elapsed() < Duration::from_secs(2) {
            assert!(region[..] == data);
            assert!(pager.health().unwrap_err().to_string().contains("the flaky store"));
        }
        full.store(false, SeqCst);
        recovers(&pager);
        assert!(region[..] == data);
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn the_swap_limit_can_stop_the_process() {
    let (ended, stderr) = in_child(|| {
        round_trip(Pager::builder().cap(CAP).swap_limit(CAP / 64).on_swap_full(OnSwapFull::Abort));
    });
    assert!(!ended.success() && stderr.contains("--swap-limit"), "{ended}: {stderr}");
}

fn ends_in_sigbus(disable: &str, fault: fn() -> Fault) {
    let (ended, stderr) = in_child(|| {
        round_trip(flaky(move |call| (call == Call::Read).then(fault)).option("disable", disable));
    });
    assert_eq!(ended.signal(), Some(libc::SIGBUS), "{stderr}");
    assert!(stderr.contains("page at 0x") && stderr.contains("the flaky store"), "{stderr}");
}

/// The writing thread holds the pipe's lock while it waits for the page that the message is about.
#[test]
fn a_page_that_is_lost_on_its_way_to_stderr_fails_the_write() {
    // Only then does the write wait.
    common::has_kernel_faults();
    let (ended, stderr) = in_child(|| {
        let pager = flaky(|call| (call == Call::Read).then_some(Fault::Error(libc::EIO)));
        let mut region = pager.build().unwrap().region(4 * CAP).unwrap();
        // One long copy would come back to its first page.
        region.chunks_mut(4096).for_each(|page| page.copy_from_slice(&noise(1, 4096)));
        assert_eq!(
            nix::unistd::write(io::stderr(), &region[CAP..][..100]),
            Err(nix::Error::EFAULT)
        );
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn an_unreadable_page_raises_sigbus_after_a_message() {
    ends_in_sigbus("", || Fault::Error(libc::EIO));
}

#[test]
fn a_corrupt_page_raises_sigbus_even_without_uffdio_poison() {
    ends_in_sigbus("poison", || Fault::FlippedBit);
}

#[test]
fn a_lost_page_raises_sigbus_without_userfaultfd_too() {
    ends_in_sigbus("userfaultfd", || Fault::Error(libc::EIO));
}
