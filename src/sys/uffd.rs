//! userfaultfd: opening it, reading its faults, and its ioctls, as in `linux/userfaultfd.h`.

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::guarded::Fd;
use super::host::Host;
use super::info::page_size;
use super::memory;
use super::stderr::fatal;
use super::vm::call;
use crate::error::{Error, Result};

const API: u64 = 0xAA;
const USER_MODE_ONLY: i32 = 1;
const FEATURE_WRITE_PROTECT: u64 = 1;
const FEATURE_SIGBUS: u64 = 1 << 7;
const FEATURE_THREAD_ID: u64 = 1 << 8;
const FEATURE_POISON: u64 = 1 << 14;
const FEATURE_MOVE: u64 = 1 << 16;
const REGISTER_MISSING: u64 = 1;
const REGISTER_WP: u64 = 2;
/// For a copy or a move.
const DONT_WAKE: u64 = 1;
const COPY_WP: u64 = 2;
const PROTECT_WP: u64 = 1;
const PROTECT_DONT_WAKE: u64 = 2;
const EVENT_PAGEFAULT: u8 = 0x12;
const FAULT_WRITE: u64 = 1;
const FAULT_WP: u64 = 2;

/// Every argument is a row of 64-bit words, named here in order.
mod ioctl {
    use nix::{ioctl_read, ioctl_readwrite};
    // start, len, mode, ioctls
    ioctl_readwrite!(register, 0xAA, 0x00, [u64; 4]);
    // start, len
    ioctl_read!(unregister, 0xAA, 0x01, [u64; 2]);
    ioctl_read!(wake, 0xAA, 0x02, [u64; 2]);
    // dst, src, len, mode, bytes done
    ioctl_readwrite!(copy, 0xAA, 0x03, [u64; 5]);
    ioctl_readwrite!(move_pages, 0xAA, 0x05, [u64; 5]);
    // start, len, mode
    ioctl_readwrite!(write_protect, 0xAA, 0x06, [u64; 3]);
    // start, len, mode, bytes done
    ioctl_readwrite!(poison, 0xAA, 0x08, [u64; 4]);
    // api, features, ioctls
    ioctl_readwrite!(api, 0xAA, 0x3F, [u64; 3]);
    // On /dev/userfaultfd: flags.
    nix::ioctl_write_int_bad!(create, nix::request_code_none!(0xAA, 0x00));
}

/// How faults reach the pager.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// As messages, those inside system calls too if this user may have them.
    AllMessages,
    UserMessages,
    /// As SIGBUS in the thread that faults. A system call fails with EFAULT.
    Signal,
}

/// A thread's touch of a page that is absent or write-protected.
#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub address: usize,
    pub write: bool,
    /// 0 if the descriptor does not tell.
    pub thread: u32,
}

/// An ioctl that stopped after `done` bytes.
#[derive(Clone, Copy, Debug)]
pub struct Stopped {
    pub done: usize,
    pub cause: Errno,
}

/// An open userfaultfd. Its ioctls change only ranges that were registered with it.
#[derive(Debug)]
pub struct Uffd {
    fd: Fd,
    /// Whether system calls wait for absent pages, rather than fail with EFAULT.
    pub kernel_faults: bool,
    pub can_move: bool,
    pub can_poison: bool,
    /// Whether installing a page, or lifting its protection, wakes those who wait for it.
    pub wakes_on_install: bool,
}

fn create(flags: i32) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes only flags, and returns a new descriptor that nothing else owns.
    unsafe {
        let fd = call(libc::SYS_userfaultfd, [(libc::O_CLOEXEC | flags) as usize, 0, 0, 0, 0, 0]);
        fd.map(|fd| OwnedFd::from_raw_fd(fd as i32))
    }
}

fn create_by_device() -> Option<OwnedFd> {
    let device = File::options().read(true).write(true).open("/dev/userfaultfd").ok()?;
    // SAFETY: the ioctl takes only flags, and returns a new descriptor that nothing else owns.
    unsafe {
        ioctl::create(device.as_raw_fd(), libc::O_CLOEXEC).ok().map(|fd| OwnedFd::from_raw_fd(fd))
    }
}

fn refusal(cause: Errno) -> Error {
    Error::Unsupported(match cause {
        Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM => {
            return Error::os("open userfaultfd")(cause);
        }
        Errno::ENOSYS => "userfaultfd is missing or filtered out (ENOSYS)".into(),
        _ => format!("userfaultfd is forbidden here ({cause})"),
    })
}

/// Agrees on the API, and returns the features that the kernel offers.
fn handshake(fd: &OwnedFd, features: u64) -> nix::Result<u64> {
    let mut argument = [API, features, 0];
    // SAFETY: the argument has the layout of `uffdio_api`.
    unsafe { ioctl::api(fd.as_raw_fd(), &mut argument) }.map(|_| argument[1])
}

