//! OPT (Belady): the page whose next use is latest. It needs the future, so it cannot run live.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::bits::Bits;
use super::frame::{Frame, Page};
use super::interface::{Policy, Watch};
use super::ranking::Ranking;

const NEVER: u64 = u64::MAX;

/// For each switch of page in a trace, the number of the next switch to the same page.
#[derive(Clone)]
pub struct Future(Arc<Vec<u64>>);

impl Future {
    pub fn of(pages: impl IntoIterator<Item = u64>) -> Self {
        let mut next_use = Vec::new();
        let mut last_use = FxHashMap::default();
        let mut previous = None;
        for page in pages.into_iter().filter(|&page| previous.replace(page) != Some(page)) {
            if let Some(earlier) = last_use.insert(page, next_use.len()) {
                next_use[earlier] = next_use.len() as u64;
            }
            next_use.push(NEVER);
        }
        Self(Arc::new(next_use))
    }
}

/// Keeps its place in the trace by counting: each switch of page is one `insert` or one `hit`.
pub struct Opt {
    future: Future,
    switches: usize,
    latest_first: Ranking,
}

impl Opt {
    pub fn new(future: Future) -> Self {
        Self { future, switches: 0, latest_first: Ranking::default() }
    }

    fn next_key(&mut self) -> u64 {
        let next_use = self.future.0.get(self.switches).copied().unwrap_or(NEVER);
        self.switches += 1;
        NEVER - next_use
    }
}

impl Policy for Opt {
    fn watch(&self) -> Watch {
        Watch::Switches
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        let key = self.next_key();
        self.latest_first.insert(frame, key);
    }

    fn hit(&mut self, frame: Frame, _: &mut Bits) {
        let key = self.next_key();
        self.latest_first.update(frame, |_| key);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        self.latest_first.pop()
    }

    fn remove(&mut self, frame: Frame) {
        self.latest_first.remove(frame);
    }
}
