//! A map from pages to small values: a radix tree of packed nodes, so it grows with the pages that it
//! holds and no more.

use super::page::{Page, PageRange};
use crate::collections::List;

/// Bits of a page's number that each level of a tree takes.
const BITS: u32 = 6;
const TREE_BITS: u32 = 3 * BITS;

/// Up to 64 children, packed in order.
struct Node<T> {
    present: u64,
    children: List<T>,
}

impl<T> Default for Node<T> {
    fn default() -> Self {
        Self { present: 0, children: List::default() }
    }
}

/// The bit for a page in a node whose children span `1 << shift` pages.
fn bit(page: Page, shift: u32) -> u64 {
    1 << ((page.0 >> shift) % 64)
}

impl<T> Node<T> {
    fn rank(&self, bit: u64) -> usize {
        (self.present & (bit - 1)).count_ones() as usize
    }

    fn get(&self, bit: u64) -> Option<&T> {
        (self.present & bit != 0).then(|| &self.children[self.rank(bit)])
    }

    fn get_or_insert(&mut self, bit: u64, make: impl FnOnce() -> T) -> &mut T {
        let rank = self.rank(bit);
        if self.present & bit == 0 {
            if self.present == 0 {
                // A list would start with room for four, and a page far from others is an only child twice.
                self.children.reserve_exact(1);
            }
            self.present |= bit;
            self.children.insert(rank, make());
        }
        &mut self.children[rank]
    }

    /// Returns whether the node is now empty.
    fn remove(&mut self, bit: u64) -> bool {
        let rank = self.rank(bit);
        self.children.remove(rank);
        self.present &= !bit;
        self.present == 0
    }

    /// The bits of the children that overlap a range. The node starts at `base`, and overlaps it too.
    fn overlapping(&self, base: u64, shift: u32, pages: PageRange) -> u64 {
        let first = pages.start.0.saturating_sub(base) >> shift;
        let last = ((pages.end.0 - 1 - base) >> shift).min(63);
        self.present & u64::MAX << first & u64::MAX >> (63 - last)
    }

    /// Those children, each with its first page.
    fn within(&self, base: u64, shift: u32, pages: PageRange) -> impl Iterator<Item = (u64, &T)> {
        let mut bits = self.overlapping(base, shift, pages);
        let first = self.rank(1 << (bits.trailing_zeros() % 64));
        self.children[first..].iter().map_while(move |child| {
            let index = (bits != 0).then(|| bits.trailing_zeros())?;
            bits &= bits - 1;
            Some((base + (u64::from(index) << shift), child))
        })
    }
}

type Tree<T> = Node<Node<Node<T>>>;

/// Trees in the order of their numbers.
pub struct SparseMap<T>(List<(u64, Tree<T>)>);

impl<T> Default for SparseMap<T> {
    fn default() -> Self {
        Self(List::default())
    }
}

impl<T: Copy> SparseMap<T> {
    fn find(&self, page: Page) -> Result<usize, usize> {
        self.0.binary_search_by_key(&(page.0 >> TREE_BITS), |(number, _)| *number)
    }

    pub fn get(&self, page: Page) -> Option<T> {
        self.get_ref(page).copied()
    }

    pub fn get_ref(&self, page: Page) -> Option<&T> {
        let tree = &self.0[self.find(page).ok()?].1;
        tree.get(bit(page, 2 * BITS))?.get(bit(page, BITS))?.get(bit(page, 0))
    }

    /// The first page from `start` on that has a value.
    pub fn first_from(&self, start: Page) -> Option<Page> {
        self.within(PageRange { start, ..PageRange::ALL }).next().map(|(page, _)| page)
    }

    fn leaf_for(&mut self, page: Page) -> &mut Node<T> {
        let index = self.find(page).unwrap_or_else(|index| {
            self.0.insert(index, (page.0 >> TREE_BITS, Node::default()));
            index
        });
        let branch = self.0[index].1.get_or_insert(bit(page, 2 * BITS), Node::default);
        branch.get_or_insert(bit(page, BITS), Node::default)
    }

    /// Returns whether the page is new.
    pub fn insert(&mut self, page: Page, value: T) -> bool {
        let leaf = self.leaf_for(page);
        let new = leaf.present & bit(page, 0) == 0;
        *leaf.get_or_insert(bit(page, 0), || value) = value;
        new
    }

    /// The value of a page, which is made if there is none.
    pub fn get_or_insert(&mut self, page: Page, value: T) -> &mut T {
        self.leaf_for(page).get_or_insert(bit(page, 0), || value)
    }

    /// Returns whether the page was there.
    pub fn remove(&mut self, page: Page) -> bool {
        let Some(index) = self.get(page).and(self.find(page).ok()) else { return false };
        let tree = &mut self.0[index].1;
        let branch = tree.get_or_insert(bit(page, 2 * BITS), Node::default);
        if branch.get_or_insert(bit(page, BITS), Node::default).remove(bit(page, 0))
            && branch.remove(bit(page, BITS))
            && tree.remove(bit(page, 2 * BITS))
        {
            self.0.remove(index);
        }
        true
    }

    fn leaves(&self, pages: PageRange) -> impl Iterator<Item = (u64, &Node<T>)> {
        let first = self.find(pages.start).unwrap_or_else(|index| index);
        let trees = self.0[first..].iter().map(|(number, tree)| (number << TREE_BITS, tree));
        trees
            .take_while(move |(base, _)| *base < pages.end.0 && !pages.is_empty())
            .flat_map(move |(base, tree)| tree.within(base, 2 * BITS, pages))
            .flat_map(move |(base, branch)| branch.within(base, BITS, pages))
    }

    /// What a range holds, in time proportional to that.
    pub fn within(&self, pages: PageRange) -> impl Iterator<Item = (Page, T)> {
        let all = self.leaves(pages).flat_map(move |(base, leaf)| leaf.within(base, 0, pages));
        all.map(|(page, value)| (Page(page), *value))
    }

    pub fn count(&self, pages: PageRange) -> usize {
        let bits = self.leaves(pages).map(|(base, leaf)| leaf.overlapping(base, 0, pages));
        bits.map(|bits| bits.count_ones() as usize).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_b_tree_across_the_edges_of_its_nodes() {
        let (mut map, mut model) = (SparseMap::default(), BTreeMap::new());
        let mut random = fastrand::Rng::with_seed(1);
        let mut page = || Page((random.u64(1..4) << (6 * random.u32(1..6))) + random.u64(..8) - 4);
        for step in 0..20_000 {
            let (one, range) = (page(), PageRange { start: page(), end: page() });
            if step % 3 == 0 {
                assert_eq!(map.remove(one), model.remove(&one).is_some());
            } else {
                assert_eq!(map.insert(one, step), model.insert(one, step).is_none());
            }
            let inside = model.iter().filter(|(page, _)| range.contains(**page));
            assert!(map.within(range).eq(inside.clone().map(|(page, value)| (*page, *value))));
            assert_eq!(map.count(range), inside.count());
            assert_eq!(map.get(range.start), model.get(&range.start).copied());
        }
        assert!(model.keys().all(|page| map.remove(*page)) && map.0.is_empty());
    }
}
