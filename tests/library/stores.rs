//! One suite, run through a pager against every store.
#![allow(unsafe_code)]

use std::io::{self, Read, Write};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use pagecap::store::Store;
use pagecap::{Builder, Pager, Region};

use crate::common;
use crate::common::child::in_child;
use crate::common::noise;
use crate::memory_store::Memory;

const PAGE: usize = 4096;
const CAP: usize = 2 << 20;
const LEN: usize = 4 * CAP;

/// A store in shared memory, with no lock: a child sees what its parent writes after the fork, as
/// it would in a file.
struct Forkable(Arc<memmap2::MmapRaw>);

impl Forkable {
    fn new() -> io::Result<Self> {
        let file = std::fs::File::from(memfd_create(c"store", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(1 << 30)?;
        Ok(Self(memmap2::MmapRaw::map_raw(&file)?.into()))
    }

    fn place(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset as usize + len <= self.0.len());
        self.0.as_mut_ptr().wrapping_add(offset as usize)
    }
}

impl Store for Forkable {
    fn name(&self) -> String {
        "the store in shared memory".into()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        for (offset, bytes) in batch {
            // SAFETY: the place is in the mapping, and the pager never overlaps two calls.
            unsafe { self.place(*offset, bytes.len()).copy_to(bytes.as_mut_ptr(), bytes.len()) };
        }
        Ok(())
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        for (offset, bytes) in batch {
            // SAFETY: as for `read`.
            unsafe { self.place(*offset, bytes.len()).copy_from(bytes.as_ptr(), bytes.len()) };
        }
        Ok(())
    }

    fn release(&self, bytes: Range<u64>) {
        let len = (bytes.end - bytes.start) as usize;
        // SAFETY: the place is in the mapping, and no longer in use.
        unsafe { self.place(bytes.start, len).write_bytes(0xdd, len) };
    }

    fn inherit(&self) -> io::Result<Box<dyn Store>> {
        Ok(Box::new(Self(self.0.clone())))
    }

    fn sibling(&self) -> io::Result<Box<dyn Store>> {
        Ok(Box::new(Self::new()?))
    }
}

/// Pages of every kind that a store may treat apart: noise, text, one repeated byte, and zeros.
fn contents(seed: u64) -> Vec<u8> {
    let mut bytes = noise(seed, LEN);
    for (number, page) in bytes.chunks_mut(PAGE).enumerate() {
        match (number + seed as usize) % 8 {
            0 => page.fill(0),
            1 => page.fill(page[0]),
            2..5 => (64..PAGE).for_each(|at| page[at] = page[at % 64]),
            _ => {}
        }
    }
    bytes
}

fn filled(builder: Builder) -> (Pager, Region) {
    let pager = builder.cap(CAP).build().unwrap();
    let mut region = pager.region(LEN).unwrap();
    region.copy_from_slice(&contents(0));
    (pager, region)
}

fn assert_paged_under_the_cap(pager: &Pager) {
    let stats = pager.stats();
    assert!(stats.pages_read > 0 && stats.store_errors == 0, "{stats}");
    assert!(stats.peak_resident_bytes <= CAP as u64, "{stats}");
    pager.health().unwrap();
}

/// Runs `body` in a forked child, which exits with 0 unless it panics.
fn forked(body: impl FnOnce()) -> Pid {
    // SAFETY: the process runs this test alone, and its other threads hold no lock that `body` takes.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => child,
        ForkResult::Child => {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).unwrap();
            let failed = catch_unwind(AssertUnwindSafe(body)).is_err();
            // SAFETY: it ends the process, without running the parent's exit handlers.
            unsafe { libc::_exit(failed.into()) }
        }
    }
}

fn assert_succeeds(child: Pid) {
    assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
}

fn bytes_come_back_as_they_were_last_written(builder: Builder) {
    let (pager, mut region) = filled(builder);
    let (mut model, mut random) = (contents(0), fastrand::Rng::with_seed(1));
    for step in 0..1000 {
        let start = random.usize(..LEN);
        let range = start..LEN.min(start + random.usize(..8 * PAGE));
        match step % 4 {
            0 => {
                random.fill(&mut model[range.clone()]);
                region[range.clone()].copy_from_slice(&model[range]);
            }
            1 => {
                model[range.clone()].fill(0);
                region.discard(range).unwrap();
            }
            _ => assert!(region[range.clone()] == model[range], "step {step}"),
        }
    }
    assert!(region[..] == model[..]);
    assert_paged_under_the_cap(&pager);
}

fn threads_share_the_store(builder: Builder) {
    let (pager, mut region) = filled(builder);
    let (old, new, share) = (contents(0), contents(1), LEN / 4);
    std::thread::scope(|scope| {
        for (part, (old, new)) in
            region.chunks_mut(share).zip(old.chunks(share).zip(new.chunks(share)))
        {
            scope.spawn(move || {
                assert!(part == old);
                part.copy_from_slice(new);
            });
        }
    });
    assert!(region[..] == new[..]);
    assert_paged_under_the_cap(&pager);
}

fn large_pages_are_stored_whole(builder: Builder) {
    let (pager, region) = filled(builder.page_size(64 << 10));
    assert!(region[..] == contents(0)[..]);
    assert_paged_under_the_cap(&pager);
}

