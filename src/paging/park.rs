//! The ticket that takes mapped pages to the parking area: to see their next touch, or to evict them.

use super::freeze::Frozen;
use super::memory::Memory;
use super::protection;
use super::table::FrameId;
use crate::vm::interface::{ParkBy, ParkOutcome, ParkRequest, Vm};
use crate::vm::page::{Page, PageRange};

/// Shorter runs of neighbours are cheaper to copy than to move.
pub const WORTH_MOVING: usize = 8;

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
    frozen: Frozen,
}

/// Those of these frames' pages that are to be copied, in order. It leaves them write-protected.
fn choose_copies(
    frames: &[(FrameId, Purpose)],
    memory: &mut Memory,
    vm: &impl Vm,
) -> (Vec<Page>, Frozen) {
    if !vm.may_copy_out() {
        return Default::default();
    }
    let is_movable = |page: &Page| memory.areas.get(*page).is_some_and(|area| area.is_movable());
    let pages = frames.iter().map(|(id, _)| memory.pages[*id].page).filter(is_movable);
    let short = PageRange::runs(pages).filter(|run| run.len() < WORTH_MOVING);
    let is_dirty = |page: &Page| memory.pages.frame_of(*page).is_some_and(|frame| frame.dirty);
    let (dirty, mut copies): (Vec<Page>, Vec<Page>) =
        short.flat_map(|run| run.iter()).partition(is_dirty);
    let (frozen, spans) = Frozen::freeze(&dirty, memory, vm);
    copies.extend(dirty.into_iter().filter(|page| spans.iter().any(|span| span.contains(*page))));
    copies.sort_unstable();
    (copies, frozen)
}

impl Park {
    /// Takes mapped frames, in address order. A victim that cannot be parked goes back to the policy.
    pub fn begin(
        mut frames: Vec<(FrameId, Purpose)>,
        memory: &mut Memory,
        vm: &impl Vm,
    ) -> Option<Self> {
        frames.iter().for_each(|(id, _)| protection::lift(*id, memory, vm));
        let ((copies, frozen), mut requests) = (choose_copies(&frames, memory, vm), Vec::new());
        frames.retain(|&(id, purpose)| {
            let frame = memory.pages[id];
            let area = memory.areas.get(frame.page).filter(|area| area.is_readable());
            let copied = copies.binary_search(&frame.page).is_ok();
            let Some((area, slot)) =
                area.and_then(|area| Some((area, memory.pages.begin_park(id, copied)?)))
            else {
                if purpose != Purpose::Track {
                    memory.pages.readmit(id);
                }
                return false;
            };
            let by = match (area.is_movable(), frame.shared) {
                _ if copied => ParkBy::CopyProtected,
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
        if frames.is_empty() {
            frozen.thaw(memory, vm);
            return None;
        }
        Some(Self { frames, requests, frozen })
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
        self.frozen.thaw(memory, vm);
        victims
    }
}
