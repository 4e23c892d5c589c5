//! One system call of the program's, on the slow path.

use std::sync::atomic::Ordering::SeqCst;

use super::shape::Shape;
use crate::gate::alarm::Alarm;
use crate::gate::arch::{self, Sysno};
use crate::gate::process::process;
use crate::gate::signals::pending;
use crate::gate::task::Task;

#[derive(Clone, Copy)]
pub struct Call {
    pub task: &'static Task,
    pub number: Sysno,
    pub shape: &'static Shape,
    pub arguments: [usize; 6],
    /// See [`forced`](Self::forced).
    pub is_forced: bool,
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

    /// The same call, which does not wait, and is to be made whatever has come. What has led up to it may take longer
    /// than a program's timer does to raise its next signal.
    pub fn forced(self) -> Self {
        Self { is_forced: true, ..self }
    }

    /// Has the kernel do it. It returns `RESTART` if a signal or a kick comes first.
    pub fn make(&self) -> isize {
        if self.is_forced {
            return self.force();
        }
        // SAFETY: the program asked for this call, and any argument that was changed stands for its own.
        unsafe { arch::interruptible_call(&self.task.cpu, self.number, &self.arguments) }
    }

    /// The same, once its memory has been held or copied. That can take longer than a program's timer does to
    /// raise its next signal, and then the call would never be made. So the second time, the signal waits while
    /// the kernel does what it can without sleeping, as if it had come during the call.
    pub fn make_prepared(&self) -> isize {
        let Some(alarm) = self.is_starving().then(Alarm::start).flatten() else {
            return self.make();
        };
        self.task.cpu.set_work_pending(false);
        let result = self.make();
        drop(alarm);
        self.task.last_cancelled.take();
        // A kick is lost if it comes while the alarm's is pending.
        pending::claim(self.task);
        self.task.kicked.store(true, SeqCst);
        self.task.update_work_pending();
        result
    }

    /// Whether it is about to be cancelled, and was the last to be so too.
    fn is_starving(&self) -> bool {
        let (task, cpu) = (self.task, &self.task.cpu);
        cpu.has_work_pending()
            && task.last_cancelled.replace(cpu.arguments()) == cpu.arguments()
            // A call's own mask would let in a second signal, and a filter may kill for a timer.
            && task.signals.call_mask.get().is_none()
            && !process().filters.kill_pager()
    }

    /// The same as [`make`](Self::make), for a call that does not wait, and must be made whatever has come.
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
