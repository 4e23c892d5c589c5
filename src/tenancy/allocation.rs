//! Divides a cap among tenants. What one cannot use goes to the others.

use super::claim::{Claim, room_for};
use crate::options::Allocation;

/// Room for a tenant that has not begun to grow.
const SLACK: usize = 1 << 20;

/// A tenant's bounds, and its weight between them.
struct Bounded {
    floor: usize,
    ceiling: usize,
    weight: f64,
}

/// Shares in proportion to the weights, as far as the bounds allow, that add up to at most `total`
/// unless the floors alone exceed it.
fn fill(total: usize, requests: &[Bounded]) -> Vec<usize> {
    let at = |level: f64| {
        let share = move |request: &Bounded| {
            ((level * request.weight.max(1.0)) as usize).min(request.ceiling)
        };
        requests.iter().map(move |request| share(request).max(request.floor))
    };
    let (mut low, mut high) = (0.0, total as f64);
    for _ in 0..96 {
        let level = (low + high) / 2.0;
        let fits = at(level).fold(0, usize::saturating_add) <= total;
        *(if fits { &mut low } else { &mut high }) = level;
    }
    at(low).collect()
}

pub fn divide(cap: usize, allocation: Allocation, least: usize, claims: &mut [&mut Claim]) {
    let even = cap / claims.len().max(1);
    let ceiling = |claim: &Claim| if claim.suspended { 0 } else { claim.max };
    let want = |claim: &Claim| room_for(claim.touched + 2 * claim.growth) + SLACK;
    let requests = |request: &dyn Fn(&Claim) -> Bounded| {
        claims.iter().map(|c| request(c)).collect::<Vec<Bounded>>()
    };
    let promised = |claim: &Claim| claim.min.min(want(claim)).min(ceiling(claim));
    // Minimums that do not all fit are cut in proportion.
    let floors = fill(
        cap,
        &requests(&|c| Bounded { floor: least, ceiling: promised(c), weight: c.min as f64 }),
    );
    let raise = |total: usize, floors: Vec<usize>, mut requests: Vec<Bounded>| {
        requests.iter_mut().zip(floors).for_each(|(request, floor)| request.floor = floor);
        fill(total, &requests)
    };
    let weight = |claim: &Claim| match allocation {
        Allocation::Equal => even,
        Allocation::Proportional => claim.touched,
        Allocation::WorkingSet | Allocation::Global => claim.need.max(even / 8),
        Allocation::FaultFrequency => claim.pff_share.unwrap_or(even),
    };
    let wanted = requests(&|c| Bounded {
        floor: 0,
        ceiling: want(c).min(ceiling(c)),
        weight: weight(c) as f64,
    });
    // The rest is room to grow in, mostly for those who have grown so far.
    let spare = requests(&|c| Bounded { floor: 0, ceiling: ceiling(c), weight: want(c) as f64 });
    // A suspended tenant keeps what those that run have no use for yet, but for some room to grow in.
    let kept = requests(&|c| Bounded {
        floor: 0,
        ceiling: if c.suspended { room_for(c.resident).min(c.share) } else { 0 },
        weight: c.resident as f64,
    });
    let shares = raise(cap, raise(cap / 8 * 7, raise(cap, floors, wanted), kept), spare);
    claims.iter_mut().zip(shares).for_each(|(claim, share)| claim.share = share);
}