impl Uffd {
    /// Opens the most capable userfaultfd this user may have.
    pub fn open(delivery: Delivery, host: Host) -> Result<Self> {
        let full = (delivery == Delivery::AllMessages)
            .then(|| create(0).ok().or_else(create_by_device))
            .flatten();
        let kernel_faults = full.is_some();
        let fd = full.map_or_else(|| create(USER_MODE_ONLY), Ok).map_err(refusal)?;
        let features = handshake(
            &fd,
            if delivery == Delivery::Signal { FEATURE_SIGBUS } else { FEATURE_THREAD_ID },
        )
        .map_err(refusal)?;
        Self::new(host.keep(fd), kernel_faults, features)
    }

    /// Takes over a descriptor that the program opened, and has agreed the API on.
    #[cfg(feature = "userfaultfd")]
    pub fn adopt(uffd: userfaultfd::Uffd) -> Result<Self> {
        let fd = uffd.as_fd().try_clone_to_owned().map_err(Error::os("copy the userfaultfd"))?;
        // The API is agreed only once, so ask another descriptor, or assume the least that works.
        let probed = create(USER_MODE_ONLY).and_then(|probe| handshake(&probe, 0));
        Self::new(Host::Library.keep(fd), true, probed.unwrap_or(FEATURE_WRITE_PROTECT))
    }

    fn new(fd: Fd, kernel_faults: bool, features: u64) -> Result<Self> {
        if features & FEATURE_WRITE_PROTECT == 0 {
            return Err(Error::Unsupported(
                "this kernel's userfaultfd cannot write-protect (on arm64 that came with Linux 6.10)".into(),
            ));
        }
        fcntl(&fd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))
            .map_err(Error::os("set up userfaultfd"))?;
        let (can_move, can_poison) = (features & FEATURE_MOVE != 0, features & FEATURE_POISON != 0);
        Ok(Self { fd, kernel_faults, can_move, can_poison, wakes_on_install: true })
    }

    /// Registers a range. Without `missing`, the kernel fills absent pages itself, as usual.
    pub fn register(&self, range: Range<usize>, missing: bool) -> nix::Result<()> {
        let mode = if missing { REGISTER_MISSING | REGISTER_WP } else { REGISTER_WP };
        let mut argument = [range.start as u64, range.len() as u64, mode, 0];
        // SAFETY: the argument has the layout of `uffdio_register`.
        unsafe { ioctl::register(self.fd.as_raw_fd(), &mut argument) }.map(drop)
    }

    pub fn unregister(&self, range: Range<usize>) -> nix::Result<()> {
        let mut argument = [range.start as u64, range.len() as u64];
        // SAFETY: the argument has the layout of `uffdio_range`.
        unsafe { ioctl::unregister(self.fd.as_raw_fd(), &mut argument) }.map(drop)
    }

    /// Appends the faults that are waiting to be read.
    pub fn read(&self, faults: &mut Vec<Message>) -> nix::Result<()> {
        let mut messages = [[0u64; 4]; 32];
        let bytes = match nix::unistd::read(&self.fd, bytemuck::cast_slice_mut(&mut messages)) {
            Ok(bytes) => bytes,
            Err(Errno::EAGAIN | Errno::EINTR) => 0,
            Err(cause) => return Err(cause),
        };
        let messages = messages[..bytes / size_of::<[u64; 4]>()].iter();
        let new = messages.filter(|message| message[0].to_ne_bytes()[0] == EVENT_PAGEFAULT);
        faults.extend(new.map(|&[_, flags, address, thread]| Message {
            address: address as usize,
            write: flags & (FAULT_WRITE | FAULT_WP) != 0,
            thread: thread as u32,
        }));
        Ok(())
    }

    /// Runs a copy or a move to its end, or to its first real error.
    fn transfer(
        &self,
        call: unsafe fn(i32, *mut [u64; 5]) -> nix::Result<i32>,
        to: Range<usize>,
        from: usize,
        mode: u64,
    ) -> Result<(), Stopped> {
        let mut done = 0;
        loop {
            let [dst, src, len] = [to.start + done, from + done, to.len() - done].map(|n| n as u64);
            let mut argument =
                [dst, src, len, mode | if self.wakes_on_install { 0 } else { DONT_WAKE }, 0];
            // SAFETY: `uffdio_copy` and `uffdio_move` both have this layout.
            match unsafe { call(self.fd.as_raw_fd(), &mut argument) } {
                Ok(_) => return Ok(()),
                Err(Errno::EAGAIN | Errno::EINTR) => done += (argument[4] as i64).max(0) as usize,
                Err(cause) => return Err(Stopped { done, cause }),
            }
        }
    }

    /// Fills absent pages with a copy of the bytes at `from`, and wakes their waiters.
    pub fn copy(&self, to: Range<usize>, from: usize, protect: bool) -> Result<(), Stopped> {
        self.transfer(ioctl::copy, to, from, if protect { COPY_WP } else { 0 })
    }

    /// Moves pages to where there are none, and wakes their waiters. They arrive writable.
    pub fn move_pages(&self, to: Range<usize>, from: usize) -> Result<(), Stopped> {
        let mut done = 0;
        while done < to.len()
            && let Err(stop) =
                self.transfer(ioctl::move_pages, to.start + done..to.end, from + done, 0)
        {
            done += stop.done;
            // If Linux 6.18 has to try a page again, it moves it without counting it, and then finds
            // it in the way.
            if stop.cause != Errno::EEXIST || memory::is_resident(from + done) {
                return Err(Stopped { done, ..stop });
            }
            done += page_size();
            if self.wakes_on_install {
                self.wake(to.start..to.start + done);
            }
        }
        Ok(())
    }

    /// Sets write protection, or lifts it and wakes the waiters.
    pub fn write_protect(&self, range: Range<usize>, on: bool) {
        let off = if self.wakes_on_install { 0 } else { PROTECT_DONT_WAKE };
        let mut argument =
            [range.start as u64, range.len() as u64, if on { PROTECT_WP } else { off }];
        loop {
            // SAFETY: the argument has the layout of `uffdio_writeprotect`.
            match unsafe { ioctl::write_protect(self.fd.as_raw_fd(), &mut argument) } {
                Ok(_) => return,
                Err(Errno::EAGAIN) => {}
                // Before Linux 6.4 the range must lie in one mapping.
                Err(Errno::ENOENT) if range.len() > page_size() => {
                    let pages = range.step_by(page_size());
                    return pages.for_each(|at| self.write_protect(at..at + page_size(), on));
                }
                Err(cause) => fatal(&format!("cannot write-protect {range:#x?}: {cause}")),
            }
        }
    }

    /// Makes every touch of an absent range raise SIGBUS, until it is discarded.
    pub fn poison(&self, range: Range<usize>) -> nix::Result<()> {
        let mut argument = [range.start as u64, range.len() as u64, 0, 0];
        // SAFETY: the argument has the layout of `uffdio_poison`.
        unsafe { ioctl::poison(self.fd.as_raw_fd(), &mut argument) }.map(drop)
    }

    /// Lets the threads that wait on a range try again.
    pub fn wake(&self, range: Range<usize>) {
        let mut argument = [range.start as u64, range.len() as u64];
        // SAFETY: the argument has the layout of `uffdio_range`. Only a bad range fails.
        let _ = unsafe { ioctl::wake(self.fd.as_raw_fd(), &mut argument) };
    }
}

