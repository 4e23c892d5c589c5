//! Replacement policies: pure data structures, driven alike by the live pager and the simulator.

mod aging;
mod arc;
mod bits;
mod clock;
mod enhanced_clock;
mod fifo;
mod frame_set;
mod ghosts;
mod lfu;
mod lirs;
mod lru;
mod mfu;
#[cfg(feature = "cli")]
mod opt;
mod queue;
mod random;
mod ranking;
mod s3_fifo;
#[cfg(test)]
mod tests;
mod third_chance;
mod two_q;
mod wsclock;

pub use bits::Bits;
pub use lfu::Lfu;
#[cfg(feature = "cli")]
pub(crate) use opt::{Future, Opt};
pub use random::Random;
#[cfg(feature = "cli")]
pub(crate) use third_chance::ThirdChance;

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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
///
/// ```
/// use std::collections::VecDeque;
///
/// use pagecap::policy::{Bits, Frame, Page, Policy};
///
/// #[derive(Default)]
/// struct SecondChance(VecDeque<Frame>);
///
/// impl Policy for SecondChance {
///     fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
///         self.0.push_back(frame);
///     }
///
///     fn evict(&mut self, _: Option<Page>, bits: &mut Bits) -> Frame {
///         while bits.take_referenced(self.0[0]) {
///             self.0.rotate_left(1);
///         }
///         self.0.pop_front().unwrap()
///     }
///
///     fn remove(&mut self, frame: Frame) {
///         self.0.retain(|other| *other != frame);
///     }
/// }
///
/// let builder = pagecap::Pager::builder().cap(4 << 20);
/// let pager = builder.custom_policy(|| Box::<SecondChance>::default()).build()?;
/// pager.region(16 << 20)?.fill(1);
/// assert!(pager.stats().evictions > 0);
/// # Ok::<(), pagecap::Error>(())
/// ```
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

    /// The frame under the hand, if the policy has one. Only drawings use it.
    fn hand(&self) -> Option<Frame> {
        None
    }
}

/// Makes an empty policy.
pub(crate) type Maker = fn() -> Box<dyn Policy>;

/// The policy a pager uses unless told otherwise.
pub(crate) const DEFAULT: &str = "clock";

/// The one policy that needs the future.
pub(crate) const OPT: &str = "opt";

const LIVE: [(&str, Maker); 14] = [
    ("fifo", make::<fifo::Fifo>),
    ("lru", make::<lru::Lru>),
    ("clock", make::<clock::Clock>),
    ("enhanced-clock", make::<enhanced_clock::EnhancedClock>),
    ("third-chance", make::<third_chance::ThirdChance>),
    ("aging", make::<aging::Aging>),
    ("lfu", make::<Lfu>),
    ("mfu", make::<mfu::Mfu>),
    ("random", make::<Random>),
    ("wsclock", make::<wsclock::WsClock>),
    ("2q", make::<two_q::TwoQ>),
    ("arc", make::<arc::Arc>),
    ("s3-fifo", make::<s3_fifo::S3Fifo>),
    ("lirs", make::<lirs::Lirs>),
];

const HOLDS_A_FRAME: &str = "evict is called only while the policy holds a frame";

fn make<P: Policy + Default + 'static>() -> Box<dyn Policy> {
    Box::<P>::default()
}

/// An entry of a table that grows with use, since the number of frames is only a hint.
fn entry<T: Clone + Default>(table: &mut Vec<T>, index: usize) -> &mut T {
    if table.len() <= index {
        table.resize(index + 1, T::default());
    }
    &mut table[index]
}

/// Finds a policy that a live pager can use, and the usual spelling of its name.
pub(crate) fn live(name: &str) -> Result<(&'static str, Maker)> {
    let letters = |name: &str| name.to_ascii_lowercase().replace(['-', '_', ' '], "");
    let wanted = letters(name);
    LIVE.into_iter().find(|(known, _)| letters(known) == wanted).ok_or_else(|| {
        let problem = match wanted.as_str() {
            OPT => "opt needs the future, so it works only on a trace".into(),
            _ => format!("unknown policy {name:?}"),
        };
        let names: Vec<&str> = live_names().collect();
        Error::Invalid(format!("{problem}; choose from {}", names.join(", ")))
    })
}

/// The names that [`live`] knows.
pub(crate) fn live_names() -> impl Iterator<Item = &'static str> {
    LIVE.into_iter().map(|(name, _)| name)
}
