//! The pager's descriptors, where they share a table with a program that does not know of them.
//!
//! Behind the gate each is moved to a high number, and listed. The gate keeps the program from closing
//! or using a listed number, and has the descriptor renumbered if the program wants it for its own.

use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicUsize, Ordering::SeqCst};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit};

/// They go just below this. A higher number would make the table larger, and every fork dearer.
const CEILING: u64 = 1024;
pub const ROOM: u64 = 64;

/// One more than a listed number, or 0.
static LIST: [AtomicI32; 1024] = [const { AtomicI32::new(0) }; 1024];
static USED: AtomicUsize = AtomicUsize::new(0);
/// How many listed or watched numbers have each value of the low 16 bits. The gate's entry reads it.
pub static COUNTS: [AtomicU8; 1 << 16] = [const { AtomicU8::new(0) }; 1 << 16];

fn count_of(fd: RawFd) -> &'static AtomicU8 {
    &COUNTS[usize::from(fd as u16)]
}

fn entry_of(fd: RawFd) -> Option<&'static AtomicI32> {
    let used = if fd >= 0 && count_of(fd).load(SeqCst) > 0 { USED.load(SeqCst) } else { 0 };
    LIST[..used].iter().find(|entry| entry.load(SeqCst) - 1 == fd)
}

/// Puts another number in an entry, or with -1, none.
fn replace(entry: &AtomicI32, fd: RawFd) {
    (fd >= 0).then(|| count_of(fd).fetch_add(1, SeqCst));
    let before = entry.swap(fd + 1, SeqCst) - 1;
    (before >= 0).then(|| count_of(before).fetch_sub(1, SeqCst));
}

/// Has the gate see every call on a descriptor of the program's, or undoes that.
pub fn set_watched(fd: RawFd, is_watched: bool) {
    count_of(fd).fetch_add(if is_watched { 1 } else { u8::MAX }, SeqCst);
}

/// Every listed number.
pub fn numbers() -> impl Iterator<Item = RawFd> {
    LIST[..USED.load(SeqCst)].iter().map(|entry| entry.load(SeqCst) - 1).filter(|fd| *fd >= 0)
}

pub fn is_listed(fd: RawFd) -> bool {
    entry_of(fd).is_some()
}

/// A copy at a number that the program is unlikely to come to.
pub fn copy_high(fd: impl AsFd) -> nix::Result<OwnedFd> {
    let limit = getrlimit(Resource::RLIMIT_NOFILE)?.0.min(CEILING);
    let floor = limit.saturating_sub(ROOM).max(limit / 2) as RawFd;
    let copy = |floor: RawFd| fcntl(&fd, FcntlArg::F_DUPFD_CLOEXEC(floor));
    let number = copy(floor).or_else(|_| copy(floor / 2)).or_else(|_| copy(3))?;
    // SAFETY: the descriptor is new.
    Ok(unsafe { OwnedFd::from_raw_fd(number) })
}

/// Moves a listed descriptor to another number.
///
/// # Safety
///
/// No thread may be using it, and it must be an [`Fd`].
pub unsafe fn renumber(fd: RawFd) -> nix::Result<()> {
    let Some(entry) = entry_of(fd) else { return Ok(()) };
    // SAFETY: it is open for as long as it is listed, and its owner reads the number from the list.
    unsafe {
        replace(entry, copy_high(BorrowedFd::borrow_raw(fd))?.into_raw_fd());
        libc::close(fd);
    }
    Ok(())
}

/// Closes a descriptor whose owner is to be forgotten, as in a forked child.
///
/// # Safety
///
/// Nothing may use it afterwards.
pub unsafe fn close(fd: RawFd) {
    entry_of(fd).inspect(|entry| replace(entry, -1));
    // SAFETY: as required.
    unsafe { libc::close(fd) };
}

/// A number's place in the list, until this is dropped.
#[derive(Debug)]
pub struct Listing(&'static AtomicI32);

impl Listing {
    pub fn new(fd: RawFd) -> Option<Self> {
        let claim = |entry: &AtomicI32| entry.compare_exchange(0, fd + 1, SeqCst, SeqCst).is_ok();
        let index = LIST.iter().position(claim)?;
        USED.fetch_max(index + 1, SeqCst);
        count_of(fd).fetch_add(1, SeqCst);
        Some(Self(&LIST[index]))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        replace(self.0, -1);
    }
}

/// An open descriptor of the pager's. [`Host::keep`](super::host::Host::keep) makes one.
#[derive(Debug)]
pub enum Fd {
    Plain(OwnedFd),
    Guarded(ManuallyDrop<Listing>),
}

impl Fd {
    pub(super) fn guarded(fd: OwnedFd) -> Self {
        let fd = copy_high(&fd).unwrap_or(fd);
        match Listing::new(fd.as_raw_fd()) {
            Some(listing) => {
                std::mem::forget(fd);
                Self::Guarded(ManuallyDrop::new(listing))
            }
            None => Self::Plain(fd),
        }
    }

    /// Calls `work` on it as another type, such as a `File`, which `wrap` makes.
    pub fn lend<W, T>(&self, wrap: impl FnOnce(OwnedFd) -> W, work: impl FnOnce(&W) -> T) -> T {
        // SAFETY: the wrapper is never dropped, and does not outlive this borrow.
        work(&ManuallyDrop::new(wrap(unsafe { OwnedFd::from_raw_fd(self.as_raw_fd()) })))
    }
}

impl AsRawFd for Fd {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Self::Plain(fd) => fd.as_raw_fd(),
            Self::Guarded(listing) => listing.0.load(SeqCst) - 1,
        }
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is open until this is dropped, and is not renumbered while it is in use.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl Drop for Fd {
    fn drop(&mut self) {
        if matches!(self, Self::Guarded(_)) {
            // SAFETY: this is its owner.
            unsafe { close(self.as_raw_fd()) };
        }
    }
}
