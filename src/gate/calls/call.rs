//! One system call of the program's, on the slow path.

use super::shape::Shape;
use crate::gate::arch::{self, Sysno};
use crate::gate::task::Task;

#[derive(Clone, Copy)]
pub struct Call {
    pub task: &'static Task,
    pub number: Sysno,
    pub shape: &'static Shape,
    pub arguments: [usize; 6],
}

impl Call {
    pub fn argument(&self, index: u8) -> usize {
        self.arguments[usize::from(index)]
    }

    /// The same call with one argument changed.
    pub fn with(mut self, index: u8, value: usize) -> Self {
        self.arguments[usize::from(index)] = value;
        self
    }

    /// The same, with the address of something of the gate's. That must outlive the call.
    pub fn pointing<T>(self, index: u8, value: *const T) -> Self {
        self.with(index, value as usize)
    }

    /// Has the kernel do it. It returns `RESTART` if a signal or a kick comes first.
    pub fn make(&self) -> isize {
        // SAFETY: the program asked for this call, and any argument that was changed stands for its own.
        unsafe { arch::interruptible_call(self.number, &self.arguments) }
    }

    /// The same, for a call that does not wait, and must be made whatever has come.
    pub fn force(&self) -> isize {
        self.detached()()
    }

    /// It may be made on the pager's thread.
    pub fn detached(&self) -> impl Fn() -> isize + Send + use<> {
        let (number, arguments) = (self.number, self.arguments);
        // SAFETY: as for `make`.
        move || unsafe { arch::uninterruptible_call(number, &arguments) }
    }
}
