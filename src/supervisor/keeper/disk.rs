//! A disk file: unnamed, in the swap folder, and for its owner alone.

use std::fs::{File, FileTimes, Permissions};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::sys::statvfs::{FsFlags, fstatvfs};
use nix::unistd::{Whence, lseek};

use crate::store::swap::{create_unnamed, is_in_ram};
use crate::sys::files::{FileId, Status};
use crate::sys::page_cache;
use crate::tenancy::sharing::marks;

/// The parts of a file that are not holes.
pub fn extents(file: &File) -> impl Iterator<Item = Range<u64>> {
    let after = move |end: u64| {
        let start = lseek(file, end as i64, Whence::SeekData).ok()?;
        Some(start as u64..lseek(file, start, Whence::SeekHole).ok()? as u64)
    };
    std::iter::successors(after(0), move |last| after(last.end))
}

/// Gives an empty file the size, the bytes and the times of another.
pub fn copy(mut from: &File, mut to: &File) -> io::Result<()> {
    let before = from.metadata()?;
    to.set_len(before.len())?;
    for Range { start, end } in extents(from) {
        from.seek(SeekFrom::Start(start))?;
        to.seek(SeekFrom::Start(start))?;
        io::copy(&mut from.take(end - start), &mut to)?;
    }
    // Only the owner may.
    let _ = to.set_times(
        FileTimes::new().set_accessed(before.accessed()?).set_modified(before.modified()?),
    );
    Ok(())
}

pub struct DiskFile {
    /// No other process gets this description, so its lease tells whether any has the file.
    pub file: File,
    pub id: FileId,
    /// What `/proc/PID/maps` calls it.
    pub mapped: FileId,
    pub is_overlaid: bool,
}

impl DiskFile {
    pub fn create(folder: &Path, len: u64) -> io::Result<Self> {
        let file = create_unnamed(folder)?;
        file.set_len(len)?;
        let (id, is_overlaid) = (Status::of(file.as_raw_fd()).id, page_cache::is_overlaid(&file));
        let mapped = page_cache::id_in_maps(&file).ok_or(io::ErrorKind::Unsupported)?;
        let this = Self { file, id, mapped, is_overlaid };
        this.mark(0, false)?;
        // Some file systems keep no modes, or name a file that is still open.
        let is_usable = marks::is_disk_file(&this.status()) && !is_in_ram(&this.file);
        if is_usable { Ok(this) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    pub fn status(&self) -> Status {
        Status::of(self.file.as_raw_fd())
    }

    pub fn mark(&self, seals: i32, has_moved: bool) -> io::Result<()> {
        self.file.set_permissions(Permissions::from_mode(marks::disk_file_mode(seals, has_moved)))
    }

    pub fn may_run(&self) -> bool {
        fstatvfs(&self.file).is_ok_and(|mount| !mount.flags().contains(FsFlags::ST_NOEXEC))
    }

    pub fn cached_bytes(&self, bytes: Range<u64>) -> u64 {
        if bytes.is_empty() {
            0
        } else {
            page_cache::cached_bytes(&self.file, bytes, self.is_overlaid)
        }
    }
}
