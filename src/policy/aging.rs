//! Aging: the lowest 8-bit register. Each period shifts it right and moves R into its top bit.

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::interface::Policy;
use super::ranking::Ranking;

/// A period lasts as many evictions as this share of the frames, which pays for visiting them all.
const PERIODS_PER_TURNOVER: usize = 4;

/// R sits just above the register, so a page used in this period outranks all that were not.
const REFERENCED: u64 = 1 << 8;

#[derive(Default)]
pub struct Aging {
    registers: Ranking,
    evictions: usize,
}

impl Policy for Aging {
    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.registers.insert(frame, REFERENCED);
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        self.registers.update(frame, |register| register | REFERENCED);
    }

    fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
        self.evictions += 1;
        if self.evictions >= self.registers.len() / PERIODS_PER_TURNOVER {
            self.evictions = 0;
            self.registers.update_all(|frame, register| {
                bits.take_referenced(frame);
                register >> 1
            });
        }
        self.registers.pop()
    }

    fn remove(&mut self, frame: Frame) {
        self.registers.remove(frame);
    }
}
