//! Backoff, the default. It is made for a pager, to which each look at a page's R bit costs a trap.
//!
//! Pages are *active*, *on probation* or *streamed*. Active pages keep R=1 and cost nothing. The most
//! overdue of them go on probation with R cleared, and are evicted in turn. A page that is touched on
//! probation, or faults soon after it, is active again for four times as long as before.
//!
//! Pages that a stream read ahead are cheap to read again, so they go first, with no probation. A few
//! become active instead, which is how a loop over more than the frames keeps part of itself resident.

use std::collections::BTreeMap;

use super::bits::{Arrival, Bits};
use super::frame::{Frame, Page, entry};
use super::ghosts::Ghosts;
use super::interface::{HOLDS_A_FRAME, Policy};
use super::queue::Queue;

/// A page stays active for a time in proportion to two to the power of its level.
const DEMANDED: u8 = 1;
const PROMOTION: u8 = 2;
const HIGHEST: u8 = 8;
/// This part of the active pages is lined up for probation at a time, up to so many.
const LINE_PART: usize = 4;
const LONGEST_LINE: usize = 1 << 17;
/// Probation's share of the frames moves between these, so as to cost this many traps for each victim.
const PROBATION: (f32, f32) = (1.0 / 48.0, 1.0 / 5.0);
const TRAPS_PER_VICTIM: f32 = 0.5;
/// However short it is, no more pages than this go on it for each victim.
const CLOSES_PER_VICTIM: usize = 3;
/// There are half as many ghosts as frames. But each takes as much as a frame's records, outside the cap.
const MOST_GHOSTS: usize = 1 << 15;
/// Streamed pages' share of the frames moves between these, from the first.
const STREAM_SHARE: (f32, f32) = (1.0 / 32.0, 0.5);
const FIRST_STREAM_SHARE: f32 = 1.0 / 14.0;
/// Streamed pages leave in aligned blocks of up to this many, so that they stay together in the store.
const BLOCK: usize = 64;
/// In streamed victims: the price of making one active, and of a fault on an active page's ghost.
const KEEP_PRICE: isize = 8;
const FAULT_PRICE: isize = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Vacant,
    Active,
    /// Active, and lined up for probation.
    Due,
    Probation,
    Streamed,
}

#[derive(Clone, Copy, Default)]
struct Resident {
    page: Page,
    /// When it last became active.
    since: u32,
    level: u8,
    place: Place,
}

#[derive(Default)]
pub struct Backoff {
    residents: Vec<Resident>,
    held: usize,
    /// Counts the pages that come in.
    now: u32,
    /// The line for probation, by falling address.
    due: Vec<Frame>,
    probation: Queue,
    /// How long that should be.
    probation_len: f32,
    streamed: Queue,
    streamed_by_page: BTreeMap<Page, Frame>,
    /// The rest of the streamed block that is leaving, by falling address.
    leaving: Vec<Frame>,
    /// The latest victims, each with its level unless it was streamed.
    ghosts: Ghosts<Option<u8>>,
    /// `None` until a fault has moved it.
    stream_share: Option<f32>,
    /// The share of the ghosts that were streamed.
    streamed_ghosts: f32,
    /// Streamed victims, less the prices paid.
    stream_credit: isize,
}

impl Backoff {
    fn activate(&mut self, frame: Frame, level: u8) {
        let resident = &mut self.residents[frame.index()];
        (resident.place, resident.since, resident.level) = (Place::Active, self.now, level);
    }

    fn promote(&mut self, frame: Frame, from: u8) {
        self.activate(frame, (from + PROMOTION).min(HIGHEST));
    }

    /// Lines up the most overdue active pages. They go in address order, as neighbours are cheaper to
    /// unmap together, and then lie together in the store.
    fn line_up(&mut self) {
        let active = self.residents.iter().zip(0..).filter(|(it, _)| it.place == Place::Active);
        let overdue = |it: &Resident| self.now.wrapping_sub(it.since) >> it.level;
        let mut ranked: Vec<(u32, u32)> = active.map(|(it, frame)| (!overdue(it), frame)).collect();
        let count = ranked.len().div_ceil(LINE_PART).min(LONGEST_LINE);
        ranked.select_nth_unstable(count - 1);
        self.due.extend(ranked[..count].iter().map(|(_, frame)| Frame(*frame)));
        self.due.sort_unstable_by_key(|frame| !self.residents[frame.index()].page.0);
        self.due.iter().for_each(|frame| self.residents[frame.index()].place = Place::Due);
    }