/// One period of page-fault frequency: the tenant that more frames would help most takes some.
///
/// A scan faults at any size. It shows in the shortfall: its pages come back only after more
/// evictions than the whole cap could have spared them. Such a tenant gains nothing, so it gets only
/// what others have no use for, and gives way to any tenant that would gain.
pub fn follow_faults(cap: usize, (low, high): (f64, f64), claims: &mut [&mut Claim]) {
    let (step, floor) = (cap / 16, cap / 8 / claims.len().max(1));
    let gain = |claim: &Claim| {
        let curable = claim.shortfall > 0 && claim.share + claim.shortfall <= cap;
        if curable { claim.stall / claim.shortfall.max(step) as f64 } else { 0.0 }
    };
    let wanting = |claim: &Claim| !claim.suspended && claim.rate > high && claim.share < claim.max;
    let takers = (0..claims.len()).filter(|index| wanting(claims[*index]));
    let order = |a: &usize, b: &usize| {
        let (a, b) = (&*claims[*a], &*claims[*b]);
        gain(a).total_cmp(&gain(b)).then(b.share.cmp(&a.share))
    };
    let Some(taker) = takers.max_by(order) else { return };
    let best = gain(claims[taker]);
    let wanted =
        if best > 0.0 { room_for(claims[taker].shortfall).clamp(step, cap / 4) } else { step };
    let spare = |claim: &Claim| {
        let keep = match claim.rate {
            rate if rate < low => room_for(claim.working_set) + step / 2,
            // A tenant that has just stopped faulting must not lose its new frames to the next one.
            rate if rate > high && 2.0 * gain(claim) < best => {
                if gain(claim) == 0.0 && claim.shortfall == 0 { claim.share } else { floor }
            }
            _ => claim.share,
        };
        claim.share.saturating_sub(keep.max(floor).max(claim.min))
    };
    let mut givers: Vec<usize> = (0..claims.len()).filter(|index| *index != taker).collect();
    givers.sort_by(|a, b| claims[*a].rate.total_cmp(&claims[*b].rate));
    let mut taken = 0;
    for giver in givers {
        let (given, claim) = (spare(claims[giver]).min(wanted - taken), &mut claims[giver]);
        // A tenant that has not yet filled its share keeps it.
        if given > 0 || claim.rate > high {
            claim.pff_share = Some(claim.share - given);
        }
        taken += given;
    }
    claims[taker].pff_share = Some(claims[taker].share + taken);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::Options;

    const MIB: usize = 1 << 20;

    fn tenant(touched: usize) -> Claim {
        Claim { touched: touched * MIB, ..Claim::new(&Options::default()) }
    }

    fn shares<const N: usize>(allocation: Allocation, claims: &mut [Claim; N]) -> [usize; N] {
        divide(120 * MIB, allocation, MIB, &mut claims.each_mut());
        assert!(claims.iter().map(|claim| claim.share).sum::<usize>() <= 120 * MIB);
        claims.each_ref().map(|claim| (claim.share + MIB / 2) / MIB)
    }

    #[test]
    fn what_a_small_tenant_cannot_use_goes_to_the_others() {
        let mut claims = [tenant(300), tenant(900), tenant(0)];
        assert_eq!(shares(Allocation::Proportional, &mut claims), [30, 89, 1]);
        claims[2].touched = 9 * MIB;
        assert_eq!(shares(Allocation::Equal, &mut claims), [54, 54, 12]);
    }

    #[test]
    fn limits_hold_and_minimums_that_do_not_fit_are_cut() {
        let mut claims = [tenant(300), tenant(300), tenant(300)];
        (claims[0].min, claims[1].max) = (80 * MIB, 10 * MIB);
        assert_eq!(shares(Allocation::Equal, &mut claims), [80, 10, 30]);
        claims[2].min = 80 * MIB;
        assert_eq!(
            shares(Allocation::Equal, &mut claims).map(|share| share.div_ceil(2)),
            [30, 1, 30]
        );
    }

    #[test]
    fn a_scan_gives_way_to_a_tenant_that_would_fit_and_does_not_win_it_back() {
        let mut claims = [tenant(84), tenant(600)];
        (claims[1].rate, claims[1].stall, claims[1].shortfall) = (200_000.0, 0.9, 540 * MIB);
        for period in 0..50 {
            let [share, _] = shares(Allocation::FaultFrequency, &mut claims);
            let lacking = (98 * MIB).saturating_sub(share * MIB);
            assert!(period < 5 || lacking == 0, "{share} MiB in period {period}");
            let hot = &mut claims[0];
            (hot.working_set, hot.shortfall) = (84 * MIB, lacking);
            (hot.rate, hot.stall) = if lacking > 0 { (10_000.0, 0.8) } else { (0.0, 0.0) };
            follow_faults(120 * MIB, (20.0, 200.0), &mut claims.each_mut());
        }
    }
}
