//! A round on regions: threads, atomics, futexes, system calls, pins, discards, forks and caps.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use pagecap::{FileMode, Pager, Region};

use crate::common::noise;
use crate::common::progress::STALL_LIMIT;
use crate::{MIB, Mix, pick};

const PAGE: usize = 4096;
const OPERATIONS: usize = 250;

/// Noise, text that compresses, one repeated byte, or zeros.
fn contents(random: &mut Rng, len: usize) -> Vec<u8> {
    match random.u8(..6) {
        0 => vec![0; len],
        1 => vec![random.u8(..); len],
        2 | 3 => noise(random.u64(..), 700).into_iter().cycle().take(len).collect(),
        _ => noise(random.u64(..), len),
    }
}

/// One thread's region, and what it should hold.
struct Tenant {
    region: Region,
    model: Vec<u8>,
    /// With its mode, if the region is of a file.
    file: Option<(tempfile::NamedTempFile, FileMode)>,
}

impl Tenant {
    fn new(pager: &Pager, random: &mut Rng, most: usize) -> Self {
        let len = random.usize(most / 2..most);
        if random.u8(..4) > 0 {
            return Self { region: pager.region(len).unwrap(), model: vec![0; len], file: None };
        }
        let (file, model) =
            (tempfile::NamedTempFile::new_in("/var/tmp").unwrap(), contents(random, len));
        fs::write(&file, &model).unwrap();
        let mode = pick(random, &[FileMode::Private, FileMode::Shared]);
        Self { region: pager.map_file(&file, mode).unwrap(), model, file: Some((file, mode)) }
    }

    fn is_shared(&self) -> bool {
        matches!(self.file, Some((_, FileMode::Shared)))
    }

    fn span(&self, random: &mut Rng, most: usize) -> std::ops::Range<usize> {
        let start = random.usize(..self.model.len());
        start..self.model.len().min(start + random.usize(1..most))
    }

    fn write(&mut self, random: &mut Rng) {
        let most = pick(random, &[16, 3 * PAGE, MIB]);
        let span = self.span(random, most);
        let bytes = contents(random, span.len());
        self.region[span.clone()].copy_from_slice(&bytes);
        self.model[span].copy_from_slice(&bytes);
    }

    fn check(&self, span: std::ops::Range<usize>) {
        assert!(self.region[span.clone()] == self.model[span.clone()], "wrong bytes in {span:?}");
    }

    /// Sends pinned pages to a file, and reads them back in elsewhere. Direct I/O needs whole pages.
    fn through_the_kernel(&mut self, random: &mut Rng, scratch: &File) {
        let len = random.usize(1..4) * PAGE;
        let [from, to] = [(); 2].map(|()| random.usize(..(self.model.len() - len) / PAGE) * PAGE);
        // Others may have pinned all that can be.
        let pins = self
            .region
            .pin(from..from + len)
            .and_then(|pin| Ok((pin, self.region.pin(to..to + len)?)));
        if let Ok(_pins) = pins {
            scratch.write_all_at(&self.region[from..from + len], 0).unwrap();
            scratch.read_exact_at(&mut self.region[to..to + len], 0).unwrap();
            self.model.copy_within(from..from + len, to);
        }
    }

    /// The child checks its snapshot while the parent changes its own.
    fn fork(&mut self, random: &mut Rng) {
        // SAFETY: the child uses only this thread's data and the allocator, and leaves by `_exit`.
        let child = match unsafe { fork() }.unwrap() {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                nix::unistd::alarm::set(STALL_LIMIT.as_secs() as u32);
                let outcome = catch_unwind(AssertUnwindSafe(|| {
                    (0..4).for_each(|_| self.write(random));
                    self.check(0..self.model.len());
                }));
                // SAFETY: it is always safe to leave.
                unsafe { libc::_exit(outcome.is_err().into()) }
            }
        };
        random.u64(..);
        (0..8).for_each(|_| self.write(random));
        assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
    }
}

/// Memory that all threads use: a futex, a count that it guards, and an atomic count on each page.
struct Common(Region);

impl Common {
    const PAGES: usize = 300;

    fn word(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: the word is in the region, is aligned, and is only ever used as an atomic.
        unsafe { AtomicU64::from_ptr(self.0.as_ptr().add(offset).cast_mut().cast()) }
    }

