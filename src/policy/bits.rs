//! The R and M bits of every frame.

use super::frame::Frame;

const R: u8 = 1;
const M: u8 = 2;
/// Set with M, but a policy may clear it: M must stay, or the page would not be written back.
const WRITTEN: u8 = 4;
const NEIGHBOUR: u8 = 8;
const STREAMED: u8 = 16;

/// Why a page was brought in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// The program touched it, or it is new.
    Demanded,
    /// It lies near a page that the program touched.
    Neighbour,
    /// A stream read it ahead.
    Streamed,
}

/// The referenced (R) and modified (M) bits of the frames a policy holds.
#[derive(Debug, Default)]
pub struct Bits {
    flags: Vec<u8>,
    cleared: Vec<Frame>,
}

impl Bits {
    /// Whether the page was touched since it was loaded, or since its R was last cleared.
    pub fn referenced(&self, frame: Frame) -> bool {
        self.flags[frame.index()] & R != 0
    }

    /// Whether evicting the page would cost a write.
    pub fn modified(&self, frame: Frame) -> bool {
        self.flags[frame.index()] & M != 0
    }

    /// Clears R, and returns what it was. The next touch of the page costs a trap.
    pub fn take_referenced(&mut self, frame: Frame) -> bool {
        let was = self.referenced(frame);
        if was {
            self.flags[frame.index()] &= !R;
            self.cleared.push(frame);
        }
        was
    }

    /// Whether the page was written since it was loaded, or since the last `take_written`.
    pub fn written(&self, frame: Frame) -> bool {
        self.flags[frame.index()] & WRITTEN != 0
    }

    /// Clears [`written`](Self::written), and returns what it was. The page stays
    /// [`modified`](Self::modified). A later write is seen only if it traps for another reason.
    pub fn take_written(&mut self, frame: Frame) -> bool {
        let was = self.written(frame);
        self.flags[frame.index()] &= !WRITTEN;
        was
    }

    /// Sets the bits of a page that was just loaded.
    pub(crate) fn load(&mut self, frame: Frame, dirty: bool) {
        if self.flags.len() <= frame.index() {
            self.flags.resize(frame.index() + 1, 0);
        }
        self.flags[frame.index()] = if dirty { R | M | WRITTEN } else { R };
    }

    /// For a page that was just loaded. Without this call it was demanded.
    pub(crate) fn set_arrival(&mut self, frame: Frame, arrival: Arrival) {
        self.flags[frame.index()] |= match arrival {
            Arrival::Demanded => 0,
            Arrival::Neighbour => NEIGHBOUR,
            Arrival::Streamed => STREAMED,
        };
    }

    pub(super) fn arrival(&self, frame: Frame) -> Arrival {
        match self.flags[frame.index()] & (NEIGHBOUR | STREAMED) {
            NEIGHBOUR => Arrival::Neighbour,
            STREAMED => Arrival::Streamed,
            _ => Arrival::Demanded,
        }
    }

    /// Records a reference, and returns whether it changed a bit.
    pub(crate) fn touch(&mut self, frame: Frame, write: bool) -> bool {
        let flags = &mut self.flags[frame.index()];
        let before = *flags;
        *flags |= if write { R | M | WRITTEN } else { R };
        *flags != before
    }

    /// The frames whose R was cleared since the last call.
    pub(crate) fn drain_cleared(&mut self) -> std::vec::Drain<'_, Frame> {
        self.cleared.drain(..)
    }
}
