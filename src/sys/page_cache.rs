//! How much of a file is in RAM, and writing that back.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, fstatfs};

use super::files::FileId;
use super::info::page_size;
use super::memory::not_resident;
use super::{maps, vm};

/// The `libc` crate lacks it. It is the same on every processor.
const CACHESTAT: libc::c_long = 451;

/// Calls `work` on the addresses of a mapping of a file that cannot be touched.
fn with_mapping<T>(
    file: &File,
    bytes: Range<u64>,
    work: impl FnOnce(Range<usize>) -> T,
) -> Option<T> {
    let (len, from) = ((bytes.end - bytes.start) as usize, (file.as_raw_fd(), bytes.start as i64));
    // SAFETY: the mapping is new.
    unsafe {
        let at = vm::map((0, len), libc::PROT_NONE, libc::MAP_SHARED, from).ok()?;
        let result = work(at..at + len);
        vm::unmap(at, len).ok().map(|()| result)
    }
}

/// The numbers by which `/proc/PID/maps` knows a file.
pub fn id_in_maps(file: &File) -> Option<FileId> {
    with_mapping(file, 0..1, |bytes| {
        let text = maps::own()?;
        let line = maps::lines(&text).find(|line| line.bytes.contains(&bytes.start))?;
        Some(line.file)
    })?
}

/// If so, its pages and its mappings are those of another file, beneath it.
pub fn is_overlaid(file: &File) -> bool {
    fstatfs(file).is_ok_and(|found| found.filesystem_type() == OVERLAYFS_SUPER_MAGIC)
}

/// The range starts at a page, and is not empty.
pub fn cached_bytes(file: &File, bytes: Range<u64>, is_overlaid: bool) -> u64 {
    let (range, mut counts) = ([bytes.start, bytes.end - bytes.start], [0u64; 5]);
    let words =
        [file.as_raw_fd() as usize, &raw const range as usize, &raw mut counts as usize, 0, 0, 0];
    // SAFETY: both outlive the call.
    if is_overlaid || unsafe { vm::call(CACHESTAT, words) }.is_err() {
        let resident =
            |all: Range<usize>| all.len().div_ceil(page_size()) - not_resident(all).count();
        counts[0] = with_mapping(file, bytes, resident).unwrap_or(0) as u64;
    }
    counts[0] * page_size() as u64
}

/// Makes the pages clean, though not durable.
pub fn write_back(file: &File, is_overlaid: bool) {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes only numbers.
    if is_overlaid || unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } != 0 {
        let _ = file.sync_data();
    }
}

/// Drops the pages that are clean, and that no process has mapped.
pub fn drop_unused(file: &File, bytes: Range<u64>) {
    let (start, len) = (bytes.start as i64, (bytes.end - bytes.start) as i64);
    let _ = posix_fadvise(file, start, len, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}
