//! What a region can hold before it is written: a user's file, or the results of a function.
//! Either is read past its end, as far as the region's last page goes, and has zeros there.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::Store;
use crate::error::{Error, Result};
use crate::sys;

/// What writing to a mapped file does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileMode {
    /// It is not allowed: borrowing the region mutably panics.
    ReadOnly,
    /// It changes only the region. Written pages go to swap.
    Private,
    /// It changes the file: when a page is evicted, at [`flush`](crate::Region::flush), and when
    /// the region is dropped. After a crash, all that was flushed is in the file, and any page
    /// written since may be old, new, or after a loss of power, partly each.
    Shared,
}

/// How many of `len` bytes from `offset` lie before `end`.
fn before(end: usize, offset: u64, len: usize) -> usize {
    end.saturating_sub(offset as usize).min(len)
}

pub struct Filler<F> {
    pub len: usize,
    pub fill: F,
}

impl<F: Fn(usize, &mut [u8]) -> io::Result<()> + Send + Sync> Store for Filler<F> {
    fn name(&self) -> String {
        "the region's fill function".into()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        batch.iter_mut().try_for_each(|(offset, buffer)| {
            // The buffer still holds some other page.
            buffer.fill(0);
            match before(self.len, *offset, buffer.len()) {
                0 => Ok(()),
                len => (self.fill)(*offset as usize, &mut buffer[..len]),
            }
        })
    }

    fn write(&self, _: &[(u64, &[u8])]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub struct MappedFile {
    path: PathBuf,
    pub len: usize,
    file: File,
    /// The same file, bypassing the page cache, which would otherwise hold what the cap forbids.
    direct: Option<File>,
    /// As the swap file's.
    syncing: Mutex<()>,
}

impl MappedFile {
    pub fn open(path: &Path, write: bool, direct: bool) -> Result<Self> {
        let failed = || Error::os(format!("open {path:?} to map it"));
        let mut options = File::options();
        options.read(true).write(write);
        // Opening a pipe would wait.
        let file = options.custom_flags(libc::O_NONBLOCK).open(path).map_err(failed())?;
        let metadata = file.metadata().map_err(failed())?;
        if !metadata.is_file() {
            return Err(Error::Invalid(format!("cannot map {path:?}: name a regular file")));
        }
        let again = format!("/proc/self/fd/{}", file.as_raw_fd());
        let direct =
            direct.then(|| options.custom_flags(libc::O_DIRECT).open(again).ok()).flatten();
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
        Ok(Self {
            path: path.into(),
            len: metadata.len() as usize,
            file,
            direct,
            syncing: Mutex::new(()),
        })
    }

    /// Makes what was written durable.
    pub fn sync(&self) -> io::Result<()> {
        let _alone = self.syncing.lock();
        self.file.sync_data()
    }

    /// Of `len` bytes from `offset`, how many can go directly, and how many are in the file.
    fn split(&self, offset: u64, len: usize) -> (usize, usize) {
        let inside = before(self.len, offset, len);
        (self.direct.as_ref().map_or(0, |_| inside - inside % sys::info::page_size()), inside)
    }

    fn uncache(&self) -> io::Result<()> {
        if self.direct.is_none() {
            posix_fadvise(&self.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
        Ok(())
    }
}

impl Store for MappedFile {
    fn name(&self) -> String {
        format!("the file {:?}", self.path)
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        for (offset, buffer) in batch {
            let (whole, inside) = self.split(*offset, buffer.len());
            self.direct
                .as_ref()
                .unwrap_or(&self.file)
                .read_exact_at(&mut buffer[..whole], *offset)?;
            self.file.read_exact_at(&mut buffer[whole..inside], *offset + whole as u64)?;
            buffer[inside..].fill(0);
        }
        self.uncache()
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        for (offset, buffer) in batch {
            let (whole, inside) = self.split(*offset, buffer.len());
            self.direct.as_ref().unwrap_or(&self.file).write_all_at(&buffer[..whole], *offset)?;
            if whole < inside {
                let _alone = self.syncing.lock();
                self.file.write_all_at(&buffer[whole..inside], *offset + whole as u64)?;
                // The page cache could lose it later, when the frame is gone.
                self.file.sync_data()?;
            }
        }
        self.uncache()
    }
}
