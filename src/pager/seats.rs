//! One instance of a policy, and the frames that it chooses among. It numbers them densely; a seat
//! is such a number.

use std::collections::VecDeque;

use super::table::FrameId;
use crate::policy::{Bits, Frame, Page, Policy, Watch};

pub struct Seats {
    frames: Vec<FrameId>,
    empty: VecDeque<Frame>,
    policy: Box<dyn Policy>,
    bits: Bits,
}

impl Seats {
    pub fn new(policy: Box<dyn Policy>) -> Self {
        Self { frames: Vec::new(), empty: VecDeque::new(), policy, bits: Bits::default() }
    }

    pub fn taken(&self) -> usize {
        self.frames.len() - self.empty.len()
    }

    pub fn resize(&mut self, frames: usize) {
        self.policy.resize(frames);
    }

    pub fn insert(&mut self, id: FrameId, page: u64, dirty: bool) -> Frame {
        let seat = self.empty.pop_front().unwrap_or_else(|| {
            self.frames.push(id);
            Frame(self.frames.len() as u32 - 1)
        });
        self.frames[seat.index()] = id;
        self.bits.load(seat, dirty);
        self.policy.insert(seat, Page(page), &mut self.bits);
        seat
    }

    /// `was_closed` is false if only M was being watched.
    pub fn touch(&mut self, seat: Frame, write: bool, was_closed: bool) {
        let changed = self.bits.touch(seat, write);
        let wanted = match self.policy.watch() {
            Watch::Nothing => false,
            Watch::Bits => changed,
            Watch::Switches | Watch::Every => was_closed,
        };
        if wanted {
            self.policy.hit(seat, &mut self.bits);
        }
    }

    pub fn is_referenced(&self, seat: Frame) -> bool {
        self.bits.referenced(seat)
    }

    /// The frames whose R the policy has cleared since the last call.
    pub fn drain_cleared(&mut self) -> impl Iterator<Item = FrameId> + '_ {
        let (frames, wanted) = (&self.frames, self.policy.watch() == Watch::Bits);
        self.bits.drain_cleared().filter(move |_| wanted).map(|seat| frames[seat.index()])
    }

    /// The policy's victim, and the frame that was last in that seat.
    pub fn evict(&mut self, incoming: Option<u64>) -> (Frame, Option<FrameId>) {
        let seat = self.policy.evict(incoming.map(Page), &mut self.bits);
        self.empty.push_back(seat);
        (seat, self.frames.get(seat.index()).copied())
    }

    pub fn remove(&mut self, seat: Frame) {
        self.policy.remove(seat);
        self.empty.push_back(seat);
    }
}