    /// Puts the next page in line on probation, if any is active.
    fn close_next(&mut self, bits: &mut Bits) {
        while self.probation.len() + self.streamed.len() < self.held {
            match self.due.pop() {
                None => self.line_up(),
                Some(frame) if self.residents[frame.index()].place == Place::Due => {
                    self.residents[frame.index()].place = Place::Probation;
                    bits.take_referenced(frame);
                    return self.probation.push(frame);
                }
                Some(_) => {}
            }
        }
    }

    fn unreferenced_victim(&mut self, bits: &mut Bits) -> Option<Frame> {
        let [least, most] = [PROBATION.0, PROBATION.1].map(|share| share * self.held as f32);
        self.probation_len = (self.probation_len + TRAPS_PER_VICTIM).clamp(least, most);
        for _ in 0..CLOSES_PER_VICTIM {
            if self.probation.len() <= self.probation_len as usize {
                self.close_next(bits);
            }
        }
        self.probation.pop()
    }

    fn stream_share(&self) -> f32 {
        self.stream_share.unwrap_or(FIRST_STREAM_SHARE)
    }

    /// A ghost has faulted, so its kind gets more of the frames: as in ARC, the more the fewer such
    /// ghosts there are.
    fn on_ghost_fault(&mut self, was_streamed: bool) {
        let ghosts = if was_streamed { self.streamed_ghosts } else { 1.0 - self.streamed_ghosts };
        let step = 1.0 / ghosts.max(1.0 / 16.0) / (self.ghosts.len() + 1) as f32;
        let share = self.stream_share() + if was_streamed { step } else { -step };
        self.stream_share = Some(share.clamp(STREAM_SHARE.0, STREAM_SHARE.1));
        if !was_streamed {
            self.stream_credit = (self.stream_credit - FAULT_PRICE).max(-(self.held as isize));
        }
    }

    fn leave_streamed(&mut self, frame: Frame) {
        if self.streamed.remove(frame) {
            self.streamed_by_page.remove(&self.residents[frame.index()].page);
        }
    }

    /// `None` once streamed pages are down to their share.
    fn streamed_victim(&mut self) -> Option<Frame> {
        let share = (self.held as f32 * self.stream_share()) as usize;
        loop {
            let mut leaving = std::iter::from_fn(|| self.leaving.pop());
            if let Some(frame) =
                leaving.find(|it| self.residents[it.index()].place == Place::Streamed)
            {
                self.stream_credit += 1;
                return Some(frame);
            }
            let oldest = self.streamed.front().filter(|_| self.streamed.len() > share)?;
            let within = (1 << (self.held / 64).clamp(1, BLOCK).ilog2()) - 1;
            let page = self.residents[oldest.index()].page.0;
            let block = self.streamed_by_page.range(Page(page & !within)..=Page(page | within));
            self.leaving.extend(block.rev().map(|(_, frame)| *frame));
            let price = KEEP_PRICE * self.leaving.len() as isize;
            if self.stream_credit >= price {
                self.stream_credit -= price;
                while let Some(frame) = self.leaving.pop() {
                    self.leave_streamed(frame);
                    self.activate(frame, DEMANDED);
                }
            }
        }
    }
}

impl Policy for Backoff {
    fn insert(&mut self, frame: Frame, page: Page, bits: &mut Bits) {
        (self.held, self.now) = (self.held + 1, self.now.wrapping_add(1));
        entry(&mut self.residents, frame.index()).page = page;
        match (bits.arrival(frame), self.ghosts.take(page)) {
            (Arrival::Streamed, _) => {
                self.residents[frame.index()].place = Place::Streamed;
                self.streamed.push(frame);
                self.streamed_by_page.insert(page, frame);
            }
            // A neighbour is ranked as the page that it came with is, so that they leave together too.
            (_, None) => self.activate(frame, DEMANDED),
            (arrival, Some(level)) => {
                if arrival == Arrival::Demanded {
                    self.on_ghost_fault(level.is_none());
                }
                self.promote(frame, level.unwrap_or(DEMANDED));
            }
        }
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        if self.probation.remove(frame) {
            self.probation_len -= 1.0;
            self.promote(frame, self.residents[frame.index()].level);
        }
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        let victim = self.streamed_victim().or_else(|| self.unreferenced_victim(bits));
        let victim = victim.or_else(|| self.streamed.front()).expect(HOLDS_A_FRAME);
        let Resident { page, level, place, .. } = self.residents[victim.index()];
        let (streamed, ghosts) = (place == Place::Streamed, self.held.div_ceil(2).min(MOST_GHOSTS));
        self.streamed_ghosts += (f32::from(streamed) - self.streamed_ghosts) / ghosts as f32;
        self.ghosts.push(page, (!streamed).then_some(level));
        self.ghosts.trim(ghosts);
        self.remove(victim);
        victim
    }

