//! When the working sets together exceed the cap, lets tenants run in turn.

use std::time::{Duration, Instant};

use super::claim::{Claim, room_for};

/// A turn must be much longer than it takes to read a working set back in, at about this speed.
const BYTES_A_SECOND: f64 = (64 << 20) as f64;
const SHORTEST_TURN: f64 = 2.0;
const LONGEST_TURN: f64 = 15.0;
/// How long a resumed tenant may stall on bringing its pages back.
const SETTLING: Duration = Duration::from_millis(700);

fn turn(claim: &Claim) -> Duration {
    Duration::from_secs_f64((SHORTEST_TURN + claim.need as f64 / BYTES_A_SECOND).min(LONGEST_TURN))
}

pub fn take_turns(cap: usize, claims: &mut [&mut Claim], now: Instant) {
    // Suspending a shell or a small helper would free nothing, and might hold up the rest.
    let mut large: Vec<&mut Claim> = claims
        .iter_mut()
        .map(|claim| &mut **claim)
        .filter(|claim| claim.suspended || claim.need >= cap / 16)
        .collect();
    large.sort_by_key(|claim| claim.since);
    let running = |large: &[&mut Claim]| -> Vec<usize> {
        (0..large.len()).filter(|index| !large[*index].suspended).collect()
    };
    let load = |large: &[&mut Claim]| -> usize {
        running(large).iter().map(|index| room_for(large[*index].need)).sum()
    };
    let set =
        |claim: &mut Claim, suspended: bool| (claim.suspended, claim.since) = (suspended, now);
    let active = running(&large);
    if active.iter().any(|index| now - large[*index].since < SETTLING) {
        return;
    }
    let overloaded = load(&large) > cap && large.iter().any(|claim| claim.is_thrashing());
    if overloaded && active.len() > 1 {
        // The tenant that has run longest is suspended first.
        for index in &active[..active.len() - 1] {
            if load(&large) > cap {
                set(large[*index], true);
            }
        }
    } else if let Some(next) = large.iter().position(|claim| claim.suspended) {
        let fits = |large: &[&mut Claim]| {
            load(large) == 0 || load(large) + room_for(large[next].need) <= cap
        };
        if active.iter().all(|index| now - large[*index].since >= turn(large[*index])) {
            for index in active {
                if !fits(&large) {
                    set(large[index], true);
                }
            }
        }
        if fits(&large) {
            set(large[next], false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::Options;

    const PERIOD: Duration = Duration::from_millis(100);

    #[test]
    fn every_tenant_gets_its_turn_and_those_that_run_fit() {
        let busy =
            || Claim { need: 30 << 20, stall: 0.9, rate: 1.0, ..Claim::new(&Options::default()) };
        let (mut claims, mut ran, start) =
            ([busy(), busy(), busy(), busy()], [0; 4], Instant::now());
        for period in 10..610 {
            take_turns(80 << 20, &mut claims.each_mut(), start + PERIOD * period);
            assert!((1..=2).contains(&claims.iter().filter(|claim| !claim.suspended).count()));
            ran.iter_mut()
                .zip(&claims)
                .for_each(|(ran, claim)| *ran += u32::from(!claim.suspended));
        }
        assert!(ran.iter().all(|periods| *periods > 240), "{ran:?}");
    }
}
