//! What a pager runs inside of. It decides how the pager may start threads and keep descriptors.

use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;

use super::guarded::Fd;
use super::reserves;
use super::thread::{self, Spawner, Thread};

/// What the gate does for its pager.
pub trait Gate: Sync {
    fn spawner(&'static self) -> &'static dyn Spawner;

    /// Lets another process write wherever the program may, in a range. It takes no lock that waits for the pager.
    fn before_foreign_write(&self, bytes: Range<usize>);
}

#[derive(Clone, Copy)]
pub enum Host {
    /// A program that knows of its pager, and leaves that one's descriptors alone.
    Library,
    /// A heap behind the gate, which is entered with libc's locks held, and so starts threads its own way.
    Gate(&'static dyn Gate),
}

impl Host {
    /// If so:
    ///
    /// - every system call is seen, and has its memory brought in first;
    /// - any of the program's threads may be waiting for a page while it holds a lock of libc's;
    /// - the pager's descriptors are listed, for the gate to hide from the program;
    /// - its thread, swap file and address space are taken only when they are needed. Most processes of a run
    ///   never need them.
    pub fn is_gate(self) -> bool {
        matches!(self, Self::Gate(_))
    }

    /// Makes a descriptor the pager's.
    pub fn keep(self, fd: impl Into<OwnedFd>) -> Fd {
        if self.is_gate() { Fd::guarded(fd.into()) } else { Fd::Plain(fd.into()) }
    }

    /// Sets descriptors aside for later, where the program could use them all up.
    pub fn stock_descriptors(self) {
        if self.is_gate() {
            reserves::stock_descriptors();
        }
    }

    /// Calls `open`, which must [`keep`](Self::keep) what it opens. If that fails, it gets the spare
    /// descriptors' numbers for a second try.
    pub fn with_spare_descriptors<T, E>(
        self,
        mut open: impl FnMut() -> Result<T, E>,
    ) -> Result<T, E> {
        match open() {
            Err(_) if self.is_gate() => {
                reserves::release_descriptors();
                let outcome = reserves::with_higher_limit(open);
                reserves::stock_descriptors();
                outcome
            }
            outcome => outcome,
        }
    }

    pub fn before_foreign_write(self, bytes: Range<usize>) {
        if let Self::Gate(gate) = self {
            gate.before_foreign_write(bytes);
        }
    }

    /// As [`thread::spawn`].
    pub fn spawn(self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
        match self {
            Self::Library => thread::spawn(name, work),
            Self::Gate(gate) => thread::spawn_by(Some(gate.spawner()), name, work),
        }
    }
}
