//! A timer that kicks the thread which starts it, so that a call cannot sleep for long.

use std::time::Duration;

use super::arch::{Sysno, own_call};
use super::kernel;
use crate::tenancy::kick::KICK;

const PERIOD: Duration = Duration::from_millis(1);

/// It goes off again and again, until it is dropped.
pub struct Alarm(usize);

impl Alarm {
    /// `None` if there can be no timer, as under `ulimit -i 0`.
    pub fn start() -> Option<Self> {
        // SAFETY: it is plain data.
        let (mut event, mut id) = (unsafe { std::mem::zeroed::<libc::sigevent>() }, 0i32);
        (event.sigev_notify, event.sigev_notify_thread_id) =
            (libc::SIGEV_THREAD_ID, kernel::thread_id());
        (event.sigev_signo, event.sigev_value.sival_ptr) = (KICK[0] as i32, KICK[3] as _);
        let period = libc::timespec { tv_sec: 0, tv_nsec: PERIOD.subsec_nanos().into() };
        let times = libc::itimerspec { it_interval: period, it_value: period };
        // SAFETY: the arguments outlive the calls, and the gate takes the signal.
        unsafe {
            let arguments =
                [libc::CLOCK_MONOTONIC as usize, &raw const event as usize, &raw mut id as usize];
            let alarm =
                (own_call(Sysno::timer_create, arguments) == 0).then(|| Self(id as usize))?;
            (own_call(Sysno::timer_settime, [alarm.0, 0, &raw const times as usize]) == 0)
                .then_some(alarm)
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the timer is this one's.
        unsafe { own_call(Sysno::timer_delete, [self.0]) };
    }
}
