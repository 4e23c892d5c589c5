//! Keeps every thread moving, however many there are and however few the frames.
//!
//! One instruction can need several pages at once. The pages that the latest faults asked for are
//! never victims, which is enough until there are more threads than frames: then a thread can lose
//! its first page while it waits for its second, for ever. A thread that is seen to ask for a page
//! again is favoured, a few at a time: all that it lately asked for stays, until it has moved on.

use std::time::Duration;

use crate::collections::{List, Queue};
use crate::vm::page::Page;

/// The most pages that one instruction is taken to need.
const NEED: usize = 4;
/// Threads are told apart by their ids modulo this.
const THREADS: usize = 1021;
/// How long a favoured thread that was served is given to run.
const FAVOUR: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Progress {
    recent: Queue<Page>,
    /// Each thread's last pages.
    asked: List<[Option<Page>; NEED]>,
    /// Threads, and when each was last served; `None` while it waits.
    favoured: List<(usize, Option<Duration>)>,
}

impl Progress {
    /// Notes a fault. `keep` is how many pages may be kept for each of the two reasons.
    pub fn on_fault(&mut self, thread: u32, page: Page, absent: bool, keep: usize, now: Duration) {
        if self.recent.iter().next_back() != Some(&page) {
            self.recent.push(page);
        }
        self.recent.keep_newest(keep);
        if !absent || keep == 0 {
            return;
        }
        let thread = thread as usize % THREADS;
        self.asked.resize(THREADS, [None; NEED]);
        let asked = &mut self.asked[thread];
        let again = asked.contains(&Some(page));
        if !again {
            asked.rotate_right(1);
            asked[0] = Some(page);
        }
        let due = |served: &Option<Duration>| served.is_none_or(|at| now < at + FAVOUR);
        self.favoured.retain(|(other, served)| *other != thread && due(served));
        if again && self.favoured.len() < keep / NEED {
            self.favoured.push((thread, None));
        }
    }

    /// For a cap that has shrunk.
    pub fn keep_at_most(&mut self, keep: usize) {
        self.recent.keep_newest(keep);
        self.favoured.truncate(keep / NEED);
    }

    pub fn on_served(&mut self, thread: u32, now: Duration) {
        let thread = thread as usize % THREADS;
        let theirs = self.favoured.iter_mut().filter(|(other, _)| *other == thread);
        theirs.for_each(|(_, served)| *served = Some(now));
    }

    /// Whether evicting a page could keep a thread from getting on.
    pub fn needs(&self, page: Page) -> bool {
        self.recent.iter().any(|recent| *recent == page)
            || self.favoured.iter().any(|(thread, _)| self.asked[*thread].contains(&Some(page)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_asks_for_a_page_again_keeps_its_pages_until_it_has_had_time_to_run() {
        let mut progress = Progress::default();
        let crowd = |progress: &mut Progress, first: u64, now: Duration| {
            (first..first + 20)
                .for_each(|page| progress.on_fault(page as u32, Page(page), true, 8, now));
        };
        [1, 2]
            .into_iter()
            .for_each(|page| progress.on_fault(7, Page(page), true, 8, Duration::ZERO));
        assert!(progress.needs(Page(1)));
        crowd(&mut progress, 100, Duration::ZERO);
        assert!(!progress.needs(Page(1)));
        progress.on_fault(7, Page(1), true, 8, Duration::ZERO);
        crowd(&mut progress, 200, FAVOUR * 9);
        assert!(progress.needs(Page(1)) && progress.needs(Page(2)));
        progress.on_served(7, FAVOUR * 9);
        crowd(&mut progress, 300, FAVOUR * 10);
        assert!(!progress.needs(Page(1)) && progress.needs(Page(312)));
        progress.keep_at_most(4);
        assert!(!progress.needs(Page(312)) && progress.needs(Page(319)));
    }
}
