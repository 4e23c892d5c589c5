//! Keeps every thread moving, however many there are and however few the frames.
//!
//! One instruction can need several pages at once. The pages that the latest faults asked for are
//! never victims, which is enough until there are more threads than frames: then a thread can lose
//! its first page while it waits for its second, for ever. A thread that is seen to ask for a page
//! again is favoured, a few at a time: all that it lately asked for stays, until it has moved on.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// The most pages that one instruction is taken to need.
const NEED: usize = 4;
/// Threads are told apart by their ids modulo this.
const THREADS: usize = 1021;
/// How long a favoured thread that was served is given to run.
const FAVOUR: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Progress {
    recent: VecDeque<u64>,
    /// Each thread's last pages.
    asked: Vec<[u64; NEED]>,
    /// Threads, and when each was last served; `None` while it waits.
    favoured: Vec<(usize, Option<Instant>)>,
}

impl Progress {
    /// Notes a fault. `keep` is how many pages may be kept for each of the two reasons.
    pub fn asks(&mut self, thread: u32, page: u64, absent: bool, keep: usize) {
        if self.recent.back() != Some(&page) {
            self.recent.push_back(page);
        }
        self.recent.drain(..self.recent.len().saturating_sub(keep));
        if !absent || keep == 0 {
            return;
        }
        let thread = thread as usize % THREADS;
        self.asked.resize(THREADS, [0; NEED]);
        let asked = &mut self.asked[thread];
        let again = asked.contains(&page);
        if !again {
            asked.rotate_right(1);
            asked[0] = page;
        }
        let due = |served: &Option<Instant>| served.is_none_or(|at| at.elapsed() < FAVOUR);
        self.favoured.retain(|(other, served)| *other != thread && due(served));
        if again && self.favoured.len() < keep / NEED {
            self.favoured.push((thread, None));
        }
    }

    pub fn served(&mut self, thread: u32) {
        let thread = thread as usize % THREADS;
        let theirs = self.favoured.iter_mut().filter(|(other, _)| *other == thread);
        theirs.for_each(|(_, served)| *served = Some(Instant::now()));
    }

    pub fn needs(&self, page: u64) -> bool {
        self.recent.contains(&page)
            || self.favoured.iter().any(|(thread, _)| self.asked[*thread].contains(&page))
    }
}
