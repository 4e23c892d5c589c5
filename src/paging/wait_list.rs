//! A list in order of arrival, whose members are also found by their page. Thousands of threads may be in it.

use crate::collections::List;
use crate::vm::page::Page;

const NONE: u32 = u32::MAX;
const FEWEST_BUCKETS: usize = 16;

/// Names a member until it is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitId(u32);

struct Node<T> {
    page: Page,
    value: Option<T>,
    older: u32,
    newer: u32,
    /// The next older one in its bucket.
    chained: u32,
}

pub struct WaitList<T> {
    nodes: List<Node<T>>,
    free: List<u32>,
    /// The newest node of each hash.
    buckets: List<u32>,
    oldest: u32,
    newest: u32,
}

impl<T> Default for WaitList<T> {
    fn default() -> Self {
        let (nodes, free, buckets) = Default::default();
        Self { nodes, free, buckets, oldest: NONE, newest: NONE }
    }
}

fn some(number: u32) -> Option<WaitId> {
    (number != NONE).then_some(WaitId(number))
}

impl<T> WaitList<T> {
    pub fn len(&self) -> usize {
        self.nodes.len() - self.free.len()
    }

    fn node(&self, id: WaitId) -> &Node<T> {
        &self.nodes[id.0 as usize]
    }

    pub fn get(&self, id: WaitId) -> &T {
        self.node(id).value.as_ref().expect("it has not been removed")
    }

    pub fn get_mut(&mut self, id: WaitId) -> &mut T {
        self.nodes[id.0 as usize].value.as_mut().expect("it has not been removed")
    }

    pub fn oldest(&self) -> Option<WaitId> {
        some(self.oldest)
    }

    pub fn after(&self, id: WaitId) -> Option<WaitId> {
        some(self.node(id).newer)
    }

    /// Oldest first.
    pub fn ids(&self) -> impl Iterator<Item = WaitId> {
        std::iter::successors(self.oldest(), |id| self.after(*id))
    }

    fn bucket(&self, page: Page) -> usize {
        (page.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize
            & (self.buckets.len().max(1) - 1)
    }

    /// Newest first.
    pub fn on_page(&self, page: Page) -> impl Iterator<Item = WaitId> {
        let first = self.buckets.get(self.bucket(page)).copied().and_then(some);
        std::iter::successors(first, |id| some(self.node(*id).chained))
            .filter(move |id| self.node(*id).page == page)
    }

    fn chain(&mut self, id: WaitId) {
        let bucket = self.bucket(self.node(id).page);
        self.nodes[id.0 as usize].chained = std::mem::replace(&mut self.buckets[bucket], id.0);
    }

    fn join(&mut self, older: u32, newer: u32) {
        *self.nodes.get_mut(older as usize).map_or(&mut self.oldest, |node| &mut node.newer) =
            newer;
        *self.nodes.get_mut(newer as usize).map_or(&mut self.newest, |node| &mut node.older) =
            older;
    }

    pub fn push(&mut self, page: Page, value: T) -> WaitId {
        if self.len() == self.buckets.len() {
            let count = (2 * self.len()).max(FEWEST_BUCKETS);
            self.buckets = std::iter::repeat_n(NONE, count).collect();
            self.ids().collect::<List<_>>().into_iter().for_each(|id| self.chain(id));
        }
        let node = Node { page, value: Some(value), older: NONE, newer: NONE, chained: NONE };
        let number = self.free.pop().unwrap_or(self.nodes.len() as u32);
        match self.nodes.get_mut(number as usize) {
            Some(old) => *old = node,
            None => self.nodes.push(node),
        }
        self.join(self.newest, number);
        self.join(number, NONE);
        self.chain(WaitId(number));
        WaitId(number)
    }

    pub fn remove(&mut self, id: WaitId) -> T {
        let Node { page, older, newer, chained, .. } = *self.node(id);
        self.join(older, newer);
        let bucket = self.bucket(page);
        let mut chain =
            std::iter::successors(some(self.buckets[bucket]), |it| some(self.node(*it).chained));
        match chain.find(|it| self.node(*it).chained == id.0) {
            Some(before) => self.nodes[before.0 as usize].chained = chained,
            None => self.buckets[bucket] = chained,
        }
        self.free.push(id.0);
        self.nodes[id.0 as usize].value.take().expect("it has not been removed")
    }

    /// The newest on a page.
    pub fn pop(&mut self, page: Page) -> Option<T> {
        let id = self.on_page(page).next()?;
        Some(self.remove(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_keep_their_order_and_are_found_by_page() {
        let (mut list, mut model) = (WaitList::default(), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        for value in 0..3000 {
            let page = Page(random.u64(..200));
            model.push((list.push(page, value), page, value));
            if random.u8(..3) > 0 {
                let (id, _, value) = model.remove(random.usize(..model.len()));
                assert_eq!(list.remove(id), value);
            }
            let on_page = model.iter().rev().filter(|it| it.1 == page).map(|it| it.2);
            assert!(list.on_page(page).map(|id| *list.get(id)).eq(on_page));
        }
        assert!(list.ids().eq(model.iter().map(|it| it.0)) && list.len() == model.len());
    }
}
