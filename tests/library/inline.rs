//! Regions whose faults are served by the faulting thread, in a signal handler.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use pagecap::{Builder, Pager, Region, Serve, Tracking};

use crate::common::child::in_child;
use crate::common::{deadline, noise};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const LEN: usize = 8 * MIB;
const TRACKERS: [Tracking; 2] = [Tracking::Uffd, Tracking::Mprotect];

thread_local!(static ALLOCATOR_CALLS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATOR_CALLS.set(ALLOCATOR_CALLS.get() + 1);
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        ALLOCATOR_CALLS.set(ALLOCATOR_CALLS.get() + 1);
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn inline(tracking: Tracking) -> Builder {
    Pager::builder().cap(2 * MIB).serve(Serve::Inline).tracking(tracking)
}

/// A region with pages both resident and stored.
fn busy_region(tracking: Tracking) -> Region {
    let mut region = inline(tracking).build().unwrap().region(LEN).unwrap();
    region.copy_from_slice(&noise(1, LEN));
    region
}

fn set_action(signal: Signal, handler: extern "C" fn(i32)) {
    let action = SigAction::new(SigHandler::Handler(handler), SaFlags::SA_RESTART, SigSet::empty());
    // SAFETY: the handlers here are async-signal-safe.
    unsafe { sigaction(signal, &action) }.unwrap();
}

/// A fault can come while the program is inside its allocator.
#[test]
fn no_kind_of_fault_calls_the_programs_allocator() {
    let _deadline = deadline();
    let file = tempfile::NamedTempFile::new_in("/var/tmp").unwrap();
    std::fs::write(&file, noise(2, LEN)).unwrap();
    for (tracking, policy) in TRACKERS.into_iter().flat_map(|it| [(it, "clock"), (it, "lru")]) {
        let pager = inline(tracking).policy(policy).option("compress", "on").build().unwrap();
        let mapped = pager.map_file(file.path(), pagecap::FileMode::Private).unwrap();
        let (mut regions, mut rng) =
            ([pager.region(LEN).unwrap(), mapped], fastrand::Rng::with_seed(1));
        let before = ALLOCATOR_CALLS.get();
        for step in 0..20_000 {
            let page = if step % 4000 < 2500 {
                rng.usize(..LEN / PAGE) >> rng.u8(..4)
            } else {
                step % (LEN / PAGE)
            };
            let bytes = &mut regions[step / 10_000][page * PAGE..][..PAGE];
            match rng.u8(..8) {
                0 => rng.fill(bytes),
                1 => bytes[step % PAGE] = 1,
                _ => _ = black_box(bytes[0]),
            }
        }
        assert_eq!(ALLOCATOR_CALLS.get(), before, "{policy} with {tracking}");
        let stats = pager.stats();
        let kinds = [
            stats.zero_faults,
            stats.minor_faults,
            stats.major_faults,
            stats.tracking_traps,
            stats.compressions,
        ];
        assert!(!kinds.contains(&0), "{stats}");
    }
}

#[test]
fn threads_that_fault_on_the_same_pages_lose_no_write() {
    let _deadline = deadline();
    const THREADS: usize = 8;
    for tracking in TRACKERS {
        let pager = inline(tracking).build().unwrap();
        let mut region = pager.region(LEN).unwrap();
        region.copy_from_slice(&noise(1, LEN));
        region.chunks_mut(PAGE).for_each(|page| page[..8].fill(0));
        // SAFETY: the region is aligned, and is used in no other way meanwhile.
        let words = unsafe {
            std::slice::from_raw_parts(region.as_mut_ptr().cast::<AtomicUsize>(), LEN / 8)
        };
        let counter = |page: usize| &words[page * PAGE / 8];
        std::thread::scope(|scope| {
            for _ in 0..THREADS {
                scope.spawn(|| {
                    (0..LEN / PAGE).for_each(|step| {
                        _ = counter(step * step * 2 % 2048 + step % 2).fetch_add(1, SeqCst)
                    })
                });
            }
        });
        let total: usize = (0..LEN / PAGE).map(|page| counter(page).load(SeqCst)).sum();
        assert_eq!(total, THREADS * LEN / PAGE, "{tracking}");
        assert!(pager.stats().peak_resident_bytes <= 2 * MIB as u64);
    }
}

#[test]
fn the_programs_own_handlers_can_touch_a_region_at_any_moment() {
    static START: AtomicUsize = AtomicUsize::new(0);
    static TOUCHES: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn touch(_: i32) {
        let page = TOUCHES.fetch_add(1, SeqCst) * 769 % (LEN / PAGE);
        // SAFETY: the region outlives the signals.
        unsafe { (START.load(SeqCst) as *const u8).add(page * PAGE).read_volatile() };
    }
    let (ended, stderr) = in_child(|| {
        for tracking in TRACKERS {
            let (region, right) = (busy_region(tracking), noise(1, LEN));
            START.store(region.as_ptr() as usize, SeqCst);
            TOUCHES.store(0, SeqCst);
            set_action(Signal::SIGUSR1, touch);
            // SAFETY: the call has no requirements.
            let (target, stop) =
                (unsafe { libc::pthread_self() }, Arc::new(AtomicBool::new(false)));
            let stopped = stop.clone();
            let sender = std::thread::spawn(move || {
                while !stopped.load(SeqCst) {
                    // SAFETY: the target joins this thread.
                    unsafe { libc::pthread_kill(target, libc::SIGUSR1) };
                    std::thread::sleep(std::time::Duration::from_micros(300));
                }
            });
            while TOUCHES.load(SeqCst) < 1000 {
                let index = fastrand::usize(..LEN);
                assert_eq!(region[index], right[index]);
            }
            stop.store(true, SeqCst);
            sender.join().unwrap();
        }
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

/// Reads past the end of a file.
fn raise_a_real_sigbus() {
    let region = busy_region(Tracking::Uffd);
    // SAFETY: the read ends this process.
    let beyond =
        unsafe { memmap2::MmapOptions::new().len(PAGE).map(&tempfile::tempfile().unwrap()) };
    assert!(region[..] == noise(1, LEN));
    black_box(beyond.unwrap()[0]);
}

#[test]
fn a_real_sigbus_still_kills() {
    let (ended, stderr) = in_child(raise_a_real_sigbus);
    assert_eq!(ended.signal(), Some(libc::SIGBUS), "{stderr}");
}

#[test]
fn a_real_sigbus_reaches_the_handler_that_was_there() {
    extern "C" fn leave(_: i32) {
        // SAFETY: `_exit` is async-signal-safe.
        unsafe { libc::_exit(42) }
    }
    let (ended, stderr) = in_child(|| {
        set_action(Signal::SIGBUS, leave);
        raise_a_real_sigbus();
    });
    assert_eq!(ended.code(), Some(42), "{stderr}");
}

#[test]
fn a_child_that_is_forked_amid_faults_has_its_own_copy() {
    let (ended, stderr) = in_child(|| {
        for tracking in TRACKERS {
            let (region, right, stop) =
                (busy_region(tracking), noise(1, LEN), AtomicBool::new(false));
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    while !stop.load(SeqCst) {
                        black_box(region[fastrand::usize(..LEN)]);
                    }
                });
                let outcomes = [(); 8].map(|()| {
                    // SAFETY: the child only compares bytes and exits.
                    match unsafe { fork() }.unwrap() {
                        // SAFETY: as above.
                        ForkResult::Child => unsafe { libc::_exit((region[..] != right).into()) },
                        ForkResult::Parent { child } => waitpid(child, None).unwrap(),
                    }
                });
                stop.store(true, SeqCst);
                assert!(
                    outcomes.iter().all(|it| matches!(it, WaitStatus::Exited(_, 0))),
                    "{outcomes:?}"
                );
            });
            assert!(region[..] == right);
        }
    });
    assert!(ended.success(), "{ended}: {stderr}");
}