fn each_process_of_a_fork_sees_its_own_snapshot(builder: Builder) {
    let (pager, mut region) = filled(builder);
    let (mut wait, mut go) = io::pipe().unwrap();
    let child = forked(|| {
        wait.read_exact(&mut [0]).unwrap();
        assert!(region[..] == contents(0)[..]);
        let mut mixed = contents(0);
        mixed[..LEN / 2].copy_from_slice(&contents(2)[..LEN / 2]);
        region[..LEN / 2].copy_from_slice(&mixed[..LEN / 2]);
        assert_succeeds(forked(|| assert!(region[..] == mixed[..])));
        assert!(region[..] == mixed[..]);
        assert_paged_under_the_cap(&pager);
    });
    // Twice, so that the space of the child's pages would be reused if it were not kept.
    region.copy_from_slice(&contents(3));
    region.copy_from_slice(&contents(1));
    go.write_all(&[0]).unwrap();
    assert_succeeds(child);
    assert!(region[..] == contents(1)[..]);
    assert_paged_under_the_cap(&pager);
}

fn a_child_keeps_its_pages_when_the_parent_drops_the_pager(builder: Builder) {
    let (pager, region) = filled(builder);
    let (mut wait, mut go) = io::pipe().unwrap();
    let child = forked(|| {
        wait.read_exact(&mut [0]).unwrap();
        assert!(region[..] == contents(0)[..]);
    });
    drop((pager, region));
    go.write_all(&[0]).unwrap();
    assert_succeeds(child);
}

type Case = fn(Builder);

/// The cases of the suite, each a test in a process of its own, where `$with` gives it a store.
macro_rules! cases {
    ($with:expr; $($case:ident),+) => {$(
        #[test]
        fn $case() {
            let with: fn(Case) = $with;
            let (status, said) = in_child(|| with(super::$case));
            assert!(status.success(), "{status}: {said}");
        }
    )+};
}

macro_rules! suite {
    ($store:ident, $with:expr $(, $more:ident)*) => {
        mod $store {
            use super::*;
            cases!($with; bytes_come_back_as_they_were_last_written, threads_share_the_store,
                large_pages_are_stored_whole $(, $more)*);
        }
    };
}

macro_rules! suite_with_fork {
    ($store:ident, $with:expr) => {
        suite!(
            $store,
            $with,
            each_process_of_a_fork_sees_its_own_snapshot,
            a_child_keeps_its_pages_when_the_parent_drops_the_pager
        );
    };
}

suite_with_fork!(swap_file, |case| case(Pager::builder().option("compress", "off")));
suite_with_fork!(compressed, |case| case(Pager::builder().option("compress", "on")));
suite_with_fork!(buffered, |case| case(Pager::builder().option("disable", "direct-io")));
suite_with_fork!(striped, |case| {
    let folders = [(); 3].map(|()| tempfile::tempdir_in("/var/tmp").unwrap());
    let list = std::env::join_paths(folders.iter().map(tempfile::TempDir::path)).unwrap();
    case(Pager::builder().option("swap-dir", list.to_str().unwrap()));
});
suite_with_fork!(custom, |case| case(Pager::builder().store(Forkable::new().unwrap())));
suite!(custom_without_fork, |case| case(Pager::builder().store(Memory::default())));
#[cfg(feature = "redis")]
suite_with_fork!(redis_server, |case| on_redis(common::servers::Servers::single(&[]), case));
#[cfg(feature = "redis")]
suite_with_fork!(redis_cluster, |case| on_redis(common::servers::Servers::cluster(), case));

#[cfg(feature = "redis")]
fn on_redis(servers: Option<common::servers::Servers>, case: Case) {
    if let Some(servers) = servers {
        case(Pager::builder().option("store", &servers.url()));
    }
}

#[test]
fn a_child_that_needs_a_store_without_fork_is_told_so_and_the_parent_goes_on() {
    let (status, said) = in_child(|| {
        let (pager, region) = filled(Pager::builder().store(Memory::default()));
        let child = forked(|| assert!(region[..] == contents(0)[..]));
        let end = waitpid(child, None).unwrap();
        assert!(matches!(end, WaitStatus::Signaled(_, Signal::SIGBUS, _)), "{end:?}");
        assert!(region[..] == contents(0)[..]);
        assert_paged_under_the_cap(&pager);
    });
    assert!(status.success(), "{status}: {said}");
    assert!(said.contains("the store in memory") && said.contains("fork"), "{said}");
}

/// A store whose `release` waits for leave, and only then drops the bytes.
struct SlowToRelease {
    memory: Memory,
    entered: Sender<()>,
    leave: Mutex<Receiver<()>>,
}

impl Store for SlowToRelease {
    fn name(&self) -> String {
        self.memory.name()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        self.memory.read(batch)
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        self.memory.write(batch)
    }

    fn release(&self, bytes: Range<u64>) {
        let _ = (self.entered.send(()), self.leave.lock().unwrap().recv());
        self.memory.release(bytes);
        let _ = self.entered.send(());
    }
}

#[test]
fn paging_goes_on_while_a_release_blocks_and_nothing_is_written_under_it() {
    let _deadline = common::deadline();
    let ((entered, releasing), (allow, leave)) = (channel(), channel());
    let store = SlowToRelease { memory: Memory::default(), entered, leave: leave.into() };
    let (pager, mut region) = filled(Pager::builder().store(store));
    region.discard(..).unwrap();
    releasing.recv().unwrap();
    region.copy_from_slice(&contents(1));
    drop(region.pin(..PAGE).unwrap());
    drop(allow);
    releasing.recv().unwrap();
    assert!(region[..] == contents(1)[..]);
    assert_paged_under_the_cap(&pager);
}