    fn add_under_the_lock(&self) {
        // SAFETY: as for `word`.
        let lock = unsafe { AtomicU32::from_ptr(self.0.as_ptr().add(8).cast_mut().cast()) };
        let futex = |operation: i32| {
            // SAFETY: the word outlives the call. If its page is absent, a wait may fail, and is tried again.
            unsafe {
                libc::syscall(
                    libc::SYS_futex,
                    lock.as_ptr(),
                    operation | libc::FUTEX_PRIVATE_FLAG,
                    1,
                    0usize,
                )
            }
        };
        while lock.swap(1, SeqCst) == 1 {
            futex(libc::FUTEX_WAIT);
        }
        let count = self.word(PAGE * (Self::PAGES - 1) + 16);
        count.store(count.load(SeqCst) + 1, SeqCst);
        lock.store(0, SeqCst);
        futex(libc::FUTEX_WAKE);
    }
}

/// Returns how many additions it made: atomic ones, and ones under the lock.
fn work(
    pager: &Pager,
    common: &Common,
    mut random: Rng,
    caps: (usize, usize),
    most: usize,
) -> [u64; 2] {
    let random = &mut random;
    let flags = libc::O_TMPFILE | pick(random, &[0, libc::O_DIRECT]);
    let scratch =
        File::options().read(true).write(true).custom_flags(flags).open("/var/tmp").unwrap();
    let (mut tenant, mut added) = (Tenant::new(pager, random, most), [0; 2]);
    for _ in 0..OPERATIONS {
        match random.u16(..400) {
            0 => tenant = Tenant::new(pager, random, most),
            1 | 2 if !tenant.is_shared() => tenant.fork(random),
            // A cap may be too small for what is pinned.
            3..6 => _ = pager.set_cap(random.usize(caps.0..=caps.1)),
            6..10 => {
                tenant.region.flush().unwrap();
                let shared = tenant.file.as_ref().filter(|_| tenant.is_shared());
                assert!(shared.is_none_or(|(file, _)| fs::read(file).unwrap() == tenant.model));
            }
            10..20 => tenant.region.prefetch(tenant.span(random, MIB)).unwrap(),
            20..35 if tenant.file.is_none() => {
                let span = tenant.span(random, MIB);
                tenant.region.discard(span.clone()).unwrap();
                tenant.model[span].fill(0);
            }
            35..55 => tenant.through_the_kernel(random, &scratch),
            55..85 => {
                common.add_under_the_lock();
                added[1] += 1;
            }
            85..130 => {
                common.word(PAGE * random.usize(..Common::PAGES)).fetch_add(1, SeqCst);
                added[0] += 1;
            }
            130..260 => tenant.write(random),
            _ => {
                let most = pick(random, &[16, 3 * PAGE, MIB]);
                tenant.check(tenant.span(random, most));
            }
        }
    }
    tenant.check(0..tenant.model.len());
    added
}

/// Has the kernel age pages, as it does when memory is short.
fn age(region: &Region, done: &AtomicBool) {
    while !done.load(SeqCst) {
        // SAFETY: this advice changes no bytes.
        unsafe { libc::madvise(region.as_ptr().cast_mut().cast(), region.len(), libc::MADV_COLD) };
        std::thread::sleep(Duration::from_micros(100));
    }
}

/// Leaves the pager empty.
pub fn round(pager: &Pager, &Mix { caps, threads, .. }: &Mix, mut random: Rng) {
    let (common, done) =
        (Common(pager.region(Common::PAGES * PAGE).unwrap()), AtomicBool::new(false));
    let most = (2 * caps.1 / threads).max(2 * MIB);
    let added = std::thread::scope(|scope| {
        let common = &common;
        let spawn = |random: Rng| scope.spawn(move || work(pager, common, random, caps, most));
        let workers: Vec<_> = (0..threads).map(|_| spawn(random.fork())).collect();
        scope.spawn(|| age(&common.0, &done));
        let counts: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, SeqCst);
        let counts = counts.into_iter().map(Result::unwrap);
        counts.fold([0; 2], |sum, added| [sum[0] + added[0], sum[1] + added[1]])
    });
    let atomic = (0..Common::PAGES).map(|page| common.word(page * PAGE).load(SeqCst)).sum();
    assert_eq!([atomic, common.word(PAGE * (Common::PAGES - 1) + 16).load(SeqCst)], added);
    drop(common);
    pager.health().unwrap();
    // What was frozen for the last child comes back when the pager hears that it has gone.
    while pager.stats().stored_bytes > 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    let stats = pager.stats();
    assert_eq!((stats.touched_bytes, stats.compressed_bytes, stats.store_errors), (0, 0, 0));
    assert!(stats.peak_resident_bytes <= caps.1 as u64, "{stats}");
}
