//! The swap file: unnamed, readable by its owner alone, and striped if there are several folders.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};
use nix::sys::stat::fstat;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::unistd::ftruncate;

use super::Store;
use super::storage::STRIPE_BYTES;
use crate::error::{Error, Result};
use crate::sys::guarded::Fd;
use crate::sys::host::Host;
use crate::sys::{fds, marks, process};

const STRIPE: u64 = STRIPE_BYTES as u64;
/// A file is made longer by this much at a time. What is not written takes no space.
const GROWTH_BYTES: u64 = 64 << 20;

struct Files {
    files: Vec<Fd>,
    /// Whether I/O bypasses the page cache, which would otherwise hold what the cap forbids.
    direct: bool,
    /// No file is shorter, unless it could not grow.
    len: Mutex<u64>,
}

pub struct Swap {
    /// Made at the first need, if not before.
    files: OnceLock<Files>,
    dirs: Vec<PathBuf>,
    wants_direct: bool,
    host: Host,
    /// Held from a cached write to its sync. The kernel reports a failure to one sync only, which
    /// must not be another thread's.
    syncing: Mutex<()>,
}

pub fn create_unnamed(dir: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    match options.clone().custom_flags(libc::O_TMPFILE | libc::O_EXCL).open(dir) {
        Err(cause) if cause.raw_os_error() == Some(libc::EOPNOTSUPP) => {
            let path = dir.join(format!(".pagecap-{}-{:x}", std::process::id(), process::random()));
            let file = options.create_new(true).open(&path)?;
            std::fs::remove_file(&path).map(|()| file)
        }
        other => other,
    }
}

pub fn is_in_ram(file: &File) -> bool {
    const RAMFS_MAGIC: u32 = 0x8584_58f6;
    let kind = fstatfs(file).map(|stat| stat.filesystem_type());
    kind.is_ok_and(|kind| kind == TMPFS_MAGIC || kind.0 as u32 == RAMFS_MAGIC)
}

impl Files {
    /// Makes a file in each folder, and adds a notice for each fallback that it takes.
    fn create(
        dirs: &[PathBuf],
        mut direct: bool,
        host: Host,
        notices: &mut Vec<String>,
    ) -> Result<Self> {
        let mut files = Vec::new();
        for dir in dirs {
            let file =
                create_unnamed(dir).map_err(|cause| Error::SwapDir { dir: dir.clone(), cause })?;
            if is_in_ram(&file) {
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
            files.push(host.keep(file));
        }
        Ok(Self { files, direct, len: Mutex::new(0) })
    }
}

impl Swap {
    /// One that has no files yet.
    pub fn new(dirs: &[PathBuf], direct: bool, host: Host) -> Self {
        Self {
            files: OnceLock::new(),
            dirs: dirs.to_vec(),
            wants_direct: direct,
            host,
            syncing: Mutex::new(()),
        }
    }

    /// Makes the files, unless that has been done.
    pub fn open(&self, notices: &mut Vec<String>) -> Result<()> {
        if self.files.get().is_none() {
            let create = || Files::create(&self.dirs, self.wants_direct, self.host, notices);
            let _ = self.files.set(self.host.with_spare_descriptors(create)?);
        }
        Ok(())
    }

    /// False until it is open.
    pub fn is_direct(&self) -> bool {
        self.files.get().is_some_and(|files| files.direct)
    }

    /// The file that holds a byte, and where in it.
    pub fn locate(&self, offset: u64) -> (&Fd, u64) {
        let files = &self.files.get().expect("it is opened before its first write").files;
        let (stripe, count) = (offset / STRIPE, files.len() as u64);
        (&files[(stripe % count) as usize], stripe / count * STRIPE + offset % STRIPE)
    }

    /// Makes the files long enough for a write. ext4 and XFS finish one that extends a file before `io_submit`
    /// returns.
    pub fn extend_for(&self, offset: u64, bytes: usize) {
        let (end, Some(open)) = (self.locate(offset).1 + bytes as u64, self.files.get()) else {
            return;
        };
        let mut len = open.len.lock().unwrap_or_else(PoisonError::into_inner);
        if end > *len {
            *len = end.next_multiple_of(GROWTH_BYTES);
            // A write that did not come this way may have made one longer still.
            let is_shorter = |file: &&Fd| fstat(file).is_ok_and(|it| (it.st_size as u64) < *len);
            if process::check_file_limit(*len).is_ok() {
                open.files
                    .iter()
                    .filter(is_shorter)
                    .for_each(|file| _ = ftruncate(file, *len as i64));
            }
        }
    }

    /// Without direct I/O, takes what was just read or written out of the page cache.
    fn uncache(&self, offset: u64, written: bool) -> io::Result<()> {
        if !self.is_direct() {
            let (file, _) = self.locate(offset);
            if written {
                file.lend(File::from, File::sync_data)?;
            }
            posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
        Ok(())
    }
}

/// No batch crosses a stripe, so each lies in one file. `read` is safe in a signal handler.
impl Store for Swap {
    fn name(&self) -> String {
        if self.dirs.is_empty() {
            return "swap".into();
        }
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
        self.open(&mut Vec::new())?;
        let _alone = (!self.is_direct()).then(|| self.syncing.lock());
        for (offset, buffer) in batch {
            let (file, at) = self.locate(*offset);
            if !marks::is_pager_thread() {
                process::check_file_limit(at + buffer.len() as u64)?;
            }
            file.lend(File::from, |file| file.write_all_at(buffer, at))?;
        }
        batch.first().map_or(Ok(()), |(offset, _)| self.uncache(*offset, true))
    }

    fn release(&self, mut bytes: Range<u64>) {
        while !bytes.is_empty() && self.files.get().is_some() {
            let len = (STRIPE - bytes.start % STRIPE).min(bytes.end - bytes.start);
            let (file, at) = self.locate(bytes.start);
            let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            // Where holes cannot be punched, the space is still reused.
            let _ = fallocate(file, punch, at as i64, len as i64);
            bytes.start += len;
        }
    }
}
