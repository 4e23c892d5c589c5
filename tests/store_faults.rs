//! Stores that fail: the first call, the second, and so on, once or for good.

#[path = "common/child.rs"]
mod child;
mod common;

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use child::in_child;
use common::{deadline, noise};
use pagecap::store::Store;
use pagecap::{Builder, OnSwapFull, Pager, Region};

const CAP: usize = 1 << 20;
const LEN: usize = 2 * CAP;

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Read,
    Write,
}

enum Fault {
    Error(i32),
    /// Reads succeed, with one bit wrong.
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
            Some(Fault::FlippedBit) => batch[0].1[77] ^= 1,
            None => {}
        }
        Ok(())
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        if let Some(Fault::Error(code)) = (self.plan)(Call::Write) {
            return Err(io::Error::from_raw_os_error(code));
        }
        let mut bytes = self.bytes.lock().unwrap();
        for (offset, buffer) in batch {
            let end = *offset as usize + buffer.len();
            let len = bytes.len().max(end);
            bytes.resize(len, 0);
            bytes[*offset as usize..end].copy_from_slice(buffer);
        }
        Ok(())
    }
}

fn flaky(plan: impl Fn(Call) -> Option<Fault> + Send + Sync + 'static) -> Builder {
    Pager::builder().cap(CAP).store(Flaky { bytes: Mutex::default(), plan })
}

/// Writes twice the cap, and reads it back.
fn round_trip(builder: Builder) -> (Pager, Region) {
    let pager = builder.build().unwrap();
    let (data, mut region) = (noise(1, LEN), pager.region(LEN).unwrap());
    region.copy_from_slice(&data);
    assert!(region[..] == data, "the bytes changed");
    (pager, region)
}

/// Fails the Nth call of a kind, for each N until a run makes too few calls to reach it.
fn fail_each_in_turn(kind: Call, fault: fn() -> Fault) {
    for nth in 0.. {
        let _deadline = deadline();
        let calls = Arc::new(AtomicUsize::new(0));
        let counted = calls.clone();
        round_trip(flaky(move |call| {
            (call == kind && counted.fetch_add(1, SeqCst) == nth).then(fault)
        }));
        if calls.load(SeqCst) <= nth {
            return assert!(nth > 0, "the store was never called");
        }
    }
}

#[test]
fn any_one_failed_write_loses_nothing() {
    fail_each_in_turn(Call::Write, || Fault::Error(libc::ENOSPC));
}

#[test]
fn any_one_failed_read_is_retried() {
    fail_each_in_turn(Call::Read, || Fault::Error(libc::EIO));
}

#[test]
fn any_one_flipped_bit_is_caught_and_read_again() {
    fail_each_in_turn(Call::Read, || Fault::FlippedBit);
}

#[test]
fn a_full_store_keeps_pages_resident_until_there_is_room() {
    let _deadline = deadline();
    let full = Arc::new(AtomicBool::new(true));
    let seen = full.clone();
    let (pager, region) = round_trip(flaky(move |call| {
        (call == Call::Write && seen.load(SeqCst)).then_some(Fault::Error(libc::ENOSPC))
    }));
    assert!(pager.health().unwrap_err().to_string().contains("the flaky store"));
    full.store(false, SeqCst);
    while pager.health().is_err() || pager.stats().resident_bytes > CAP as u64 {
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(region[..] == noise(1, LEN));
}

#[test]
fn the_swap_limit_can_stop_the_process() {
    let (ended, stderr) = in_child(|| {
        round_trip(Pager::builder().cap(CAP).swap_limit(CAP / 4).on_swap_full(OnSwapFull::Abort));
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

#[test]
fn an_unreadable_page_raises_sigbus_after_a_message() {
    ends_in_sigbus("", || Fault::Error(libc::EIO));
}

#[test]
fn a_corrupt_page_raises_sigbus_even_without_uffdio_poison() {
    ends_in_sigbus("poison", || Fault::FlippedBit);
}
