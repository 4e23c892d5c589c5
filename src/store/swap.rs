//! The swap file: unnamed, readable by its owner alone, and striped if there are several folders.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

use super::Store;
use super::storage::STRIPE_BYTES;
use crate::error::{Error, Result};
use crate::sys::fds;

const STRIPE: u64 = STRIPE_BYTES as u64;

pub struct Swap {
    files: Vec<File>,
    dirs: Vec<PathBuf>,
    /// Whether I/O bypasses the page cache, which would otherwise hold what the cap forbids.
    pub direct: bool,
    /// Held from a cached write to its sync. The kernel reports a failure to one sync only, which
    /// must not be another thread's.
    syncing: Mutex<()>,
}

pub fn create_unnamed(dir: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    match options.clone().custom_flags(libc::O_TMPFILE | libc::O_EXCL).open(dir) {
        Err(cause) if cause.raw_os_error() == Some(libc::EOPNOTSUPP) => {
            let path = dir.join(format!(
                ".pagecap-{}-{:x}",
                std::process::id(),
                crate::sys::process::random()
            ));
            let file = options.create_new(true).open(&path)?;
            std::fs::remove_file(&path).map(|()| file)
        }
        other => other,
    }
}

impl Swap {
    /// Makes a file in each folder, and adds a notice for each fallback that it takes.
    pub fn open(dirs: &[PathBuf], mut direct: bool, notices: &mut Vec<String>) -> Result<Self> {
        let mut files = Vec::new();
        for dir in dirs {
            let file =
                create_unnamed(dir).map_err(|cause| Error::SwapDir { dir: dir.clone(), cause })?;
            if fstatfs(&file).is_ok_and(|stat| stat.filesystem_type() == TMPFS_MAGIC) {
                notices.push(format!(
                    "{dir:?} is in RAM (tmpfs), so swapping there frees no memory; name a folder on \
                     a disk with --swap-dir"
                ));
            }
            if !direct || fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_err() {
                direct = false;
                notices.push(format!(
                    "no direct I/O in {dir:?}; swap goes through the page cache and is flushed from \
                     it, which is slower; a folder on ext4 or XFS avoids that"
                ));
                let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
            }
            files.push(file);
        }
        Ok(Self { files, dirs: dirs.to_vec(), direct, syncing: Mutex::new(()) })
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.files.iter().map(AsRawFd::as_raw_fd)
    }

    /// The file that holds a byte, and where in it.
    pub fn locate(&self, offset: u64) -> (&File, u64) {
        let (stripe, count) = (offset / STRIPE, self.files.len() as u64);
        (&self.files[(stripe % count) as usize], stripe / count * STRIPE + offset % STRIPE)
    }

    /// Without direct I/O, takes what was just read or written out of the page cache.
    fn uncache(&self, offset: u64, written: bool) -> io::Result<()> {
        if !self.direct {
            let (file, _) = self.locate(offset);
            if written {
                file.sync_data()?;
            }
            posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
        Ok(())
    }
}

/// No batch crosses a stripe, so each lies in one file. `read` is safe in a signal handler.
impl Store for Swap {
    fn name(&self) -> String {
        let dirs: Vec<String> = self.dirs.iter().map(|dir| format!("{dir:?}")).collect();
        format!("the swap file in {}", dirs.join(" and "))
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        for (offset, buffer) in batch.iter_mut() {
            let (file, at) = self.locate(*offset);
            fds::read_exact_at(file, buffer, at)?;
        }
        batch.first().map_or(Ok(()), |(offset, _)| self.uncache(*offset, false))
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        let _alone = (!self.direct).then(|| self.syncing.lock());
        for (offset, buffer) in batch {
            let (file, at) = self.locate(*offset);
            file.write_all_at(buffer, at)?;
        }
        batch.first().map_or(Ok(()), |(offset, _)| self.uncache(*offset, true))
    }

    fn release(&self, mut bytes: Range<u64>) {
        while !bytes.is_empty() {
            let len = (STRIPE - bytes.start % STRIPE).min(bytes.end - bytes.start);
            let (file, at) = self.locate(bytes.start);
            let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            // Where holes cannot be punched, the space is still reused.
            let _ = fallocate(file, punch, at as i64, len as i64);
            bytes.start += len;
        }
    }
}
