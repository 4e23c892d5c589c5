//! What a governor knows of one tenant.

use std::time::{Duration, Instant};

use crate::options::Options;
use crate::stats::Counters;

/// The cap that a byte of pages needs: buffers, records and free frames take the rest.
const ROOM: f64 = 1.22;
/// More time stalled than running.
const THRASHING: f64 = 0.5;
/// A tenant that runs or stalls for less of the time than this is idle.
const BUSY: f64 = 0.1;

pub fn room_for(bytes: usize) -> usize {
    (bytes as f64 * ROOM) as usize
}

/// What a governor knows of a tenant, and has decided for it. Sizes are bytes.
pub struct Claim {
    pub min: usize,
    pub max: usize,
    pub share: usize,
    pub suspended: bool,
    /// Whether load control is to leave it alone.
    pub is_exempt: bool,
    /// The processor time that it has used, where that is known.
    pub processor_time: Option<Duration>,
    /// Where that is known: whether it has run or stalled for much of the last period.
    pub(super) is_busy: Option<bool>,
    pub(super) processor_before: Duration,
    pub(super) resident: usize,
    pub(super) touched: usize,
    /// How much `touched` has grown lately.
    pub(super) growth: usize,
    pub(super) working_set: usize,
    /// The working set, raised while the tenant stalls: a stalled tenant touches fewer pages than it needs.
    pub need: usize,
    pub(super) shortfall: usize,
    /// Reads a second, and the share of the time stalled.
    pub(super) rate: f64,
    pub(super) stall: f64,
    /// Memory touched, pages read and time stalled, at the end of the last period.
    pub(super) before: (usize, u64, u64),
    /// Its share under page-fault-frequency allocation.
    pub(super) pff_share: Option<usize>,
    /// When it was last suspended or resumed.
    pub(super) changed: Option<Instant>,
    /// When it came, or last had a whole turn.
    pub(super) queued: Instant,
}

impl Claim {
    pub fn new(options: &Options) -> Self {
        Self {
            min: options.tenant_min,
            max: options.tenant_max,
            share: 0,
            suspended: false,
            is_exempt: false,
            processor_time: None,
            is_busy: None,
            processor_before: Duration::ZERO,
            resident: 0,
            touched: 0,
            growth: 0,
            working_set: 0,
            need: 0,
            shortfall: 0,
            rate: 0.0,
            stall: 0.0,
            before: (0, 0, 0),
            pff_share: None,
            changed: None,
            queued: Instant::now(),
        }
    }

    /// Reads the sizes, and if a period has passed, the rates.
    pub(super) fn observe(&mut self, counters: &Counters, period: Option<Duration>) {
        self.touched = counters.touched_bytes.get().max(counters.mapped_bytes.get()) as usize;
        self.growth = self.growth.max(self.touched.saturating_sub(self.before.0));
        self.resident = counters.resident_bytes.get() as usize;
        let Some(period) = period else { return };
        let stalled = counters.service_ns.get().saturating_sub(counters.trap_service_ns.get());
        let now = (self.touched, counters.pages_read.get(), stalled);
        let before = std::mem::replace(&mut self.before, now);
        self.growth = now.0.saturating_sub(before.0);
        self.rate = now.1.saturating_sub(before.1) as f64 / period.as_secs_f64();
        self.stall = (now.2.saturating_sub(before.2) as f64 / period.as_nanos() as f64).min(1.0);
        self.is_busy = self.processor_time.take().map(|time| {
            let ran = time.saturating_sub(std::mem::replace(&mut self.processor_before, time));
            ran.div_duration_f64(period) + self.stall > BUSY
        });
        if !self.suspended {
            self.working_set = (counters.working_set_bytes.get() as usize).min(self.touched);
            self.shortfall = counters.shortfall_bytes.get() as usize;
            let lacking = self.resident + self.shortfall;
            let least = if self.is_thrashing() { lacking.min(self.touched) } else { 0 };
            self.need = self.working_set.max(least);
        }
    }

    pub(super) fn set_suspended(&mut self, suspended: bool, now: Instant) {
        (self.suspended, self.changed) = (suspended, Some(now));
    }

    pub(super) fn is_thrashing(&self) -> bool {
        !self.suspended && self.stall > THRASHING && self.rate > 0.0
    }
}
