//! Collections for the path of a fault. That may run in a signal handler, so they use the pager's own
//! allocator and never the program's.

use std::ops::{Deref, DerefMut};

use allocator_api2::vec::{IntoIter, Vec};

use crate::sys::alloc::Unpaged;

/// A `Vec`.
#[derive(Clone, Debug)]
pub struct List<T>(Vec<T, Unpaged>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new_in(Unpaged))
    }
}

impl List<u8> {
    /// `extend_from_slice` would go a byte at a time, as this `Vec` is not specialised.
    pub fn append_bytes(&mut self, bytes: &[u8]) {
        let start = self.len();
        self.resize(start + bytes.len(), 0);
        self[start..].copy_from_slice(bytes);
    }
}

impl<T> Deref for List<T> {
    type Target = Vec<T, Unpaged>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for List<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<T> FromIterator<T> for List<T> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut list = Self::default();
        list.extend(items);
        list
    }
}

impl<T> IntoIterator for List<T> {
    type Item = T;
    type IntoIter = IntoIter<T, Unpaged>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// First in, first out.
pub struct Queue<T> {
    /// Those before `head` have been taken.
    items: List<Option<T>>,
    head: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { items: List::default(), head: 0 }
    }
}

impl<T> Queue<T> {
    pub fn len(&self) -> usize {
        self.items.len() - self.head
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, item: T) {
        if self.head > self.len() {
            self.items.drain(..self.head);
            self.head = 0;
        }
        self.items.push(Some(item));
    }

    pub fn pop(&mut self) -> Option<T> {
        let item = self.items.get_mut(self.head)?.take();
        self.head += 1;
        item
    }

    /// Oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> + Clone {
        self.items[self.head..].iter().flatten()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.items.retain(|item| item.as_ref().is_some_and(&mut keep));
        self.head = 0;
    }

    /// Drops the oldest, until at most `len` are left.
    pub fn keep_newest(&mut self, len: usize) {
        (len..self.len()).for_each(|_| _ = self.pop());
    }
}

impl<T> Extend<T> for Queue<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        items.into_iter().for_each(|item| self.push(item));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_keeps_its_order_and_does_not_grow_with_use() {
        let mut queue = Queue::default();
        queue.extend(0..5);
        for next in 5..10_000 {
            queue.push(next);
            assert_eq!(queue.pop(), Some(next - 5));
        }
        assert!(queue.items.len() < 20);
        queue.retain(|item| *item != 9_998);
        queue.keep_newest(3);
        assert!(queue.iter().eq(&[9_996, 9_997, 9_999]));
    }
}
