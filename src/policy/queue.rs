//! A queue of frames from which any member can be taken in constant time.

use super::frame::Frame;

/// Neighbours, as frame numbers plus one. Link 0 closes the ring. Outside it, `next` is `ABSENT`.
#[derive(Clone, Copy)]
struct Link {
    previous: u32,
    next: u32,
}

const ABSENT: u32 = u32::MAX;

/// A doubly linked ring in one table, indexed by frame. The front is the oldest.
pub struct Queue {
    links: Vec<Link>,
    len: usize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { links: vec![Link { previous: 0, next: 0 }], len: 0 }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn front(&self) -> Option<Frame> {
        self.links[0].next.checked_sub(1).map(Frame)
    }

    /// Adds a frame that is not in the queue.
    #[inline]
    pub fn push(&mut self, frame: Frame) {
        let (at, last) = (frame.0 + 1, self.links[0].previous);
        if self.links.len() <= at as usize {
            self.links.resize(at as usize + 1, Link { previous: ABSENT, next: ABSENT });
        }
        self.links[at as usize] = Link { previous: last, next: 0 };
        self.links[last as usize].next = at;
        self.links[0].previous = at;
        self.len += 1;
    }

    pub fn pop(&mut self) -> Option<Frame> {
        let frame = self.front()?;
        self.remove(frame);
        Some(frame)
    }

    /// Takes a frame out, and returns whether it was there.
    #[inline]
    pub fn remove(&mut self, frame: Frame) -> bool {
        let link = self.links.get_mut(frame.index() + 1);
        let Some(link) = link.filter(|link| link.next != ABSENT) else { return false };
        let Link { previous, next } = *link;
        link.next = ABSENT;
        self.links[previous as usize].next = next;
        self.links[next as usize].previous = previous;
        self.len -= 1;
        true
    }

    /// Moves a frame to the back if it is in the queue, and returns whether it was.
    pub fn refresh(&mut self, frame: Frame) -> bool {
        let held = self.remove(frame);
        if held {
            self.push(frame);
        }
        held
    }
}
