//! Keeps the compressed tier within a limit: it drops the items that the store has too, and writes the others.

use std::io;

use super::copies::CopyScan;
use crate::collections::Queue;
use crate::paging::log::EXTENT_PAGES;
use crate::paging::memory::Memory;
use crate::paging::spill::{Lack, Spill};
use crate::paging::table::ItemId;
use crate::paging::ticket::Ticket;
use crate::store::storage::{Place, SwapSlot};
use crate::vm::interface::Vm;

/// Pages that were read back with others get this part of the frames.
const READ_BACK_PARTS: usize = 32;

/// A store has refused a page.
#[derive(Clone)]
pub struct Refusal {
    pub place: Place,
    pub cause: String,
}

impl Refusal {
    /// For a refusal that is about no slot in particular.
    pub fn of_swap(cause: &str) -> Self {
        Self { place: Place::Swap(SwapSlot(u32::MAX)), cause: cause.into() }
    }

    /// `None` if the write is worth another try at once, in space that the store has taken before.
    pub fn of_write(place: Place, error: &io::Error, memory: &Memory) -> Option<Self> {
        let is_for_gaps = matches!(place, Place::Swap(_)) && memory.pages.swap().is_confined();
        (!is_for_gaps).then(|| Self { place, cause: error.to_string() })
    }

    /// For want of a free slot. `None` while some are being released, as they will soon be back.
    pub fn of_slots(memory: &Memory) -> Option<Self> {
        let swap = memory.pages.swap();
        let cause = if swap.is_confined() {
            "No space left on device"
        } else {
            "the swap limit is reached"
        };
        (!swap.is_releasing()).then(|| Self::of_swap(cause))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Worked,
    /// It can go on once a transfer has ended.
    Waiting,
    /// The tier is within the limit, or the store refuses.
    Idle,
}

#[derive(Default)]
pub struct Spiller {
    /// While it is set, no write is tried.
    pub refusal: Option<Refusal>,
}

impl Spiller {
    fn is_over(limit: usize, memory: &Memory) -> bool {
        memory.tier.frames() > limit + memory.tier.spilling_frames()
    }

    fn next_to_drop(limit: usize, memory: &Memory) -> Option<ItemId> {
        let (tier, is_over) = (&memory.tier, Self::is_over(limit, memory));
        let (quota, oldest) =
            ((memory.budget.frames / READ_BACK_PARTS).min(limit / 2), tier.evicted().next());
        let read_back = tier
            .oldest_read_back()
            .filter(|_| tier.read_back_frames() > quota || (is_over && oldest.is_none()));
        read_back.or(oldest.filter(|id| is_over && tier.copy_of(*id).is_some()))
    }

    /// One step towards a tier of no more than `limit` frames.
    pub fn step(
        &mut self,
        limit: usize,
        copies: &mut CopyScan,
        memory: &mut Memory,
        (vm, tickets): (&impl Vm, &mut Queue<Ticket>),
    ) -> Outcome {
        if memory.compact_tier(vm) || (limit == 0 && memory.tier.fill_gap(&mut memory.pages, vm)) {
            return Outcome::Worked;
        }
        // Taking an item from a borrowed tier copies some of its slots.
        let may_remove = |memory: &Memory| {
            memory.pages.loan().len() == 0 || memory.own_room() >= 3 || limit == 0
        };
        let mut dropped = 0;
        while dropped < EXTENT_PAGES
            && may_remove(memory)
            && let Some(item) = Self::next_to_drop(limit, memory)
        {
            let page = memory.tier.page_of(item);
            let copy = memory.tier.remove(item, &mut memory.pages, vm).expect("it has a copy");
            memory.pages.fall_back_on_copy(page, item, copy);
            dropped += 1;
        }
        if dropped > 0 {
            return Outcome::Worked;
        }
        let is_due = Self::is_over(limit, memory)
            && may_remove(memory)
            && memory.tier.evicted().next().is_some();
        if is_due && self.refusal.is_none() {
            copies.free_until(memory.budget.extent_slots(), memory);
            match Spill::begin(memory, vm) {
                Ok(spill) => {
                    tickets.push(Ticket::Spill(spill));
                    return Outcome::Worked;
                }
                Err(Lack::Buffers) => return Outcome::Waiting,
                Err(Lack::Slots) => match Refusal::of_slots(memory) {
                    None => return Outcome::Waiting,
                    refusal => self.refusal = refusal,
                },
            }
        }
        if memory.tier.spilling_frames() > 0 { Outcome::Waiting } else { Outcome::Idle }
    }
}
