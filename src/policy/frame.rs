//! The numbers that a policy deals in.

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

/// An entry of a table that grows with use, since the number of frames is only a hint.
pub(super) fn entry<T: Clone + Default>(table: &mut Vec<T>, index: usize) -> &mut T {
    if table.len() <= index {
        table.resize(index + 1, T::default());
    }
    &mut table[index]
}
