//! This process's memory as a file, which reaches pages whatever their protection.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;

use super::guarded::Fd;
use super::host::Host;
use super::memory::Mapping;
use super::vm;

/// `/proc/self` has no memory once the main thread has ended.
const PATH: &str = "/proc/thread-self/mem";

/// A forked child must open its own: this one stays with the parent's memory.
pub struct ProcessMemory(Fd);

impl ProcessMemory {
    /// It fails too on a kernel that does not let the file override a protection.
    pub fn open(host: Host) -> io::Result<Self> {
        let file = Self(host.keep(File::options().read(true).write(true).open(PATH)?));
        let (probe, byte) = (Mapping::new(1)?, 0u8);
        let page = probe.range().start..probe.range().start + 1;
        // SAFETY: the mapping is new, and the byte outlives the call.
        unsafe {
            vm::protect(page.clone(), libc::PROT_NONE)?;
            file.write(page, &raw const byte as usize)?;
        }
        Ok(file)
    }

    unsafe fn transfer(
        &self,
        call: libc::c_long,
        far: Range<usize>,
        near: usize,
    ) -> nix::Result<()> {
        let (fd, mut done) = (self.0.as_raw_fd() as usize, 0);
        while done < far.len() {
            // SAFETY: as the callers require.
            match unsafe {
                vm::call(call, [fd, near + done, far.len() - done, far.start + done, 0, 0])
            } {
                Ok(0) => return Err(Errno::EIO),
                Ok(count) => done += count,
                Err(Errno::EINTR) => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(())
    }

    /// Copies to pages that may be closed.
    ///
    /// # Safety
    ///
    /// The range must be the caller's to overwrite, and as many bytes at `from` must be readable.
    pub unsafe fn write(&self, to: Range<usize>, from: usize) -> nix::Result<()> {
        // SAFETY: as required.
        unsafe { self.transfer(libc::SYS_pwrite64, to, from) }
    }

    /// Copies from pages that may be closed.
    ///
    /// # Safety
    ///
    /// As many bytes at `to` must be the caller's to overwrite.
    pub unsafe fn read(&self, from: Range<usize>, to: usize) -> nix::Result<()> {
        // SAFETY: as required.
        unsafe { self.transfer(libc::SYS_pread64, from, to) }
    }
}

impl AsFd for ProcessMemory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