impl AsFd for Uffd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

#[cfg(all(test, feature = "userfaultfd"))]
mod tests {
    use userfaultfd_sys as c;

    use super::*;

    #[test]
    fn numbers_and_layouts_match_the_kernel_headers() {
        let code = |number: u8, words: usize| nix::request_code_readwrite!(0xAA, number, words * 8);
        assert_eq!(code(0x00, 4), libc::Ioctl::from(c::UFFDIO_REGISTER));
        assert_eq!(code(0x03, 5), libc::Ioctl::from(c::UFFDIO_COPY));
        assert_eq!(code(0x06, 3), libc::Ioctl::from(c::UFFDIO_WRITEPROTECT));
        assert_eq!(code(0x3F, 3), libc::Ioctl::from(c::UFFDIO_API));
        assert_eq!(nix::request_code_read!(0xAA, 0x02, 16), libc::Ioctl::from(c::UFFDIO_WAKE));
        assert_eq!(size_of::<c::uffd_msg>(), size_of::<[u64; 4]>());
        assert_eq!(std::mem::offset_of!(c::uffdio_copy, src), 8);
        assert_eq!(std::mem::offset_of!(c::uffdio_copy, copy), 32);
        assert_eq!(
            [API, REGISTER_MISSING, REGISTER_WP, COPY_WP, PROTECT_WP, FAULT_WRITE, FAULT_WP],
            [
                c::UFFD_API,
                c::UFFDIO_REGISTER_MODE_MISSING,
                c::UFFDIO_REGISTER_MODE_WP,
                c::UFFDIO_COPY_MODE_WP,
                c::UFFDIO_WRITEPROTECT_MODE_WP,
                c::UFFD_PAGEFAULT_FLAG_WRITE,
                c::UFFD_PAGEFAULT_FLAG_WP,
            ]
        );
        assert_eq!(EVENT_PAGEFAULT, c::UFFD_EVENT_PAGEFAULT);
    }
}
