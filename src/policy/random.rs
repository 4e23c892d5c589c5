//! Random: any resident page, each as likely as the others.

use super::bits::Bits;
use super::frame::{Frame, Page, entry};
use super::interface::{Policy, Watch};

/// Evicts a page at random. The same seed gives the same victims; the default seed is 0.
pub struct Random {
    held: Vec<Frame>,
    places: Vec<u32>,
    rng: fastrand::Rng,
}

impl Random {
    /// A policy whose choices follow from `seed`.
    pub fn with_seed(seed: u64) -> Self {
        Self { held: Vec::new(), places: Vec::new(), rng: fastrand::Rng::with_seed(seed) }
    }
}

impl Default for Random {
    fn default() -> Self {
        Self::with_seed(0)
    }
}

impl Policy for Random {
    fn watch(&self) -> Watch {
        Watch::Nothing
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        *entry(&mut self.places, frame.index()) = self.held.len() as u32;
        self.held.push(frame);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        let victim = self.held[self.rng.u32(..self.held.len() as u32) as usize];
        self.remove(victim);
        victim
    }

    fn remove(&mut self, frame: Frame) {
        let place = self.places[frame.index()];
        self.held.swap_remove(place as usize);
        if let Some(moved) = self.held.get(place as usize) {
            self.places[moved.index()] = place;
        }
    }
}
