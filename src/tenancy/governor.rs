//! Reads each tenant's counters and says what it may hold. It moves no page itself.

use std::fmt;
use std::time::{Duration, Instant};

use super::allocation;
use super::auto_cap::AutoCap;
use super::claim::{Claim, room_for};
use super::load_control::LoadControl;
use crate::options::{Allocation, Options, minimum_cap};
use crate::stats::Counters;
use crate::units::Bytes;

/// How often rates are measured and acted on.
pub const PERIOD: Duration = Duration::from_millis(100);
/// How long thrashing must last to be reported, and be absent to be reported again.
const EPISODE: Duration = Duration::from_secs(2);

/// A report that a pager's tenants spend more time waiting for pages than running.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Thrashing {
    /// The share of the time that the worst-off tenant is stalled.
    pub stall_share: f64,
    /// The estimated working sets, together.
    pub working_set_bytes: u64,
    /// A cap that would hold them.
    pub fitting_cap_bytes: u64,
}

impl fmt::Display for Thrashing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "thrashing: stalled {:.0}% of the time; the working set is about {}, and a cap of {}M \
             would fit it",
            self.stall_share * 100.0,
            Bytes(self.working_set_bytes),
            self.fitting_cap_bytes.div_ceil(1 << 20),
        )
    }
}

pub struct Governor {
    pub cap: usize,
    /// The same, unless the cap is automatic.
    pub ceiling: usize,
    /// What a memory limit leaves for the cap, where one is watched.
    pub room: Option<usize>,
    /// Whether the cap comes from that limit, as the user gave none.
    pub follows_room: bool,
    /// The part of the usable cap that is taken, but in no tenant's share.
    pub reserved: usize,
    auto: Option<AutoCap>,
    allocation: Allocation,
    band: (f64, f64),
    load_control: Option<LoadControl>,
    /// What any tenant gets, whatever the cap.
    least: usize,
    measured: Instant,
    /// Whether thrashing has been reported, and since when the measurements have disagreed with that.
    episode: (bool, Option<Instant>),
}

impl Governor {
    pub fn new(options: &Options, cap: usize, allocation: Allocation, least: usize) -> Self {
        let smallest = minimum_cap(options.page_size.unwrap_or(0));
        let auto = options.auto_cap.then(|| AutoCap::new(smallest..=cap, options.stall_target));
        Self {
            cap: auto.as_ref().map_or(cap, AutoCap::first),
            ceiling: cap,
            room: None,
            follows_room: false,
            reserved: 0,
            auto,
            allocation,
            band: options.fault_band,
            load_control: options.load_control.then(LoadControl::default),
            least,
            measured: Instant::now(),
            episode: (false, None),
        }
    }

    /// Sets a cap that stays.
    pub fn fix_cap(&mut self, cap: usize) {
        (self.cap, self.ceiling, self.auto) = (cap, cap, None);
    }

    /// What the memory limit leaves. A cap that the user gave is never lowered below an eighth.
    pub fn floored_room(&self) -> usize {
        let floor = if self.follows_room { 0 } else { self.cap / 8 };
        self.room.map_or(usize::MAX, |room| room.max(floor).max(self.least))
    }

    /// The cap, lowered to fit that.
    pub fn usable(&self) -> usize {
        self.floored_room().min(self.cap)
    }

    /// What the shares add up to.
    pub fn divisible(&self) -> usize {
        self.usable().saturating_sub(self.reserved)
    }

    /// Brings the cap, and each tenant's share and suspension, up to date.
    pub fn step(&mut self, tenants: Vec<(&mut Claim, &Counters)>) {
        let now = Instant::now();
        let period = Some(now - self.measured).filter(|time| *time >= PERIOD);
        let observed = tenants.into_iter().map(|(claim, counters)| {
            claim.observe(counters, period);
            claim
        });
        let claims = &mut observed.collect::<Vec<&mut Claim>>();
        if period.is_some() {
            self.measured = now;
            if let Some(auto) = &mut self.auto {
                self.cap = auto.next(self.cap, claims, now);
            }
            let usable = self.usable();
            if let Some(control) = &mut self.load_control {
                control.take_turns(usable, claims, now);
            }
            if self.allocation == Allocation::FaultFrequency {
                allocation::follow_faults(self.divisible(), self.band, claims);
            }
        }
        allocation::divide(self.divisible(), self.allocation, self.least, claims);
    }

    pub fn report(&self, stall_share: f64, need: usize) -> Thrashing {
        Thrashing {
            stall_share,
            working_set_bytes: need as u64,
            fitting_cap_bytes: room_for(need).max(room_for(self.usable())) as u64,
        }
    }

    /// Reports an episode of thrashing once. Call it after each step.
    pub fn watch_for_thrashing(&mut self, claims: &[&Claim]) -> Option<Thrashing> {
        let now = Instant::now();
        let worst = claims.iter().filter(|claim| claim.is_thrashing()).map(|claim| claim.stall);
        let worst = worst.reduce(f64::max);
        let (reported, since) = &mut self.episode;
        if worst.is_some() == *reported {
            *since = None;
        } else if now - *since.get_or_insert(now) >= EPISODE {
            self.episode = (worst.is_some(), None);
            return Some(self.report(worst?, claims.iter().map(|claim| claim.need).sum()));
        }
        None
    }
}
