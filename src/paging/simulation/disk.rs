//! A store whose transfers may fail, tear, or store a wrong bit.

use std::io;

use fastrand::Rng;

use crate::store::storage::{Place, Storage, SwapSlot, Transfer};
use crate::vm::fake::{Bytes, FakeVm, PAGE_BYTES};
use crate::vm::interface::Vm;
use crate::vm::page::{BufferId, Location};

/// What is read where nothing was written, or where space was given back.
const GARBAGE: Bytes = [0xdd; PAGE_BYTES];
/// A block is read wrong no more often than this, so that a page's last attempt succeeds.
const MOST_FAILURES: u8 = 2;

#[derive(Clone, Copy)]
struct Block {
    bytes: Bytes,
    failures: u8,
    /// Whether its last write changed a bit.
    is_corrupted: bool,
    /// Whether it takes space.
    is_allocated: bool,
}

const HOLE: Block = Block { bytes: GARBAGE, failures: 0, is_corrupted: false, is_allocated: false };

#[derive(Default)]
pub struct Disk {
    swap: Vec<Block>,
    /// By tenant.
    sources: Vec<Vec<Block>>,
    /// Whether it acts as a store of the user's, and not as the swap file.
    pub custom: bool,
    /// One transfer in this many fails, or none if it is 0.
    pub failure_odds: u32,
    /// Whether a write may succeed with a wrong bit.
    pub corrupts: bool,
    /// While it is set, a write to swap fails where it would take more space.
    pub has_no_space: bool,
    /// While it is set, every write fails.
    pub full: bool,
}

impl Disk {
    fn block(&mut self, place: Place, nth: usize) -> &mut Block {
        let (blocks, index) = match place {
            Place::Swap(slot) => (&mut self.swap, slot.0 as usize + nth),
            Place::Source { tenant, index } => {
                self.sources.resize(self.sources.len().max(tenant + 1), Vec::new());
                (&mut self.sources[tenant], index + nth)
            }
        };
        if blocks.len() <= index {
            blocks.resize(index + 1, HOLE);
        }
        &mut blocks[index]
    }

    pub fn get(&mut self, place: Place) -> Bytes {
        self.block(place, 0).bytes
    }

    pub fn set(&mut self, place: Place, bytes: Bytes) {
        *self.block(place, 0) = Block { bytes, is_allocated: true, ..HOLE };
    }

    pub fn release(&mut self, place: Place) {
        *self.block(place, 0) = HOLE;
    }

    pub fn is_corrupted(&self, slot: SwapSlot) -> bool {
        self.swap[slot.0 as usize].is_corrupted
    }

    /// Makes a transfer, all at the moment that it ends.
    pub fn perform(&mut self, transfer: Transfer, vm: &FakeVm, random: &mut Rng) -> io::Result<()> {
        let Transfer { write, place, buffer, pages } = transfer;
        let buffer = |nth: usize| Location::Buffer(BufferId(buffer.0 + nth as u32));
        let checked = matches!(place, Place::Swap(_));
        if write
            && checked
            && self.has_no_space
            && (0..pages).any(|nth| !self.block(place, nth).is_allocated)
        {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let may_fail =
            write || (0..pages).all(|nth| self.block(place, nth).failures < MOST_FAILURES);
        let fails = (write && self.full)
            || (may_fail && self.failure_odds > 0 && random.u32(..self.failure_odds) == 0);
        // A transfer that fails is torn somewhere.
        let mut whole = if fails { random.usize(..pages * PAGE_BYTES) } else { usize::MAX };
        for nth in 0..pages {
            let len = whole.min(PAGE_BYTES);
            whole -= len;
            let block = self.block(place, nth);
            if write {
                vm.read(buffer(nth), |bytes| block.bytes[..len].copy_from_slice(&bytes[..len]));
                (block.failures, block.is_corrupted, block.is_allocated) = (0, false, true);
            } else {
                vm.write(buffer(nth), |bytes| bytes[..len].copy_from_slice(&block.bytes[..len]));
                block.failures += u8::from(fails);
            }
        }
        if write && checked && self.corrupts && random.u32(..200) == 0 {
            self.block(place, 0).is_corrupted = true;
            self.block(place, 0).bytes[random.usize(..PAGE_BYTES)] ^= 4;
        }
        // A torn read of swap may claim success. A source's first reading has nothing to be checked against.
        if fails && (write || !checked || random.bool()) {
            Err(io::ErrorKind::TimedOut.into())
        } else {
            Ok(())
        }
    }
}

impl Storage for Disk {
    fn name(&self, _: Place) -> String {
        "the fake store".into()
    }

    fn is_swap_file(&self, place: Place) -> bool {
        !self.custom && matches!(place, Place::Swap(_))
    }
}
