//! The ticket that compresses parked victims.

use std::time::Duration;

use super::budget::EXTENT_BYTES;
use super::codec::{self, Codec, Packed};
use super::memory::Memory;
use super::table::FrameId;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, ParkingSlot};

pub struct Compress {
    pages: Vec<(FrameId, ParkingSlot, Option<Packed>)>,
    /// Those that shrank, end to end.
    bytes: Vec<u8>,
    pub codec: Codec,
    /// How long it took, if its holder has timed that.
    pub took: Option<Duration>,
}

impl Compress {
    pub fn begin(ids: &[FrameId], codec: Codec, memory: &mut Memory) -> Self {
        let pages = ids.iter().map(|id| (*id, memory.pages.begin_compress(*id), None)).collect();
        Self { pages, bytes: Vec::new(), codec, took: None }
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn complete(&mut self, vm: &impl Vm) {
        // The block that a fetch has left serves, and none of another size is left behind.
        self.bytes.reserve(EXTENT_BYTES);
        for (_, slot, packed) in &mut self.pages {
            *packed = vm.read(Location::Parked(*slot), |page| {
                codec::pack(page, self.codec, &mut self.bytes)
            });
        }
    }

    /// Puts those that shrank into the tier. Returns each victim's frame, and whether that freed it.
    pub fn finish(self, memory: &mut Memory, vm: &impl Vm) -> Vec<(FrameId, bool)> {
        let mut rest = &self.bytes[..];
        let insert = |(id, _, packed): (FrameId, ParkingSlot, Option<Packed>)| {
            memory.pages.finish_compress(id);
            let Some(packed) = packed else {
                memory.tier.count_failure();
                return (id, false);
            };
            let bytes = rest.split_off(..packed.len as usize).expect("they lie end to end");
            memory.tier.insert(id, (packed, bytes), memory.budget.frames, &mut memory.pages, vm);
            (id, true)
        };
        self.pages.into_iter().map(insert).collect()
    }
}
