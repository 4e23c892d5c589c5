//! Replacement policies: pure data structures, driven alike by the live pager and the simulator.

mod bits;
mod clock;

pub use bits::Bits;

use crate::{Error, Result};

/// A place for one resident page. Frames are numbered from 0, and fill in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame(pub u32);

impl Frame {
    /// The frame's number, for indexing a table.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A page's number: its address divided by the page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Page(pub u64);

/// Which references to resident pages a policy needs to hear of. Each one costs a trap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Watch {
    /// None: the policy reads no bits, and `hit` is never called.
    Nothing,
    /// Those that turn R or M from 0 to 1.
    Bits,
    /// Those to another page than the reference before.
    Switches,
    /// All of them.
    Every,
}

/// Chooses which resident page to give up.
///
/// The pager may call [`evict`](Self::evict) many times in a row, to free frames ahead of need, and
/// may hand a victim straight back through [`insert`](Self::insert) if it turns out to be pinned.
/// A live pager leaves recently touched pages open, so a policy that watches
/// [`Switches`](Watch::Switches) or [`Every`](Watch::Every) hears only of hits outside that window.
pub trait Policy: Send {
    /// Which hits the policy needs. It must always give the same answer.
    fn watch(&self) -> Watch {
        Watch::Bits
    }

    /// About how many frames the policy will hold from now on. Called before the first `insert`,
    /// and whenever the cap changes. It is a hint, which may be huge, and may be exceeded.
    fn resize(&mut self, frames: usize) {
        let _ = frames;
    }

    /// `page` was loaded into the empty `frame`. Its R is 1, and its M is 1 if it is dirty.
    fn insert(&mut self, frame: Frame, page: Page, bits: &mut Bits);

    /// The page in `frame` was referenced. Its bits are already up to date.
    fn hit(&mut self, frame: Frame, bits: &mut Bits) {
        let _ = (frame, bits);
    }

    /// Chooses a victim and forgets its frame. Called only while the policy holds a frame.
    /// `incoming` is the page that needs the room, if one is waiting.
    fn evict(&mut self, incoming: Option<Page>, bits: &mut Bits) -> Frame;

    /// The page in `frame` was discarded by the program: forget the frame.
    fn remove(&mut self, frame: Frame);
}

/// Makes an empty policy.
pub(crate) type Maker = fn() -> Box<dyn Policy>;

/// The policy a pager uses unless told otherwise.
pub(crate) const DEFAULT: &str = "clock";

/// Finds a policy that a live pager can use, and the usual spelling of its name.
pub(crate) fn live(name: &str) -> Result<(&'static str, Maker)> {
    match name {
        "clock" => Ok(("clock", || Box::<clock::Clock>::default())),
        _ => Err(Error::Invalid(format!("unknown policy {name:?}; choose clock"))),
    }
}

/// The names that [`live`] knows.
pub(crate) fn live_names() -> impl Iterator<Item = &'static str> {
    ["clock"].into_iter()
}
