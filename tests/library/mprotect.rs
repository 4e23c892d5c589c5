//! Regions that are paged with `mprotect` alone.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use pagecap::{Builder, FileMode, Pager, Serve};

use crate::common::child::in_child;
use crate::common::{deadline, noise, untested, without};

const PAGE: usize = 4096;

fn builder(cap: usize) -> Builder {
    Pager::builder().cap(cap).option("disable", without("userfaultfd,io-uring"))
}

#[test]
fn no_thread_sees_a_page_half_filled() {
    let _deadline = deadline();
    for (serve, disabled) in
        [(Serve::Inline, "userfaultfd,proc-mem"), (Serve::Thread, "userfaultfd")]
    {
        let pager =
            builder(1 << 20).serve(serve).option("disable", without(disabled)).build().unwrap();
        let (mut region, model) = (pager.region(4 << 20).unwrap(), noise(1, 4 << 20));
        region.copy_from_slice(&model);
        // All take the same path, and look first at the end of a page, which is filled last.
        let walk = || {
            let mut random = fastrand::Rng::with_seed(2);
            for end in (0..3000).map(|_| random.usize(1..=model.len() / PAGE) * PAGE) {
                assert_eq!(region[end - 8..end], model[end - 8..end]);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(walk)));
        assert!(pager.stats().major_faults > 1000 && pager.stats().peak_resident_bytes <= 1 << 20);
    }
}

#[test]
fn scattered_pages_leave_the_program_its_mappings_and_its_pins() {
    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
    let limit: usize = limit.trim().parse().unwrap();
    if limit > 1 << 20 {
        return untested("vm.max_map_count is too high to reach");
    }
    let (status, stderr) = in_child(|| {
        // Each of these pages would take two mappings.
        let builder =
            builder(limit * PAGE).readahead(0).option("disable", without("userfaultfd,guards"));
        let (count, pager) = (limit * 3 / 4, builder.build().unwrap());
        let mut region = pager.region(2 * count * PAGE).unwrap();
        let _pinned = region.pin(..PAGE).unwrap();
        for _ in 0..2 {
            assert!(region.iter().step_by(2 * PAGE).all(|byte| *byte == 0));
        }
        let mappings = std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
        assert!((limit / 4..limit / 2 + 1000).contains(&mappings), "{mappings}");
        assert_eq!((pager.stats().faults as usize, pager.stats().evictions), (count - 1, 0));
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(b"pinned").unwrap();
        assert_eq!(reader.read(&mut region[..PAGE]).unwrap(), 6);
    });
    assert!(status.success(), "{status}\n{stderr}");
}

#[test]
fn a_shared_file_is_flushed_while_other_pages_come_and_go() {
    let _deadline = deadline();
    let (file, model) = (tempfile::NamedTempFile::new_in("/var/tmp").unwrap(), noise(1, 3 << 20));
    file.as_file().set_len(model.len() as u64).unwrap();
    let pager = builder(2 << 20).build().unwrap();
    let (mut mapped, mut other) =
        (pager.map_file(&file, FileMode::Shared).unwrap(), pager.region(4 << 20).unwrap());
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                other.iter_mut().step_by(PAGE).for_each(|byte| *byte = byte.wrapping_add(1));
            }
        });
        mapped.copy_from_slice(&model);
        let flushed = mapped.flush();
        done.store(true, SeqCst);
        flushed.unwrap();
    });
    assert!(std::fs::read(&file).unwrap() == model);
}
