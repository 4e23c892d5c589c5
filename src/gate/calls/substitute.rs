//! A buffer of the gate's that the kernel is given in place of the program's, when those cannot be held.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::fcntl::{FallocateFlags, fallocate};

use super::structs::iovec;
use crate::gate::arch::page_size;
use crate::gate::process::{in_context, process};
use crate::gate::uaccess;
use crate::store::swap::create_unnamed;
use crate::sys::process::check_file_limit;
use crate::sys::thread::{self, Thread};
use crate::sys::vm;

/// Buffers of up to this size are kept for reuse.
pub const REUSED_BYTES: usize = 1 << 20;
/// The most memory that is taken for a copy which is sure to be filled.
pub const MOST_IN_MEMORY: usize = 128 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backing {
    /// It takes memory only where it is written, so a thread that waits for data takes none.
    Memory,
    /// The same, but it is never used again, as the kernel may still refer to its pages after the call.
    FreshMemory,
    /// A file in the swap folder, which the kernel pages by itself.
    File,
}

impl Backing {
    /// For a copy of which so much will be written.
    pub fn for_len(len: usize) -> Self {
        if len <= MOST_IN_MEMORY { Self::FreshMemory } else { Self::File }
    }
}

/// Unmaps a file's pages as fast as they are mapped, so that they do not add up in the process's RSS.
struct Trimmer {
    thread: Thread,
    is_finished: Arc<AtomicBool>,
}

impl Trimmer {
    fn start(at: usize, len: usize) -> Option<Self> {
        let is_finished = Arc::new(AtomicBool::new(false));
        let theirs = is_finished.clone();
        let trim = move || {
            if !process().filters.any() {
                thread::ask_for_short_slices();
            }
            while !theirs.load(SeqCst) {
                // SAFETY: the pages are the file's, so their bytes stay.
                let _ = unsafe { vm::advise(at..at + len, libc::MADV_DONTNEED) };
                std::thread::sleep(Duration::from_micros(200));
            }
        };
        Some(Self { thread: process().host().spawn("pagecap-trim", trim).ok()?, is_finished })
    }

    fn stop(self) {
        self.is_finished.store(true, SeqCst);
        self.thread.join();
    }
}

/// A file with room for so many bytes. A write to a mapping could not report a full disk.
fn scratch_file(len: usize) -> Option<File> {
    check_file_limit(len as u64).ok()?;
    let file = create_unnamed(process().settings().scratch_folder()).ok()?;
    match fallocate(&file, FallocateFlags::empty(), 0, len as i64) {
        Err(nix::Error::EOPNOTSUPP) => file.set_len(len as u64).ok()?,
        outcome => outcome.ok()?,
    }
    Some(file)
}

pub struct Substitute {
    mapping: iovec,
    start: usize,
    is_reused: bool,
    trimmer: Option<Trimmer>,
}

impl Substitute {
    /// For `len` bytes at an address, of which the kernel could touch the first `valid`. It meets a bad
    /// address at the same place here, or else finds the same alignment, which direct I/O judges.
    pub fn new([like, len]: iovec, valid: usize, backing: Backing) -> Option<Self> {
        let offset = if valid < len { valid.wrapping_neg() } else { like } % page_size();
        let is_reused = backing == Backing::Memory && valid == len && len <= REUSED_BYTES;
        let size = if is_reused { REUSED_BYTES + page_size() } else { offset + len };
        // SAFETY: the mapping is new.
        let fresh = |prot: i32| unsafe { vm::map((0, size), prot, vm::OWN, (-1, 0)) }.ok();
        let at = match is_reused {
            true => process().bounce_buffers.take().or_else(|| fresh(vm::READ_WRITE)),
            false => fresh(libc::PROT_NONE),
        }?;
        let mut this = Self { mapping: [at, size], start: at + offset, is_reused, trimmer: None };
        let open = offset + valid;
        if !is_reused && (backing != Backing::File || !this.map_file(open)) {
            // SAFETY: it is part of that mapping.
            unsafe { vm::protect(at..at + open, vm::READ_WRITE) }.ok()?;
        }
        Some(this)
    }

    /// Returns false if there can be no file, as at a limit on descriptors.
    fn map_file(&mut self, len: usize) -> bool {
        let (at, flags) = (self.mapping[0], libc::MAP_SHARED | libc::MAP_FIXED);
        in_context(|| {
            let file = scratch_file(len)?;
            // SAFETY: it is part of the mapping, which is still empty.
            unsafe {
                vm::map((at, len), vm::READ_WRITE, flags, (file.as_raw_fd(), 0)).ok()?;
                let _ = vm::advise(at..at + len, libc::MADV_DONTFORK);
            }
            self.trimmer = Trimmer::start(at, len);
            Some(())
        })
        .is_some()
    }

    pub fn start(&self) -> usize {
        self.start
    }

    /// Copies the program's buffers in, one after another. Returns how many bytes it could.
    pub fn fill(&self, buffers: impl IntoIterator<Item = iovec>) -> usize {
        // SAFETY: it writes to the gate's own mapping.
        copy_each(buffers, |[at, len], done| unsafe {
            uaccess::copy_some(self.start + done, at, len)
        })
    }

    /// Copies out to the program's buffers, from an offset on. Returns how many bytes it could.
    pub fn write_back(&self, from: usize, buffers: impl IntoIterator<Item = iovec>) -> usize {
        let source = self.start + from;
        // SAFETY: the call would have written there.
        copy_each(buffers, |[at, len], done| unsafe { uaccess::copy_some(at, source + done, len) })
    }

    /// Copies out the parts that differ from the program's bytes. Returns how many bytes it could not.
    pub fn write_changes(&self, at: usize, len: usize) -> usize {
        type Part = [u64; 32];
        let differs = |from: &usize| {
            uaccess::read::<Part>(at + from)
                .ok()
                .is_none_or(|theirs| uaccess::read::<Part>(self.start + from) != Ok(theirs))
        };
        let changed = (0..len).step_by(size_of::<Part>()).filter(differs);
        let parts = changed.map(|from| (from, size_of::<Part>().min(len - from)));
        parts.map(|(from, len)| len - self.write_back(from, [[at + from, len]])).sum()
    }
}

/// `copy` is given a buffer and the count so far, and returns how much of the buffer it has copied.
fn copy_each(
    buffers: impl IntoIterator<Item = iovec>,
    copy: impl Fn(iovec, usize) -> usize,
) -> usize {
    let mut done = 0;
    for [at, len] in buffers {
        let copied = copy([at, len], done);
        done += copied;
        if copied < len {
            break;
        }
    }
    done
}

impl Drop for Substitute {
    fn drop(&mut self) {
        if let Some(trimmer) = self.trimmer.take() {
            in_context(|| trimmer.stop());
        }
        let [at, size] = self.mapping;
        if !self.is_reused || !process().bounce_buffers.keep(at) {
            // SAFETY: the mapping is this call's.
            let _ = unsafe { vm::unmap(at, size) };
        }
    }
}
