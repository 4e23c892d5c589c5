//! When the working sets together exceed the cap, lets tenants run in turn, the oldest first.
//!
//! A tenant that is suspended may be what the others wait for. So as soon as those that run fall idle, it goes
//! on. If that keeps happening, as in a pipeline, all are left to run together for longer and longer.

use std::time::{Duration, Instant};

use super::claim::{Claim, room_for};

/// A turn must be much longer than it takes to write a working set out and read another in.
const BYTES_A_SECOND: f64 = (8 << 20) as f64;
const SHORTEST_TURN: f64 = 1.0;
const LONGEST_TURN: f64 = 60.0;
/// How long a resumed tenant may stall on bringing its pages back.
const SETTLING: Duration = Duration::from_millis(700);
/// Suspending a tenant pays once the others lose about as much time as it would: the sum of their shares of
/// the time stalled. While they are still growing it will only get worse, so much less will do, on average.
const OVERLOAD: f64 = 0.8;
const OVERLOAD_WHILE_GROWING: f64 = 0.05;
/// A tenant is growing if it gains one part in so many in a period.
const GROWING: usize = 200;
const OVERLOADED_PERIODS: u32 = 2;
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

fn turn(claim: &Claim) -> Duration {
    Duration::from_secs_f64(
        (SHORTEST_TURN + claim.resident.max(claim.need) as f64 / BYTES_A_SECOND).min(LONGEST_TURN),
    )
}

/// What the tenants that run take of the cap, by some measure of each.
fn load(claims: &[&mut Claim], size: fn(&Claim) -> usize) -> usize {
    claims.iter().filter(|claim| !claim.suspended).map(|claim| room_for(size(claim))).sum()
}

fn need(claim: &Claim) -> usize {
    claim.need
}

fn touched(claim: &Claim) -> usize {
    claim.touched.max(claim.need)
}

#[derive(Default)]
pub struct LoadControl {
    overloaded_periods: u32,
    /// When a tenant was last resumed as the others were idle, and for how long none is then suspended.
    backoff: Option<(Instant, Duration)>,
}

impl LoadControl {
    /// Call it once in each period.
    pub fn take_turns(&mut self, cap: usize, claims: &mut [&mut Claim], now: Instant) {
        // Suspending a shell or a small helper would free nothing, and might hold up the rest. One that would
        // thrash even alone gains little by a turn.
        let takes_part = |claim: &Claim| {
            let size = if claim.is_busy.is_some() { touched(claim) } else { claim.need };
            !claim.is_exempt && size >= cap / 16 && claim.need <= cap / 2 * 3
        };
        let is_idle = |claim: &Claim| claim.is_busy == Some(false);
        let any_blocked = claims.iter().any(|it| !it.suspended && takes_part(it) && is_idle(it));
        let mut active: Vec<&mut Claim> = claims
            .iter_mut()
            .map(|claim| &mut **claim)
            .filter(|claim| claim.suspended || (takes_part(claim) && !is_idle(claim)))
            .collect();
        active.sort_by_key(|claim| claim.queued);
        let running: Vec<usize> = (0..active.len()).filter(|it| !active[*it].suspended).collect();
        if self.is_overloaded(cap, &active, &running, now) {
            // Working sets are only estimates, and the stall is a fact, so one at least must wait.
            for (nth, &index) in running[1..].iter().rev().enumerate() {
                if nth == 0 || load(&active, need) > cap {
                    active[index].set_suspended(true, now);
                }
            }
            self.overloaded_periods = 0;
            return;
        }
        let Some(next) = active.iter().position(|claim| claim.suspended) else { return };
        if running.is_empty() && any_blocked {
            self.back_off(now);
        }
        let waited = active[next].changed.map_or(Duration::ZERO, |since| now - since);
        let has_had_turn = |claim: &Claim| {
            waited.min(claim.changed.map_or(waited, |since| now - since)) >= turn(claim)
        };
        let is_due = running.iter().all(|index| has_had_turn(active[*index]));
        // Before its time, it goes on only if all fit with room to grow. Each turn costs a write and a read.
        let size = if is_due { need } else { |claim: &Claim| touched(claim) / 2 * 3 };
        let fits = |active: &[&mut Claim]| {
            load(active, size) == 0 || load(active, size) + room_for(size(active[next])) <= cap
        };
        for &index in running.iter().filter(|_| is_due) {
            if !fits(&active) {
                active[index].set_suspended(true, now);
                active[index].queued = now;
            }
        }
        if fits(&active) {
            active[next].set_suspended(false, now);
        }
    }

