//! Guesses how many of a faulting page's neighbours will be wanted soon.
//!
//! The aligned blocks round a page form rings. Now and then one page of a ring is put on trial: it stays
//! unmapped, and succeeds if the program faults on it soon. Pages that were just evicted are tried in the
//! same way, since each neighbour displaces one. A ring is brought in while it beats them by enough to pay.

use crate::collections::{List, Queue};
use crate::vm::page::Page;

/// The blocks whose differences are the rings.
pub const BLOCK_BYTES: [usize; RINGS] = [16 << 10, 64 << 10, 256 << 10];
pub const RINGS: usize = 3;
/// The most trials at once.
const TRIALS: u64 = 128;
/// Two faults in one largest block are close, if they are no more than this many faults apart.
const CLOSE: u32 = 64;
const BLOCKS_REMEMBERED: usize = 256;

/// Where a faulting page comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Store,
    /// The store, where it is compressed.
    Log,
    Tier,
}

impl Source {
    /// The share of each ring that must be wanted. It is the cost of one more page over that of a fault,
    /// and more for an outer ring, where one fault would have brought in several. A compressed page costs
    /// next to no transfer, and a run of pages is far cheaper to evict again than the same pages apart.
    fn break_even(self) -> [f32; RINGS] {
        match self {
            Self::Store => [0.1, 0.18, 0.4],
            Self::Log | Self::Tier => [0.06, 0.08, 0.25],
        }
    }
}

/// The kind of a fault. Each has odds of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Situation {
    source: Source,
    /// Whether another fault was close by.
    crowded: bool,
}

/// The share of the latest trials that have succeeded.
#[derive(Clone, Copy, Default)]
struct Odds(f32);

impl Odds {
    const WEIGHT: f32 = 1.0 / 24.0;

    fn begin_trial(&mut self) {
        self.0 *= 1.0 - Self::WEIGHT;
    }

    fn succeed(&mut self) {
        self.0 += Self::WEIGHT;
    }
}

#[derive(Clone, Copy)]
struct Trial {
    page: Page,
    /// `None` for a page that was evicted.
    about: Option<(Situation, usize)>,
    began: u64,
}

/// Time, counted in pages brought in.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: u64,
    /// How long a trial lasts.
    pub horizon: u64,
}

#[derive(Default)]
pub struct NeighbourGuess {
    /// By source, by whether the fault was crowded, and by ring.
    rings: [[[Odds; RINGS]; 2]; 3],
    evicted: Odds,
    trials: Queue<Trial>,
    /// When the next neighbour may be tried, and how many evictions are still to pass untried.
    next_trial: u64,
    untried: u64,
    /// Largest blocks, by a hash, each with the number of its last fault.
    blocks: List<(u64, u32)>,
    faults: u32,
}

impl NeighbourGuess {
    fn odds(&mut self, about: Option<(Situation, usize)>) -> &mut Odds {
        match about {
            Some((Situation { source, crowded }, ring)) => {
                &mut self.rings[source as usize][usize::from(crowded)][ring]
            }
            None => &mut self.evicted,
        }
    }

    fn begin_trial(&mut self, page: Page, about: Option<(Situation, usize)>, clock: Clock) {
        self.odds(about).begin_trial();
        self.trials.push(Trial { page, about, began: clock.now });
        self.trials.keep_newest(TRIALS as usize);
    }

    /// Every fault may end trials.
    pub fn on_fault(&mut self, page: Page, clock: Clock) {
        while self.trials.iter().next().is_some_and(|it| it.began + clock.horizon < clock.now) {
            self.trials.pop();
        }
        let ended: List<Trial> = self.trials.iter().filter(|it| it.page == page).copied().collect();
        if !ended.is_empty() {
            self.trials.retain(|trial| trial.page != page);
            ended.into_iter().for_each(|trial| self.odds(trial.about).succeed());
        }
    }

    pub fn on_evicted(&mut self, page: Page, clock: Clock) {
        self.untried = self.untried.checked_sub(1).unwrap_or_else(|| {
            self.begin_trial(page, None, clock);
            4 * clock.horizon / TRIALS
        });
    }

