//! Times how long the program's threads are kept from running.
//!
//! It takes no lock and allocates nothing, so a signal handler can time itself from end to end.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use super::delivery::Delivery;
use crate::paging::tenants::Totals;
use crate::paging::waiting::{Fault, Kind, Origin};
use crate::stats::Counters;

/// [`Counters::stalled`] has the number of stalled threads in its low bits, and a time above them.
const COUNT_BITS: u32 = 16;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
/// The clock readings of two threads reach that word out of order by less than this.
const MOST_SKEW_NANOS: u64 = 1_000_000_000;

/// Moves the time in that word on to `now`. Returns the word, and how far that was.
fn advance(word: u64, now: u64) -> (u64, u64) {
    let (then, now) = (word & !COUNT_MASK, now << COUNT_BITS);
    if then.wrapping_sub(now) >> COUNT_BITS < MOST_SKEW_NANOS {
        return (word, 0);
    }
    (now | word & COUNT_MASK, now.wrapping_sub(then) >> COUNT_BITS)
}

fn count_in(counters: &Counters, now: u64) {
    counters.stalled.update(|word| match word & COUNT_MASK {
        0 => advance(word, now).0 + 1,
        COUNT_MASK => word,
        _ => word + 1,
    });
}

fn count_out(counters: &Counters, now: u64) {
    let is_any = |word: u64| word & COUNT_MASK > 0;
    let before = counters.stalled.update(|word| advance(word, now).0 - u64::from(is_any(word)));
    counters.wall_stall_ns.add_shared(if is_any(before) { advance(before, now).1 } else { 0 });
}

/// What a fault turned out to be.
#[derive(Default)]
pub struct Cause {
    pub kind: Option<Kind>,
    pub tenant: Option<Arc<Counters>>,
}

/// One thread's stall. Times are nanoseconds.
#[must_use = "a stall lasts until `Meter::end`"]
pub struct Stall {
    start: u64,
    delivery: u64,
    io: u64,
    /// [`Meter::io_wait`] when the thread began to wait for the pager's.
    asleep_at: Option<u64>,
    cause: Cause,
}

impl Stall {
    pub fn attribute(&mut self, cause: Cause) {
        cause.tenant.iter().for_each(|tenant| count_in(tenant, self.start));
        self.cause = cause;
    }

    /// Times a transfer that the thread makes itself.
    pub fn transfer<T>(&mut self, transfer: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = transfer();
        self.io += start.elapsed().as_nanos() as u64;
        result
    }
}

pub struct Meter {
    totals: Totals,
    born: Instant,
    /// The time for which the pager's thread has had nothing to do but wait for transfers, times two. While
    /// it waits, this is instead the moment that is that long ago, times two, plus one.
    io_wait: AtomicU64,
    signals: Delivery,
    messages: Delivery,
}

impl Meter {
    pub fn new(totals: Totals) -> Self {
        let (io_wait, signals, messages) = Default::default();
        Self { totals, born: Instant::now(), io_wait, signals, messages }
    }

    fn totals(&self) -> &Counters {
        (*self.totals).as_ref()
    }

    fn now(&self) -> u64 {
        self.born.elapsed().as_nanos() as u64
    }

    fn io_wait(&self, now: u64) -> u64 {
        let word = self.io_wait.load(Relaxed);
        if word & 1 == 1 { now.saturating_sub(word >> 1) } else { word >> 1 }
    }

    /// For the pager's thread alone.
    pub fn set_waiting_for_io(&self, waiting: bool) {
        let word = self.io_wait.load(Relaxed);
        if (word & 1 == 1) != waiting {
            self.io_wait
                .store(self.now().saturating_sub(word >> 1) << 1 | u64::from(waiting), Relaxed);
        }
    }

    fn begin(&self, now: u64, delivery: u64) -> Stall {
        let start = now.saturating_sub(delivery);
        count_in(self.totals(), start);
        Stall { start, delivery: now - start, io: 0, asleep_at: None, cause: Cause::default() }
    }

    /// `None` if the fault is to be sent back unserved (see [`Delivery`]).
    pub fn begin_fault(&self, fault: Fault, may_send_back: bool) -> Option<Stall> {
        let delivery = if fault.origin == Origin::Kernel { &self.messages } else { &self.signals };
        let (name, now) =
            (fault.page.0.rotate_left(24) ^ u64::from(fault.thread) | 1 << 63, self.now());
        delivery.on_arrival(name, now, may_send_back).map(|delivery| self.begin(now, delivery))
    }

    /// From now on the thread waits for the pager's, and so for whatever that waits for.
    pub fn fall_asleep(&self, stall: &mut Stall) {
        stall.asleep_at = Some(self.io_wait(self.now()));
    }

    pub fn end(&self, stall: Stall) {
        self.end_at(stall, self.now());
    }

    fn end_at(&self, Stall { start, delivery, io, asleep_at, cause }: Stall, now: u64) {
        let whole = now.saturating_sub(start).max(delivery);
        let waited = asleep_at.map_or(0, |then| self.io_wait(now).saturating_sub(then));
        let io = (io + waited).min(whole - delivery);
        for counters in [self.totals()].into_iter().chain(cause.tenant.as_deref()) {
            counters.stall_ns.add_shared(whole);
            counters.io_stall_ns.add_shared(io);
            counters.delivery_stall_ns.add_shared(delivery);
            counters.pager_stall_ns.add_shared(whole - delivery - io);
            match cause.kind {
                Some(Kind::Major) => counters.major_stall_ns.add_shared(whole),
                Some(Kind::Trap | Kind::Sample) => counters.trap_stall_ns.add_shared(whole),
                _ => {}
            }
            count_out(counters, now);
        }
    }

    /// Times what the pager adds to a system call.
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        let now = self.now();
        let stall = Stall { asleep_at: Some(self.io_wait(now)), ..self.begin(now, 0) };
        let result = work();
        self.end(stall);
        result
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    fn meter() -> Meter {
        Meter::new(Arc::new(Counters::zeroed()))
    }

    #[test]
    fn threads_that_stall_together_count_once_in_wall_time() {
        // The second begins just before the time in the word wraps round.
        for origin in [0, (1 << 48) - 50] {
            let meter = meter();
            meter.totals().stalled.set(origin << COUNT_BITS);
            let (long, short) = (meter.begin(origin + 10, 0), meter.begin(origin + 40, 0));
            meter.end_at(short, origin + 60);
            meter.end_at(long, origin + 110);
            meter.end_at(meter.begin(origin + 500, 0), origin + 507);
            let stats = meter.totals().snapshot();
            assert_eq!((stats.stall_ns, stats.wall_stall_ns), (127, 107));
        }
    }

    #[test]
    fn a_stall_is_split_three_ways_for_the_pager_and_for_its_tenant() {
        let (meter, tenant) = (meter(), Arc::new(Counters::zeroed()));
        let mut stall = meter.begin(100, 7);
        stall.attribute(Cause { kind: Some(Kind::Major), tenant: Some(tenant.clone()) });
        stall.asleep_at = Some(0);
        meter.io_wait.store(30 << 1, Relaxed);
        meter.end_at(stall, 150);
        for it in [meter.totals().snapshot(), tenant.snapshot()] {
            assert_eq!([it.io_stall_ns, it.delivery_stall_ns, it.pager_stall_ns], [30, 7, 20]);
            assert_eq!([it.stall_ns, it.major_stall_ns, it.wall_stall_ns], [57; 3]);
        }
    }
}
