//! When the store is short of slots, frees those of pages that are in memory too. A copy only saves a write.

use crate::paging::memory::Memory;
use crate::paging::pages::{Pages, State};
use crate::paging::table::{FrameId, ItemId, SwapCopy};

/// Goes round the frames and the tier's items.
#[derive(Default)]
pub struct CopyScan {
    next: usize,
    /// Whether a whole round has found too little since the last tick.
    is_exhausted: bool,
}

fn would_free(copy: Option<SwapCopy>, pages: &Pages) -> bool {
    copy.is_some_and(|copy| pages.swap().is_unshared(pages.first_slot(copy)))
}

impl CopyScan {
    pub fn on_tick(&mut self) {
        self.is_exhausted = false;
    }

    /// Until so many slots are free, or no such copy is left.
    pub fn free_until(&mut self, slots: usize, Memory { pages, tier, .. }: &mut Memory) {
        let frames = pages.ids().len();
        let all = frames + tier.ids().len();
        for _ in 0..all {
            if self.is_exhausted || pages.swap().available() >= slots {
                return;
            }
            self.next = (self.next + 1) % all;
            if let Some(item) = self.next.checked_sub(frames).map(|nth| ItemId(nth as u32)) {
                if tier.is_evicted(item) && would_free(tier.copy_of(item), pages) {
                    tier.take_copy(item).into_iter().for_each(|copy| pages.free_copy(copy));
                }
                continue;
            }
            let id = FrameId(self.next as u32);
            let is_at_rest = matches!(pages[id].state, State::Mapped | State::Parked(_));
            if is_at_rest && !pages.is_borrowed(id) && would_free(pages[id].copy, pages) {
                pages.mark_dirty(id);
            }
        }
        self.is_exhausted = true;
    }
}