    fn remove(&mut self, frame: Frame) {
        self.probation.remove(frame);
        self.leave_streamed(frame);
        self.residents[frame.index()].place = Place::Vacant;
        self.held -= 1;
    }
}

#[cfg(test)]
mod tests {
    use rustc_hash::FxHashMap;

    use super::*;

    const FRAMES: u64 = 1000;

    #[derive(Default)]
    struct Cache {
        policy: Backoff,
        bits: Bits,
        frames: FxHashMap<u64, Frame>,
    }

    impl Cache {
        /// Returns the faults and the traps.
        fn touch(&mut self, pages: impl Iterator<Item = (u64, Arrival)>) -> (u64, u64) {
            let (Self { policy, bits, frames }, mut faults, mut traps) = (self, 0, 0);
            for (page, arrival) in pages {
                if let Some(&frame) = frames.get(&page) {
                    if bits.touch(frame, false) {
                        traps += 1;
                        policy.hit(frame, bits);
                    }
                    continue;
                }
                let mut frame = Frame(frames.len() as u32);
                if frames.len() as u64 == FRAMES {
                    frame = policy.evict(None, bits);
                    frames.remove(&policy.residents[frame.index()].page.0);
                }
                frames.insert(page, frame);
                bits.load(frame, false);
                bits.set_arrival(frame, arrival);
                policy.insert(frame, Page(page), bits);
                faults += 1;
            }
            (faults, traps)
        }
    }

    /// Each of `cold` new pages comes with five touches of a hot set of 500.
    fn hot_beside(
        hot: u64,
        cold: std::ops::Range<u64>,
        arrival: Arrival,
    ) -> impl Iterator<Item = (u64, Arrival)> {
        cold.flat_map(move |page| {
            let hot = (0..5).map(move |nth| (hot + (5 * page + nth) % 500, Arrival::Demanded));
            hot.chain([(1_000_000 + page, arrival)])
        })
    }

    #[test]
    fn a_hot_page_stays_and_is_trapped_ever_more_rarely() {
        let mut cache = Cache::default();
        cache.touch(hot_beside(0, 0..50_000, Arrival::Demanded));
        let (faults, traps) = cache.touch(hot_beside(0, 50_000..100_000, Arrival::Demanded));
        // Clock would trap each of them on each of a hundred laps.
        assert!(faults < 50_100 && traps < 2500, "{faults} {traps}");
    }

    #[test]
    fn a_new_hot_set_displaces_an_old_one() {
        let mut cache = Cache::default();
        let rounds = |first: u64, count: usize| {
            (first..first + 900).cycle().take(900 * count).map(|page| (page, Arrival::Demanded))
        };
        cache.touch(hot_beside(0, 0..50_000, Arrival::Demanded));
        let (faults, _) = cache.touch(rounds(5000, 60));
        assert!(faults < 20 * FRAMES, "{faults}");
        assert_eq!(cache.touch(rounds(5000, 5)).0, 0);
    }

    #[test]
    fn traps_stay_within_their_budget_where_they_find_nothing_cold() {
        let mut random = fastrand::Rng::with_seed(1);
        let uniform = (0..500_000).map(|_| (random.u64(..FRAMES * 11 / 10), Arrival::Demanded));
        let (faults, traps) = Cache::default().touch(uniform);
        assert!(traps < faults * 6 / 10, "{faults} {traps}");
    }

    #[test]
    fn a_streamed_loop_keeps_part_of_itself_resident() {
        let mut cache = Cache::default();
        let passes = |count: usize| {
            (0..1500).cycle().take(1500 * count).map(|page| (page, Arrival::Streamed))
        };
        cache.touch(passes(20));
        let (faults, _) = cache.touch(passes(10));
        assert!(faults < 10 * 800, "{faults}");
    }

    #[test]
    fn a_stream_leaves_a_hot_set_alone() {
        let (faults, traps) = Cache::default().touch(hot_beside(0, 0..50_000, Arrival::Streamed));
        assert!(faults < 51_000 && traps < 2500, "{faults} {traps}");
    }
}
