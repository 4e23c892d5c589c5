//! The ticket that takes mapped pages to the parking area: to see their next touch, or to evict them.

use super::memory::Memory;
use super::protection;
use super::table::FrameId;
use crate::collections::List;
use crate::vm::interface::{ParkBy, ParkOutcome, ParkRequest, Vm};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Track,
    Evict,
    /// Evict, to the compressed tier if it shrinks.
    Compress,
}

pub struct Park {
    frames: Vec<(FrameId, Purpose)>,
    requests: Vec<ParkRequest>,
}

impl Park {
    /// Takes mapped frames, in address order. A victim that cannot be parked goes back to the policy.
    pub fn begin(
        mut frames: Vec<(FrameId, Purpose)>,
        memory: &mut Memory,
        vm: &impl Vm,
    ) -> Option<Self> {
        frames.iter().for_each(|(id, _)| protection::lift(*id, memory, vm));
        if memory.keeps_slots_warm(vm) {
            memory.pages.reuse(&mut List::default(), frames.len().min(memory.budget.batch));
        }
        let mut requests = Vec::new();
        frames.retain(|&(id, purpose)| {
            let frame = memory.pages[id];
            let area = memory.areas.get(frame.page).filter(|area| area.is_readable());
            let Some((area, slot)) =
                area.and_then(|area| Some((area, memory.pages.begin_park(id)?)))
            else {
                if purpose != Purpose::Track {
                    memory.pages.readmit(id);
                }
                return false;
            };
            let by = match (area.is_movable(), frame.shared) {
                (true, false) => ParkBy::Move,
                // Unsharing is a write, which would trap if the page were clean.
                (true, true) if frame.dirty && !frame.write_protected => ParkBy::UnshareAndMove,
                _ => ParkBy::Copy,
            };
            requests.push(ParkRequest {
                page: frame.page,
                slot,
                by,
                outcome: ParkOutcome::Refused,
            });
            true
        });
        (!frames.is_empty()).then_some(Self { frames, requests })
    }

    /// All three steps, for a caller that keeps the lock, and evicts none of them.
    pub fn run(ids: impl Iterator<Item = FrameId>, memory: &mut Memory, vm: &impl Vm) {
        if let Some(mut park) =
            Self::begin(ids.map(|id| (id, Purpose::Track)).collect(), memory, vm)
        {
            park.complete(vm);
            park.finish(memory, vm);
        }
    }

    pub fn complete(&mut self, vm: &impl Vm) {
        vm.park(&mut self.requests);
    }

    /// Returns the victims that are now parked. The caller must send them on.
    pub fn finish(self, memory: &mut Memory, vm: &impl Vm) -> Vec<(FrameId, Purpose)> {
        let mut victims = Vec::new();
        for ((id, purpose), ParkRequest { outcome, .. }) in
            self.frames.into_iter().zip(self.requests)
        {
            if matches!(outcome, ParkOutcome::ParkedZeros | ParkOutcome::RefusedWritable) {
                memory.pages.mark_dirty(id);
            }
            if matches!(outcome, ParkOutcome::Parked | ParkOutcome::ParkedZeros) {
                memory.pages.finish_park(id);
                victims.extend((purpose != Purpose::Track).then_some((id, purpose)));
                continue;
            }
            memory.pages.abort_park(id);
            if purpose != Purpose::Track {
                memory.pages.readmit(id);
            }
            protection::reopen(id, memory, vm);
        }
        victims
    }
}
