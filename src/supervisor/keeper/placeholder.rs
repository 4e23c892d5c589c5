//! What is left in RAM of a file whose bytes are on the disk: its names, its mode, its owner and its size.
//!
//! The run's processes never open it. The keeper has a lease on it, so any other process that does is made to wait
//! while the bytes come back. If RAM could not hold those, its name is given to a symbolic link to the disk file instead.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::sys::statvfs::fstatvfs;

use super::disk::DiskFile;
use super::files::set_lease;
use crate::sys::files::{FileId, Status, link_to};
use crate::sys::process;
use crate::tenancy::sharing::marks::LINK_BYTES;

/// The path of an open file, as the kernel shows it.
pub fn path_of(file: &File) -> PathBuf {
    fs::read_link(link_to(file.as_raw_fd())).unwrap_or_default()
}

/// What a memfd was called when it was made.
pub fn memfd_name(file: &File) -> Option<String> {
    let path = path_of(file).to_string_lossy().into_owned();
    Some(path.strip_prefix("/memfd:")?.strip_suffix(" (deleted)")?.into())
}

/// Gives the name of `old` to a file that `create` makes beside it, in one step.
fn take_name(old: &File, create: impl FnOnce(&Path) -> io::Result<File>) -> io::Result<File> {
    let path = path_of(old);
    let beside = path.with_file_name(format!(".pagecap-{:x}", process::random()));
    let exchange = || renameat2(AT_FDCWD, &beside, AT_FDCWD, &path, RenameFlags::RENAME_EXCHANGE);
    let outcome = create(&beside).and_then(|new| {
        exchange()?;
        // It may have been renamed meanwhile, and another file given its name.
        if Status::from(&nix::sys::stat::lstat(&beside)?).id != Status::of(old.as_raw_fd()).id {
            exchange()?;
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(new)
    });
    let _ = fs::remove_file(&beside);
    outcome
}

pub struct Placeholder {
    pub file: File,
    pub seals: i32,
    pub is_memfd: bool,
    /// The symbolic link that has taken its name.
    pub link: Option<File>,
    /// Whether the keeper had the lease when it last looked.
    pub is_leased: bool,
}

impl Placeholder {
    /// What has its name.
    pub fn named(&self) -> &File {
        self.link.as_ref().unwrap_or(&self.file)
    }

    pub fn ids(&self) -> [FileId; 2] {
        [&self.file, self.named()].map(|file| Status::of(file.as_raw_fd()).id)
    }

    pub fn names(&self) -> u32 {
        Status::of(self.named().as_raw_fd()).links
    }

    /// What the program is to see.
    pub fn status(&self, disk: &DiskFile) -> Status {
        let Status { size, blocks, times, .. } = disk.status();
        Status { size, blocks, times, links: self.names(), ..Status::of(self.file.as_raw_fd()) }
    }

    /// For those outside the run who list its folder. It is never empty, as its size marks it.
    pub fn show_size(&self, size: u64) {
        if !self.is_memfd && Status::of(self.file.as_raw_fd()).size != size.max(1) {
            let _ = self.file.set_len(size.max(1));
        }
    }

    /// Whether its file system has room for so many bytes.
    pub fn has_room(&self, len: u64) -> bool {
        let has_room = |it: nix::sys::statvfs::Statvfs| {
            it.blocks() == 0 || len <= it.blocks_available() * it.fragment_size()
        };
        fstatvfs(&self.file).is_ok_and(has_room)
    }

    /// It has no effect on a file with several names, or none.
    pub fn give_name_to_link(&mut self, disk: &DiskFile) {
        let create = |path: &Path| {
            let own = fs::read_link("/proc/self")?;
            let target = format!("proc/{}/fd/{}", own.display(), disk.file.as_raw_fd());
            symlink(format!("{target:/>LINK_BYTES$}"), path)?;
            File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(path)
        };
        if self.link.is_none() && self.names() == 1 {
            self.link = take_name(&self.file, create).ok();
        }
    }

    /// Has `fill` put the bytes back, and lets others at them.
    pub fn restore(&mut self, fill: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
        match &self.link {
            None => fill(&self.file).map(|()| _ = set_lease(&self.file, false)),
            // A file that has lost its last name cannot be given another.
            Some(link) => {
                let Status { user, group, .. } = Status::of(self.file.as_raw_fd());
                let create = |path: &Path| {
                    let new = File::options()
                        .read(true)
                        .write(true)
                        .create_new(true)
                        .mode(0o600)
                        .open(path)?;
                    fill(&new)?;
                    let _ = std::os::unix::fs::fchown(&new, Some(user), Some(group));
                    new.set_permissions(self.file.metadata()?.permissions()).map(|()| new)
                };
                (self.file, self.link) = (take_name(link, create)?, None);
                Ok(())
            }
        }
    }
}