#[test]
fn a_system_call_takes_a_pinned_range_and_fails_cleanly_on_an_absent_page() {
    use std::io::Write;
    let _deadline = deadline();
    let (region, mut file) = (busy_region(Tracking::Uffd), tempfile::NamedTempFile::new().unwrap());
    let outcome = tempfile::tempfile().unwrap().write_all(&region);
    assert_eq!(outcome.unwrap_err().raw_os_error(), Some(libc::EFAULT));
    let _pinned = region.pin(..MIB / 2).unwrap();
    file.write_all(&region[..MIB / 2]).unwrap();
    assert!(std::fs::read(file).unwrap() == noise(1, LEN)[..MIB / 2]);
}

fn touch_a_lost_page(missing: &str) {
    let pager = inline(Tracking::Uffd).option("disable", missing).build().unwrap();
    let region = pager.region_with(LEN, |_, _| Err(std::io::Error::other("no such row"))).unwrap();
    black_box(region[0]);
}

fn is_named_and_raises_sigbus(lose: fn()) {
    let (ended, stderr) = in_child(lose);
    assert!(
        ended.signal() == Some(libc::SIGBUS) && stderr.contains("no such row"),
        "{ended}: {stderr}"
    );
}

#[test]
fn a_lost_page_is_named_and_raises_sigbus() {
    is_named_and_raises_sigbus(|| touch_a_lost_page("move"));
}

#[test]
fn a_lost_page_raises_sigbus_where_it_cannot_be_poisoned() {
    is_named_and_raises_sigbus(|| touch_a_lost_page("poison"));
}
