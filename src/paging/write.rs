//! The ticket that writes dirty victims to neighbouring slots, or back to their file.

use std::io;

use super::fingerprints::Key;
use super::load::position;
use super::memory::Memory;
use super::table::{FrameId, Stored, SwapCopy, checksum};
use super::tenants::Backing;
use crate::store::storage::{Place, Transfer};
use crate::vm::interface::Vm;
use crate::vm::page::{BufferId, Location, Page, ParkingSlot};

#[derive(Clone, Copy)]
struct PageIo {
    id: FrameId,
    page: Page,
    from: ParkingSlot,
    place: Place,
    /// Its checksum, or for a source its fingerprint.
    hash: u64,
}

pub struct Write {
    pages: Vec<PageIo>,
    transfer: Transfer,
    key: Key,
    error: Option<io::Error>,
}

/// How a write ended. Its frames are now buffered, or after an error, unwritten again.
pub struct Written {
    pub ids: Vec<FrameId>,
    pub place: Place,
    pub error: Option<io::Error>,
}

impl Write {
    /// Starts on unwritten victims, for each of which a buffer must be free. Returns a ticket for each
    /// transfer, and the victims for which there is no slot.
    pub fn begin_all(
        mut ids: Vec<FrameId>,
        memory: &mut Memory,
        vm: &impl Vm,
    ) -> (Vec<Self>, Vec<FrameId>) {
        ids.sort_unstable_by_key(|id| memory.pages[*id].page);
        let (mut all, mut refused, mut writes) = (Vec::new(), Vec::new(), Vec::new());
        for id in ids {
            let (page, tenant) = (memory.pages[id].page, memory.pages[id].tenant);
            let place = match memory.tenants.backing(tenant) {
                Backing::SharedSource => Some(memory.areas.source_place(page)),
                _ => memory.pages.swap_mut().take().map(Place::Swap),
            };
            match place {
                Some(place) => all.push(PageIo {
                    id,
                    page,
                    from: memory.pages.begin_write(id),
                    place,
                    hash: 0,
                }),
                None => refused.push(id),
            }
        }
        let position = |io: &PageIo| position(io.place, io.page);
        all.sort_unstable_by_key(position);
        let mut rest = &all[..];
        while let Some(first) = rest.first() {
            let buffers = memory.buffers.take_run(
                rest.iter().map(position),
                (1, usize::MAX),
                &memory.budget,
                vm,
            );
            let transfer = Transfer {
                write: true,
                place: first.place,
                buffer: buffers[0],
                pages: buffers.len(),
            };
            let key = memory.tenants.fingerprints(memory.pages[first.id].tenant).key();
            let run = rest.split_off(..buffers.len()).expect("they are a part of the rest");
            writes.push(Self { pages: run.to_vec(), transfer, key, error: None });
        }
        (writes, refused)
    }

    fn buffers(&self) -> impl Iterator<Item = BufferId> + use<> {
        (self.transfer.buffer.0..).take(self.pages.len()).map(BufferId)
    }

    pub fn transfer(&self) -> Transfer {
        self.transfer
    }

    /// Fills the buffers.
    pub fn prepare(&mut self, vm: &impl Vm) {
        for (buffer, io) in self.buffers().map(Location::Buffer).zip(&mut self.pages) {
            vm.copy(buffer, Location::Parked(io.from));
            io.hash = vm.read(buffer, |bytes| match io.place {
                Place::Swap(_) => checksum(bytes).into(),
                Place::Source { .. } => self.key.hash(bytes),
            });
        }
    }

    pub fn complete(&mut self, outcome: io::Result<()>) {
        self.error = outcome.err();
    }

    pub fn finish(self, memory: &mut Memory, vm: &impl Vm) -> Written {
        self.buffers().for_each(|buffer| memory.buffers.free(buffer, vm));
        memory.note_write(self.transfer, self.error.as_ref());
        for &PageIo { id, page, place, hash, .. } in &self.pages {
            let tenant = memory.pages[id].tenant;
            match (place, &self.error) {
                (Place::Swap(slot), None) => {
                    memory.pages.finish_write(
                        id,
                        Some(SwapCopy { at: Stored::Whole(slot), checksum: hash as u32 }),
                    );
                }
                (Place::Source { .. }, None) => {
                    memory.tenants.fingerprints(tenant).set(page, hash);
                    memory.pages.finish_write(id, None);
                }
                (Place::Swap(slot), Some(_)) => {
                    memory.pages.swap_mut().free(slot);
                    memory.pages.abort_write(id);
                }
                (Place::Source { .. }, Some(_)) => memory.pages.abort_write(id),
            }
            memory
                .tenants
                .count(tenant, |counters| counters.writebacks.add(self.error.is_none().into()));
        }
        Written {
            ids: self.pages.iter().map(|io| io.id).collect(),
            place: self.transfer.place,
            error: self.error,
        }
    }
}
