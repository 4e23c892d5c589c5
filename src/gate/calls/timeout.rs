//! Keeps a call that is made again after a kick from waiting longer than it was asked to.

use libc::timespec;

use super::call::Call;
use super::shape::{Arg, Timeout};
use crate::gate::uaccess;

const NANOS_IN_A_SECOND: i128 = 1_000_000_000;
const NANOS_IN_A_MILLI: i128 = 1_000_000;

fn nanos(time: timespec) -> i128 {
    i128::from(time.tv_sec) * NANOS_IN_A_SECOND + i128::from(time.tv_nsec)
}

fn now() -> i128 {
    let mut time = timespec::default();
    // SAFETY: the pointer is valid, so the call cannot fail and set `errno`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    nanos(time)
}

/// How long the arguments say to wait, if that is a length of time and more than none.
fn duration(timeout: Timeout, arguments: &[usize; 6]) -> Option<i128> {
    let argument = |index: u8| arguments[usize::from(index)];
    let nanos = match timeout {
        Timeout::Millis(index) => i128::from(argument(index) as i32) * NANOS_IN_A_MILLI,
        Timeout::TimespecUnlessAbsolute(_, flags)
            if argument(flags) as i32 & libc::TIMER_ABSTIME != 0 =>
        {
            return None;
        }
        Timeout::Timespec(index) | Timeout::TimespecUnlessAbsolute(index, _) => {
            nanos(uaccess::read_optional(argument(index)).ok()??)
        }
    };
    (nanos > 0).then_some(nanos)
}

pub struct Deadline {
    timeout: Timeout,
    end: i128,
    /// What a call that is made again points to.
    left: timespec,
}

impl Deadline {
    pub fn of(call: &Call) -> Option<Self> {
        let timeout = call.shape.iter().find_map(|fact| match fact {
            Arg::Waits(timeout) => Some(timeout),
            _ => None,
        })?;
        let end = duration(timeout, &call.arguments)? + now();
        Some(Self { timeout, end, left: timespec::default() })
    }

    /// The argument to change, and the value that waits for the rest of the time.
    fn rest_at(&mut self, now: i128) -> (u8, usize) {
        let left = (self.end - now).max(0);
        match self.timeout {
            Timeout::Millis(index) => (index, (left as usize).div_ceil(NANOS_IN_A_MILLI as usize)),
            Timeout::Timespec(index) | Timeout::TimespecUnlessAbsolute(index, _) => {
                self.left.tv_sec = (left / NANOS_IN_A_SECOND) as i64;
                self.left.tv_nsec = (left % NANOS_IN_A_SECOND) as i64;
                (index, &raw const self.left as usize)
            }
        }
    }

    /// The call, waiting only for the time that is left. This must stay where it is until that is made.
    pub fn shorten(&mut self, call: Call) -> Call {
        let (index, value) = self.rest_at(now());
        call.with(index, value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_relative_and_finite_wait_has_a_deadline() {
        let millis = |value: i32| duration(Timeout::Millis(0), &[value as usize; 6]);
        assert_eq!([3, 0, -1].map(millis), [Some(3_000_000), None, None]);
        let time = timespec { tv_sec: 2, tv_nsec: 5 };
        let sleep = |at: *const timespec, flags: i32| {
            let arguments = [at as usize, flags as usize, 0, 0, 0, 0];
            duration(Timeout::TimespecUnlessAbsolute(0, 1), &arguments)
        };
        assert_eq!(sleep(&time, 0), Some(2_000_000_005));
        assert_eq!([sleep(&time, libc::TIMER_ABSTIME), sleep(std::ptr::null(), 0)], [None; 2]);
    }

    #[test]
    fn what_is_left_is_rounded_up_and_is_never_for_ever() {
        let deadline = |timeout| Deadline { timeout, end: 3_000_000_001, left: <_>::default() };
        let rests =
            [1_000_000_000, 4_000_000_000].map(|at| deadline(Timeout::Millis(3)).rest_at(at));
        assert_eq!(rests, [(3, 2001), (3, 0)]);
        let mut precise = deadline(Timeout::Timespec(1));
        precise.rest_at(500_000_000);
        assert_eq!(nanos(precise.left), 2_500_000_001);
    }
}