    /// Notes a fault that brings a page in, in the largest block of this number.
    pub fn situation(&mut self, source: Source, block: u64) -> Situation {
        self.faults = self.faults.wrapping_add(1);
        self.blocks.resize(BLOCKS_REMEMBERED, (u64::MAX, 0));
        let hash = block.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let place = &mut self.blocks[hash as usize % BLOCKS_REMEMBERED];
        let (last, when) = std::mem::replace(place, (block, self.faults));
        Situation { source, crowded: last == block && self.faults.wrapping_sub(when) <= CLOSE }
    }

    /// By how much a ring's pages are likelier to be wanted than those that they would displace.
    pub fn advantage(&mut self, situation: Situation, ring: usize) -> f32 {
        self.odds(Some((situation, ring))).0 - self.evicted.0
    }

    /// How many rings to bring in.
    pub fn rings(&mut self, situation: Situation) -> usize {
        let needed = situation.source.break_even();
        (0..RINGS).take_while(|ring| self.advantage(situation, *ring) > needed[*ring]).count()
    }

    /// Puts a page on trial, if that is due. `choose` is given a ring and a random number.
    pub fn try_one(
        &mut self,
        situation: Situation,
        clock: Clock,
        choose: impl FnOnce(usize, u64) -> Option<Page>,
    ) -> Option<Page> {
        (clock.now >= self.next_trial).then_some(())?;
        let random = u64::from(self.faults).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let ring = (random % (self.rings(situation) + 1).min(RINGS) as u64) as usize;
        let page = choose(ring, random >> 8)?;
        self.next_trial = clock.now + 3 * clock.horizon / (2 * TRIALS);
        self.begin_trial(page, Some((situation, ring)), clock);
        Some(page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rings that come in, once so many in ten of each ring's pages have been wanted, and of the evicted.
    fn rings(source: Source, wanted: [u64; RINGS], evicted: u64) -> usize {
        let mut guess = NeighbourGuess::default();
        let mut random = fastrand::Rng::with_seed(1);
        let mut rings: Vec<usize> = (0..3000)
            .map(|fault| {
                let (clock, mut odds) = (Clock { now: fault, horizon: 30 }, 0);
                let situation = guess.situation(source, fault);
                let choose = |ring: usize, _| {
                    odds = wanted[ring];
                    Some(Page(2 * fault))
                };
                guess.try_one(situation, clock, choose);
                guess.on_evicted(Page(2 * fault + 1), clock);
                for (page, odds) in [(2 * fault, odds), (2 * fault + 1, evicted)] {
                    (random.u64(..10) < odds).then(|| guess.on_fault(Page(page), clock));
                }
                guess.rings(situation)
            })
            .collect();
        *rings.select_nth_unstable(1500).1
    }

    #[test]
    fn a_ring_comes_in_if_enough_of_it_is_wanted() {
        let wanted = [[0, 0, 0], [3, 0, 0], [5, 4, 2], [9, 9, 9]];
        assert_eq!(wanted.map(|wanted| rings(Source::Store, wanted, 0)), [0, 1, 2, 3]);
    }

    #[test]
    fn it_takes_less_where_pages_are_compressed() {
        let sources = [Source::Store, Source::Log, Source::Tier];
        assert_eq!(sources.map(|source| rings(source, [7, 5, 3], 0)), [2, 3, 3]);
    }

    #[test]
    fn neighbours_that_are_no_likelier_than_what_they_displace_stay_out() {
        assert_eq!(rings(Source::Store, [5, 5, 5], 5), 0);
    }

    #[test]
    fn a_trial_that_is_too_old_cannot_succeed() {
        for (now, succeeds) in [(10, true), (11, false)] {
            let mut guess = NeighbourGuess::default();
            guess.on_evicted(Page(1), Clock { now: 0, horizon: 10 });
            guess.on_fault(Page(1), Clock { now, horizon: 10 });
            assert_eq!(guess.evicted.0 > 0.0, succeeds);
        }
    }
}
