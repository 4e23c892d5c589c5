//! A program written against b597452. It must keep compiling and passing as it is.

use std::io::{Read, Seek, Write};

use pagecap::{Compress, FileMode, OnSwapFull, PagedVec, Pager, Serve, Tracking};

const MIB: usize = 1 << 20;

pub fn main() -> Result<(), Box<dyn std::error::Error>> {
    let pager = Pager::builder()
        .cap(4 * MIB)
        .gate(cfg!(target_arch = "x86_64"))
        .serve(Serve::Inline)
        .tracking(Tracking::Uffd)
        .policy("backoff")
        .compress(Compress::Auto)
        .readahead(MIB)
        .swap_limit(256 * MIB)
        .on_swap_full(OnSwapFull::Continue)
        .option("disable", "userfaultfd")
        .build()?;

    let mut numbers = PagedVec::with_capacity(&pager, 1000)?;
    numbers.extend((0..2_000_000u64).map(|number| number.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    numbers.retain(|number| number % 2 == 0);
    assert_eq!((numbers.len(), numbers[1]), (1_000_000, 0x3c6e_f372_fe94_f82a));

    let mut region = pager.region(8 * MIB)?;
    region.set_limits(0, 4 * MIB)?;
    region.as_mut_slice_of::<u64>()[..numbers.len()].copy_from_slice(&numbers);
    let mut file = tempfile::NamedTempFile::new_in("/var/tmp")?;
    let pinned = region.pin(..4096)?;
    file.write_all(&region[..4096])?;
    drop(pinned);
    region.write_to(4096.., &mut file)?;
    region.discard(..)?;
    assert!(region.iter().all(|byte| *byte == 0));

    let mut mapped = pager.map_file(file.path(), FileMode::Shared)?;
    mapped.prefetch(..MIB)?;
    assert!(mapped.as_slice_of::<u64>()[..numbers.len()] == numbers[..]);
    mapped[..8].copy_from_slice(b"b597452!");
    mapped.flush()?;
    let mut start = [0; 8];
    file.rewind()?;
    file.read_exact(&mut start)?;
    assert_eq!(&start, b"b597452!");

    let filled = pager.region_with(64 * MIB, |offset, bytes| {
        bytes.fill((offset / MIB) as u8);
        Ok(())
    })?;
    assert_eq!(filled[42 * MIB], 42);

    pager.set_cap(2 * MIB)?;
    pager.health()?;
    let stats = pager.stats();
    assert!(stats.peak_resident_bytes <= 4 * MIB as u64 && stats.major_faults > 0);
    assert!(stats.wall_stall_ns > 0 && mapped.stats()?.writebacks > 0);
    Ok(())
}
