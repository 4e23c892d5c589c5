//! A set of frames that a clock's hand can sweep without visiting the empty ones.

use super::frame::Frame;
use super::interface::HOLDS_A_FRAME;

/// Six levels of 64-bit words cover every frame number.
const LEVELS: usize = 6;

/// A tree of bitmaps: a bit above the first level says that a word of the level below is not 0.
#[derive(Default)]
pub struct FrameSet {
    levels: [Vec<u64>; LEVELS],
    len: usize,
}

impl FrameSet {
    pub fn len(&self) -> usize {
        self.len
    }

    fn contains(&self, frame: Frame) -> bool {
        self.levels[0].get(frame.index() / 64).is_some_and(|word| word >> (frame.0 % 64) & 1 != 0)
    }

    #[inline]
    pub fn insert(&mut self, frame: Frame) {
        self.len += usize::from(!self.contains(frame));
        let mut at = frame.index();
        for level in &mut self.levels {
            let word = super::frame::entry(level, at / 64);
            let marked_above = *word != 0;
            *word |= 1 << (at % 64);
            if marked_above {
                return;
            }
            at /= 64;
        }
    }

    #[inline]
    pub fn remove(&mut self, frame: Frame) {
        if !self.contains(frame) {
            return;
        }
        self.len -= 1;
        let mut at = frame.index();
        for level in &mut self.levels {
            level[at / 64] &= !(1 << (at % 64));
            at /= 64;
            if level[at] != 0 {
                return;
            }
        }
    }

    /// The first member at or after `start`, going round to frame 0 if there is none.
    #[inline]
    pub fn next_around(&self, start: usize) -> Option<Frame> {
        // A clock's frames are nearly all held, so this is the usual case.
        if self.contains(Frame(start as u32)) {
            return Some(Frame(start as u32));
        }
        self.next(0, start).or_else(|| self.next(0, 0)).map(|at| Frame(at as u32))
    }

    fn next(&self, depth: usize, start: usize) -> Option<usize> {
        let level = self.levels.get(depth)?;
        let rest = level.get(start / 64)? >> (start % 64);
        if rest != 0 {
            return Some(start + rest.trailing_zeros() as usize);
        }
        let word = self.next(depth + 1, start / 64 + 1)?;
        Some(word * 64 + level[word].trailing_zeros() as usize)
    }
}

/// The frames that a clock holds, and its hand.
#[derive(Default)]
pub struct CircularScan {
    pub held: FrameSet,
    pub hand: usize,
}

impl CircularScan {
    /// The frame under the hand.
    pub fn peek(&self) -> Option<Frame> {
        self.held.next_around(self.hand)
    }

    /// Returns the frame under the hand, and moves the hand past it.
    pub fn advance(&mut self) -> Frame {
        let frame = self.peek().expect(HOLDS_A_FRAME);
        self.hand = frame.index() + 1;
        frame
    }

    /// Forgets `victim`, and leaves the hand just past it.
    pub fn take(&mut self, victim: Frame) -> Frame {
        self.held.remove(victim);
        self.hand = victim.index() + 1;
        victim
    }
}
