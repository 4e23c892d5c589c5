//! The victims that are parked, in the order in which they are to be written and dropped.

use std::collections::VecDeque;

use crate::paging::pages::{Pages, State};
use crate::paging::table::FrameId;

/// A fault takes a victim back without telling this. Its entry is then out of date, and is skipped.
#[derive(Default)]
pub struct VictimQueues {
    unwritten: VecDeque<(FrameId, u32)>,
    buffered: VecDeque<(FrameId, u32)>,
}

fn take(queue: &mut VecDeque<(FrameId, u32)>, count: usize, pages: &Pages) -> Vec<FrameId> {
    let current = std::iter::from_fn(|| queue.pop_front())
        .filter(|(id, version)| pages[*id].version == *version);
    current.map(|(id, _)| id).take(count).collect()
}

impl VictimQueues {
    /// Adds a frame that has just become unwritten or buffered.
    pub fn push(&mut self, id: FrameId, pages: &Pages) {
        let (queue, len) = match pages[id].state {
            State::Unwritten(_) => (&mut self.unwritten, pages.levels().unwritten),
            State::Buffered(_) => (&mut self.buffered, pages.levels().buffered),
            state => unreachable!("{state:?} is no victim's state"),
        };
        queue.push_back((id, pages[id].version));
        if queue.len() > 2 * len + 64 {
            queue.retain(|(id, version)| pages[*id].version == *version);
        }
    }

    /// The oldest, up to `count`.
    pub fn take_unwritten(&mut self, count: usize, pages: &Pages) -> Vec<FrameId> {
        take(&mut self.unwritten, count, pages)
    }

    /// The oldest, up to `count`.
    pub fn take_buffered(&mut self, count: usize, pages: &Pages) -> Vec<FrameId> {
        take(&mut self.buffered, count, pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::paging::tenants::TenantId;
    use crate::policy::bits::Arrival;
    use crate::vm::page::Page;

    #[test]
    fn a_victim_that_was_taken_back_is_skipped() {
        let (mut pages, mut queues) = (Pages::new(0, 9, 4096), VictimQueues::default());
        let ids = [1, 2, 3].map(|page| {
            let slot = pages.take_parking_slot().unwrap();
            let id = pages.begin_load(Page(page), TenantId(0), None, Arrival::Demanded);
            pages.finish_load(id, true, Some(slot));
            pages.mark_victim(id);
            pages.queue_victim(id);
            queues.push(id, &pages);
            id
        });
        pages.begin_unpark(ids[0], false);
        assert_eq!(queues.take_unwritten(1, &pages), [ids[1]]);
        assert!(queues.take_buffered(9, &pages).is_empty());
    }
}
