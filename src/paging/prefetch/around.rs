//! Guesses made from faults that are in no stream: whether their neighbours will be wanted too, and
//! whether a page that is being read is about to be written.

use crate::collections::List;
use crate::vm::page::Page;

/// The most major faults that two in one block may be apart, to count as close.
pub const MEMORY: usize = 256;
/// One guess in this many is held back, to see whether it would have been right.
const CONTROL: u64 = 8;
/// The faults that reading a block must save to pay, and how often a guess of a write must be right.
const NEIGHBOURS_PAY: f32 = 1.5;
const WRITES_PAY: f32 = 0.4;
/// The fault that reads a block that is held back: late enough for a short stride to show itself.
const HELD_BACK: u32 = 5;

/// How many times something has lately followed a trial, on average.
#[derive(Default)]
struct Odds(f32);

impl Odds {
    const WEIGHT: f32 = 1.0 / 32.0;

    fn trial(&mut self) {
        self.0 *= 1.0 - Self::WEIGHT;
    }

    fn success(&mut self) {
        self.0 += Self::WEIGHT;
    }
}

#[derive(Default)]
pub struct WriteGuess {
    /// Pages that were lately read in clean.
    clean: [Option<Page>; 16],
    reads: u64,
    odds: Odds,
}

impl WriteGuess {
    pub fn on_write(&mut self, page: Page) {
        if let Some(place) = self.clean.iter_mut().find(|other| **other == Some(page)) {
            *place = None;
            self.odds.success();
        }
    }

    /// A wrong yes costs a write in the background, and a wrong no costs a trap.
    pub fn is_likely(&self) -> bool {
        self.odds.0 > WRITES_PAY
    }

    /// Whether a page that is being read should be mapped writable.
    pub fn on_read(&mut self, page: Page) -> bool {
        self.reads += 1;
        let expected = self.is_likely() && !self.reads.is_multiple_of(CONTROL);
        if !expected {
            self.clean.rotate_right(1);
            self.clean[0] = Some(page);
            self.odds.trial();
        }
        expected
    }
}

#[derive(Default)]
pub struct ClusterGuess {
    /// Blocks, by a hash, with the number of the major fault that was last in each, and how many were.
    blocks: List<(u64, u64, u32)>,
    faults: u64,
    /// The faults that follow the first in a block, and the second.
    followers: [Odds; 2],
}

impl ClusterGuess {
    pub fn doubt(&mut self) {
        self.followers = Default::default();
    }

    /// Whether a major fault should read its whole block. Faults that are `memory` apart do not count.
    pub fn on_fault(&mut self, block: u64, memory: usize) -> bool {
        self.faults += 1;
        self.blocks.resize(4 * MEMORY, (0, 0, 0));
        let hash = block.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let (last, when, count) = &mut self.blocks[hash as usize % (4 * MEMORY)];
        *count =
            if *last == block && self.faults - *when <= memory as u64 { *count + 1 } else { 1 };
        (*last, *when) = (block, self.faults);
        if !(hash >> 16).is_multiple_of(CONTROL) {
            return self
                .followers
                .get(*count as usize - 1)
                .is_none_or(|odds| odds.0 > NEIGHBOURS_PAY);
        }
        for (odds, nth) in self.followers.iter_mut().zip(1..) {
            match *count {
                count if count == nth => odds.trial(),
                // The faults that the last one's read goes on to save are never seen.
                HELD_BACK => (0..3).for_each(|_| odds.success()),
                count if count > nth => odds.success(),
                _ => {}
            }
        }
        *count >= HELD_BACK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_that_are_followed_by_writes_come_to_be_mapped_writable_and_then_no_longer() {
        let mut guess = WriteGuess::default();
        let mut writable = |written: bool| {
            let mut read = |page: Page| {
                let writable = guess.on_read(page);
                if written && !writable {
                    guess.on_write(page);
                }
                writable
            };
            (0..1000).for_each(|page| _ = read(Page(page)));
            (0..80).filter(|page| read(Page(*page))).count()
        };
        assert_eq!([false, true, false].map(&mut writable), [0, 70, 0]);
    }

    #[test]
    fn a_first_fault_reads_its_block_only_if_faults_have_come_in_clusters() {
        let first_faults_that_read = |faults_in_a_block: usize| {
            let mut guess = ClusterGuess::default();
            let first_reads = |block: &u64| {
                (0..faults_in_a_block).position(|_| guess.on_fault(*block, MEMORY)) == Some(0)
            };
            (1..=2000).filter(first_reads).count()
        };
        assert_eq!(first_faults_that_read(1), 0);
        assert!(first_faults_that_read(8) > 1500);
    }
}
