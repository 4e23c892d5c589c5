//! What a policy is.

use super::bits::Bits;
use super::frame::{Frame, Page};

pub(super) const HOLDS_A_FRAME: &str = "evict is called only while the policy holds a frame";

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
