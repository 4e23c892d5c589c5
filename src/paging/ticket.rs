//! Work that is carried out with no lock held, by any thread.
//!
//! A ticket has its frames, slots and buffers to itself. Its holder calls [`prepare`](Ticket::prepare),
//! makes the [`transfer`](Ticket::transfer) if there is one, calls [`complete`](Ticket::complete), and
//! hands it back to `Paging::finish`.

use std::io;

use super::clean::Clean;
use super::compress::Compress;
use super::discard::Discard;
use super::load::Load;
use super::park::Park;
use super::spill::Spill;
use super::unpark::Unpark;
use super::write::Write;
use crate::store::storage::Transfer;
use crate::vm::interface::Vm;

#[must_use = "its frames stay busy until it is finished"]
pub enum Ticket {
    Load(Load),
    Unpark(Unpark),
    Park(Park),
    Compress(Compress),
    Discard(Discard),
    Write(Write),
    Spill(Spill),
    Clean(Clean),
}

impl Ticket {
    pub fn transfer(&self) -> Option<Transfer> {
        match self {
            Self::Load(load) => load.transfer(),
            Self::Write(write) => Some(write.transfer()),
            Self::Spill(spill) => Some(spill.transfer()),
            Self::Clean(clean) => Some(clean.transfer()),
            _ => None,
        }
    }

    /// What comes before the transfer.
    pub fn prepare(&mut self, vm: &impl Vm) {
        if let Self::Write(write) = self {
            write.prepare(vm);
        }
    }

    /// What comes after it, or all of the work if there is none.
    pub fn complete(&mut self, outcome: io::Result<()>, vm: &impl Vm) {
        match self {
            Self::Load(load) => load.complete(outcome, vm),
            Self::Unpark(unpark) => unpark.complete(vm),
            Self::Park(park) => park.complete(vm),
            Self::Compress(compress) => compress.complete(vm),
            Self::Discard(discard) => discard.complete(vm),
            Self::Write(write) => write.complete(outcome),
            Self::Spill(spill) => spill.complete(outcome),
            Self::Clean(clean) => clean.complete(outcome, vm),
        }
    }
}
