//! One system call of the program's, on the slow path.

use nix::errno::Errno;

use super::entry;
use super::task::Task;

#[derive(Clone, Copy)]
pub struct Call {
    pub task: &'static Task,
    pub number: libc::c_long,
    pub arguments: [usize; 6],
}

/// An error as the kernel returns it.
pub fn failure(cause: Errno) -> isize {
    -(cause as isize)
}

/// A result as the kernel returns it.
pub fn raw(outcome: nix::Result<usize>) -> isize {
    outcome.map_or_else(failure, |value| value as isize)
}

impl Call {
    /// The same call with one argument changed.
    pub fn with(mut self, index: usize, value: usize) -> Self {
        self.arguments[index] = value;
        self
    }

    /// The same, with the address of something of the gate's. That must outlive the call.
    pub fn pointing<T>(self, index: usize, value: *const T) -> Self {
        self.with(index, value as usize)
    }

    /// Has the kernel do it. It returns `RESTART` if a signal or a kick comes first.
    pub fn make(&self) -> isize {
        // SAFETY: the program asked for this call, and any argument that was changed stands for its own.
        unsafe { entry::interruptible(self.number as usize, &self.arguments) }
    }

    /// The same, for a call that does not wait, and must be made whatever has come.
    pub fn force(&self) -> isize {
        // SAFETY: as for `make`.
        unsafe { entry::uninterruptible(self.number as usize, &self.arguments) }
    }

    /// It may be made on the pager's thread.
    pub fn detached(&self) -> impl Fn() -> isize + Send + use<> {
        let (number, arguments) = (self.number as usize, self.arguments);
        // SAFETY: as for `make`.
        move || unsafe { entry::uninterruptible(number, &arguments) }
    }
}
