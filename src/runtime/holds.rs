//! Keeps pages in place for a system call. All calls share one budget, a quarter of the cap.

use std::ops::Range;
use std::time::Duration;

use super::shared::Shared;
use crate::paging::areas::Holder;

/// How much of the budget a hold may draw on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// Half of it, so that threads which sleep in their calls leave some for those that run.
    MaySleep,
    Brief,
    /// For what is small, or has no other way. The cap gives way if it must.
    Unlimited,
}

/// The budget has no room for a hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom;

impl Limit {
    fn of(self, budget: usize) -> usize {
        match self {
            Self::MaySleep => budget / 2,
            Self::Brief => budget,
            Self::Unlimited => usize::MAX,
        }
    }
}

impl Shared {
    /// Pins the paged part of some bytes, and returns it. Each page there that the caller then touches
    /// stays open to that kind of touch, until it calls [`release`](Self::release).
    pub fn hold(
        &self,
        bytes: Range<usize>,
        holder: Holder,
        limit: Limit,
    ) -> Result<Option<Range<usize>>, NoRoom> {
        self.meter.during(|| {
            let mut state = self.lock();
            let memory = state.paging.memory();
            let Some(pages) = memory.areas.span_within(state.vm.pages_over(&bytes)) else {
                return Ok(None);
            };
            if memory.areas.held() + pages.len() > limit.of(memory.holdable()) {
                return Err(NoRoom);
            }
            state.paging.hold(pages, holder);
            // A ticket that began before the pin may still take a page away.
            while state.paging.memory().pages.is_leaving(pages) {
                drop(state);
                std::thread::sleep(Duration::from_micros(10));
                state = self.lock();
            }
            let paged = state.vm.bytes_of(pages);
            Ok(Some(paged.start.max(bytes.start)..paged.end.min(bytes.end)))
        })
    }

    pub fn release(&self, holder: Holder) {
        self.meter.during(|| self.lock().paging.release(holder));
    }

    /// The bytes that could be held just now.
    pub fn room_to_hold(&self, limit: Limit) -> usize {
        let state = self.lock();
        let memory = state.paging.memory();
        let pages = limit.of(memory.holdable()).saturating_sub(memory.areas.held());
        pages.saturating_mul(memory.budget.page_size)
    }

    /// The bytes to hold at a time, for a transfer that can be made in pieces and must go on.
    pub fn piece_to_hold(&self) -> usize {
        (self.room_to_hold(Limit::Brief) / 4).clamp(32 << 10, 1 << 20)
    }

    /// It takes no lock.
    pub fn cap_bytes(&self) -> usize {
        self.status_page.counters.cap_bytes.get() as usize
    }

    /// If the first of some bytes is paged: its protection, and how many bytes from there on have the same.
    pub fn protection_at(&self, bytes: Range<usize>) -> Option<(i32, usize)> {
        let state = self.lock();
        let wanted = state.vm.pages_over(&bytes);
        let (pages, area) = state.paging.memory().areas.iter_within(wanted).next()?;
        let len = state.vm.bytes_of(pages).end.min(bytes.end) - bytes.start;
        (pages.start == wanted.start).then_some((area.prot, len))
    }
}
