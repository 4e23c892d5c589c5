//! A growable array in paged memory.

use std::ops::{Deref, DerefMut, RangeBounds};
use std::{fmt, slice};

use allocator_api2::vec::{self, Vec};

use super::api::Pager;
use super::blocks::RegionBlocks;
use crate::error::{Error, Result};

/// A growable array whose elements are paged by a [`Pager`]. It dereferences to `[T]`, and its methods are
/// those of `Vec`.
///
/// ```
/// let pager = pagecap::Pager::builder().cap(4 << 20).build()?;
/// let mut numbers = pagecap::PagedVec::new(&pager);
/// numbers.extend(0..2_000_000u64);
/// numbers.push(7);
/// assert_eq!((numbers[12345], numbers.last()), (12345, Some(&7)));
/// assert!(pager.stats().peak_resident_bytes <= 4 << 20);
/// # Ok::<(), pagecap::Error>(())
/// ```
///
/// It reserves address space ahead, so it seldom moves as it grows. Each has a [`Region`](crate::Region) of
/// its own, so it suits a few large arrays rather than many small ones, and system calls treat it as they
/// do a region. What the elements point to, such as the text of a `String`, is not paged.
pub struct PagedVec<T>(Vec<T, RegionBlocks>);

impl<T> PagedVec<T> {
    /// An empty array. It keeps the pager running.
    pub fn new(pager: &Pager) -> Self {
        Self(Vec::new_in(RegionBlocks::new(pager)))
    }

    /// An empty array with room for `capacity` elements. Untouched room costs only address space.
    pub fn with_capacity(pager: &Pager, capacity: usize) -> Result<Self> {
        let mut empty = Self::new(pager);
        empty.try_reserve(capacity).map(|()| empty)
    }

    /// How many elements it can hold before it must grow.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Makes room for `additional` more elements. Where this gives an error, the methods that add elements
    /// abort the process, as those of `Vec` do.
    pub fn try_reserve(&mut self, additional: usize) -> Result<()> {
        self.0.try_reserve(additional).map_err(|_| {
            let step = format!(
                "reserve address space for {additional} more elements of {} bytes (check ulimit -v, or ask for less)",
                size_of::<T>()
            );
            Error::os(step)(nix::errno::Errno::ENOMEM)
        })
    }

    /// Frees the frames and the swap space past the last element.
    pub fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }

    /// Appends an element.
    pub fn push(&mut self, value: T) {
        self.0.push(value);
    }

    /// Removes the last element.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Inserts an element, and shifts those after it. Panics if `index` is past the end.
    pub fn insert(&mut self, index: usize, value: T) {
        self.0.insert(index, value);
    }

    /// Removes an element, and shifts those after it. Panics if there is none at `index`.
    pub fn remove(&mut self, index: usize) -> T {
        self.0.remove(index)
    }

    /// Removes an element, and puts the last in its place. Panics if there is none at `index`.
    pub fn swap_remove(&mut self, index: usize) -> T {
        self.0.swap_remove(index)
    }

    /// Removes a range, and yields its elements. Panics if it is out of bounds.
    pub fn drain(&mut self, range: impl RangeBounds<usize>) -> impl DoubleEndedIterator<Item = T> {
        self.0.drain(range)
    }

    /// Keeps only the elements for which `keep` is true.
    pub fn retain(&mut self, keep: impl FnMut(&T) -> bool) {
        self.0.retain(keep);
    }

    /// Drops the elements from `len` on.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Drops every element.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl<T: Clone> PagedVec<T> {
    /// Truncates to `len`, or appends copies of `value` up to it.
    pub fn resize(&mut self, len: usize, value: T) {
        self.0.resize(len, value);
    }

    /// Appends copies of `values`.
    pub fn extend_from_slice(&mut self, values: &[T]) {
        self.0.extend_from_slice(values);
    }
}

impl<T: PartialEq> PagedVec<T> {
    /// Removes each element that equals the one before it.
    pub fn dedup(&mut self) {
        self.0.dedup();
    }
}

impl<T> Deref for PagedVec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for PagedVec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> AsRef<[T]> for PagedVec<T> {
    fn as_ref(&self) -> &[T] {
        self
    }
}

impl<T> Extend<T> for PagedVec<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, values: I) {
        self.0.extend(values);
    }
}

impl<T: Clone> Clone for PagedVec<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::new(&self.0.allocator().pager);
        copy.extend_from_slice(self);
        copy
    }
}

impl<T: PartialEq> PartialEq for PagedVec<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq> Eq for PagedVec<T> {}

impl<T: fmt::Debug> fmt::Debug for PagedVec<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

/// Yields the elements of a [`PagedVec`] by value.
pub struct IntoIter<T>(vec::IntoIter<T, RegionBlocks>);

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<T> DoubleEndedIterator for IntoIter<T> {
    fn next_back(&mut self) -> Option<T> {
        self.0.next_back()
    }
}

impl<T> ExactSizeIterator for IntoIter<T> {}

impl<T> IntoIterator for PagedVec<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self.0.into_iter())
    }
}

impl<'a, T> IntoIterator for &'a PagedVec<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T> IntoIterator for &'a mut PagedVec<T> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}
