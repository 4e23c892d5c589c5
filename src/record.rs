//! Writes the references that a pager saw to a file. `docs/traces.md` gives the format.
//!
//! Many processes append to one file, so after the header it is a row of chunks, each complete in
//! itself and written with one call. Numbers of fixed width are little-endian.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::time::SystemTime;

use crate::sys::host::Host;
use crate::sys::{self, guarded::Fd};

/// Starts the file. The version, the page size and the cap follow, in 8 bytes each.
#[cfg(feature = "cli")]
pub const MAGIC: [u8; 8] = *b"\x89pagecap";
#[cfg(feature = "cli")]
pub const VERSION: u64 = 1;
/// A chunk starts with a checksum (4 bytes), the length of its events (4) and its space (8).
pub const CHUNK_HEADER: usize = 16;
/// The most bytes in a chunk, with its header.
pub const LARGEST_CHUNK: usize = 1 << 16;
/// A tag and two numbers.
const LARGEST_EVENT: usize = 21;

/// Bits of a touch's tag.
pub const WRITE: u8 = 1;
pub const FRESH: u8 = 2;
/// The tag of a discard.
pub const DISCARD: u8 = 4;

/// The checksum of all that follows it in a chunk.
pub fn checksum(bytes: &[u8]) -> [u8; 4] {
    (twox_hash::XxHash3_64::oneshot(bytes) as u32).to_le_bytes()
}

/// Starts an empty recording, in place of whatever was at `path`.
#[cfg(feature = "cli")]
pub fn create(path: &Path, page_bytes: usize, cap_bytes: usize) -> io::Result<()> {
    let [version, page, cap] = [VERSION, page_bytes as u64, cap_bytes as u64].map(u64::to_le_bytes);
    std::fs::write(path, [MAGIC, version, page, cap].as_flattened())
}

/// Records one address space. It allocates only when it is made, and to report a failure.
pub struct Recorder {
    file: Fd,
    /// The chunk being filled, from its header on.
    chunk: Vec<u8>,
    /// The page of the chunk's last event, which the next is relative to.
    previous: u64,
    process: u32,
    failed: bool,
}

impl Recorder {
    /// Joins a recording that [`create`] started.
    pub fn append(path: &Path, host: Host) -> io::Result<Self> {
        let file = host.keep(File::options().append(true).open(path)?);
        let process = std::process::id();
        // A forked child inherits the hasher's keys, so they alone would repeat.
        let space = RandomState::new().hash_one((process, SystemTime::now()));
        let mut chunk = Vec::with_capacity(LARGEST_CHUNK);
        chunk.extend([[0; 8], space.to_le_bytes()].as_flattened());
        Ok(Self { file, chunk, previous: 0, process, failed: false })
    }

    /// A fault or a trap. A `fresh` page had no contents, so no cap would have made it a read.
    pub fn touch(&mut self, page: u64, write: bool, fresh: bool) {
        self.begin(if write { WRITE } else { 0 } | if fresh { FRESH } else { 0 }, page);
    }

    /// The program gave these pages up.
    pub fn discard(&mut self, pages: Range<u64>) {
        if !pages.is_empty() {
            self.begin(DISCARD, pages.start);
            self.push_number(pages.end - pages.start);
        }
    }

    /// Writes out what has been recorded so far.
    pub fn flush(&mut self) {
        let length = self.chunk.len() - CHUNK_HEADER;
        if length > 0 && !self.failed {
            self.chunk[4..8].copy_from_slice(&(length as u32).to_le_bytes());
            let sum = checksum(&self.chunk[4..]);
            self.chunk[..4].copy_from_slice(&sum);
            if let Err(error) = self.write_chunk() {
                self.failed = true;
                sys::stderr::say(&format!(
                    "cannot write the recorded trace, so it ends here: {error}"
                ));
            }
        }
        self.chunk.truncate(CHUNK_HEADER);
        self.previous = 0;
    }

    /// Never continues a short write: another process's chunk could land in between.
    fn write_chunk(&mut self) -> io::Result<()> {
        loop {
            match self.file.lend(File::from, |mut file| file.write(&self.chunk)) {
                Ok(count) if count == self.chunk.len() => return Ok(()),
                Ok(_) => return Err(io::Error::other("the file has no room to grow")),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn begin(&mut self, tag: u8, page: u64) {
        if self.chunk.len() + LARGEST_EVENT > LARGEST_CHUNK {
            self.flush();
        }
        self.chunk.push(tag);
        let step = page.wrapping_sub(std::mem::replace(&mut self.previous, page)) as i64;
        self.push_number(((step << 1) ^ (step >> 63)) as u64);
    }

    fn push_number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.chunk.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.chunk.push(number as u8);
    }
}

impl AsRawFd for Recorder {
    fn as_raw_fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        // In a forked child the events are a copy of those that the parent will write.
        if self.process == std::process::id() {
            self.flush();
        }
    }
}
