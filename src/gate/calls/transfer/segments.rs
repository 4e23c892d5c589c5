//! A call's buffers, as one run of bytes.

use crate::collections::List;
use crate::gate::calls::hold;
use crate::gate::calls::shape::Direction;
use crate::gate::calls::structs::iovec;

/// The most that the kernel moves in one call.
pub const LONGEST: usize = 0x7fff_f000;
/// No processor gives a program a higher address.
pub const HIGHEST_ADDRESS: usize = 1 << 56;

#[derive(Clone)]
pub struct Segments {
    list: List<iovec>,
    total: usize,
}

impl Segments {
    /// `None` if the kernel is going to refuse them.
    pub fn new(list: List<iovec>) -> Option<Self> {
        let total = list.iter().try_fold(0usize, |sum, [at, len]| {
            at.checked_add(*len).filter(|end| *end < HIGHEST_ADDRESS)?;
            Some(sum.saturating_add(*len))
        })?;
        Some(Self { list, total: total.min(LONGEST) })
    }

    pub fn total(&self) -> usize {
        self.total
    }

    pub fn iter(&self) -> impl Iterator<Item = iovec> {
        self.list.iter().copied()
    }

    /// The parts that hold `len` bytes from `from` on.
    pub fn part(&self, mut from: usize, mut len: usize) -> impl Iterator<Item = iovec> {
        self.iter().filter_map(move |[at, whole]| {
            let skipped = from.min(whole);
            let taken = (whole - skipped).min(len);
            (from, len) = (from - skipped, len - taken);
            (taken > 0).then_some([at + skipped, taken])
        })
    }

    /// How much of such a part the kernel could touch before it met a bad address.
    pub fn accessible(&self, from: usize, len: usize, direction: Direction) -> usize {
        let mut total = 0;
        for buffer in self.part(from, len) {
            let valid = hold::accessible(buffer, direction);
            total += valid;
            if valid < buffer[1] {
                break;
            }
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segments(list: &[iovec]) -> Option<Segments> {
        Segments::new(list.iter().copied().collect())
    }

    #[test]
    fn a_part_crosses_buffers_and_skips_empty_ones() {
        let all = segments(&[[100, 10], [0, 0], [300, 5], [200, 20]]).unwrap();
        assert!(all.part(8, 10).eq([[108, 2], [300, 5], [200, 3]]));
        assert!(all.part(15, 99).eq([[200, 20]]) && all.part(35, 1).eq([[0; 2]; 0]));
    }

    #[test]
    fn the_total_is_bounded_and_a_range_that_wraps_is_refused() {
        assert_eq!(segments(&[[0, 1 << 40], [0, 1 << 40]]).unwrap().total(), LONGEST);
        assert!(segments(&[[8, 8], [8, usize::MAX]]).is_none());
    }
}