    fn is_overloaded(
        &mut self,
        cap: usize,
        active: &[&mut Claim],
        running: &[usize],
        now: Instant,
    ) -> bool {
        let claims = || running.iter().map(|index| &*active[*index]);
        let is_settling = |claim: &Claim| claim.changed.is_some_and(|since| now - since < SETTLING);
        let stalls = claims().filter(|claim| claim.rate > 0.0 && !is_settling(claim));
        let stall: f64 = stalls.map(|claim| claim.stall).sum();
        let is_growing = claims().any(|claim| claim.growth > claim.touched / GROWING);
        let while_growing = OVERLOAD_WHILE_GROWING * running.len() as f64;
        let is_overloaded = running.len() > 1
            && load(active, touched) > cap
            && stall > if is_growing { OVERLOAD.min(while_growing) } else { OVERLOAD }
            && self.backoff.is_none_or(|(since, length)| now - since >= length);
        self.overloaded_periods = if is_overloaded { self.overloaded_periods + 1 } else { 0 };
        self.overloaded_periods >= OVERLOADED_PERIODS
    }

    fn back_off(&mut self, now: Instant) {
        // It doubles only if suspending has failed again soon after the last one ended.
        let recent = self.backoff.filter(|(since, length)| now - *since < *length + 3 * SETTLING);
        let length = recent.map_or(FIRST_BACKOFF, |(_, length)| (2 * length).min(LONGEST_BACKOFF));
        self.backoff = Some((now, length));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::Options;

    const PERIOD: Duration = Duration::from_millis(100);

    fn thrashing() -> Claim {
        Claim { need: 30 << 20, stall: 0.9, rate: 1.0, ..Claim::new(&Options::default()) }
    }

    #[test]
    fn every_tenant_gets_its_turn_and_those_that_run_fit() {
        let (mut claims, mut ran, start) = ([(); 4].map(|()| thrashing()), [0; 4], Instant::now());
        let mut control = LoadControl::default();
        for period in 9..610 {
            control.take_turns(80 << 20, &mut claims.each_mut(), start + PERIOD * period);
            let running = claims.iter().filter(|claim| !claim.suspended).count();
            assert!(period == 9 || (1..=2).contains(&running));
            let stall = if running > 2 { 0.9 } else { 0.0 };
            claims.iter_mut().for_each(|claim| claim.stall = stall);
            ran.iter_mut()
                .zip(&claims)
                .for_each(|(ran, claim)| *ran += u32::from(!claim.suspended));
        }
        assert!(ran.iter().all(|periods| *periods > 240), "{ran:?}");
    }

    #[test]
    fn tenants_that_wait_for_each_other_are_seldom_held_up() {
        let (mut claims, start) = ([thrashing(), thrashing()], Instant::now());
        let (mut control, mut held_up) = (LoadControl::default(), 0);
        for period in 0..1200 {
            control.take_turns(40 << 20, &mut claims.each_mut(), start + PERIOD * period);
            assert!(!claims[0].suspended, "the older one goes first");
            claims[0].is_busy = Some(!claims[1].suspended);
            held_up += u32::from(claims[1].suspended);
        }
        assert!((1..15).contains(&held_up), "{held_up} periods");
    }
}
