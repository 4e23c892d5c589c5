//! The major faults that a recorded program would take under another cap.

use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use crate::error::Result;
use crate::options::minimum_cap;
use crate::paging::budget::Budget;
use crate::paging::pace::Pipeline;
use crate::policy::Page;
use crate::tools::sim::{MAX_FRAMES, Outcome, Simulator, Tuning};
use crate::tools::trace::{Event, Recording, Reference};

/// The most caps tried unasked.
const MOST_CAPS: usize = 24;

#[derive(Serialize)]
pub struct Prediction {
    pub cap_bytes: usize,
    pub policy: &'static str,
    /// The pages that stay in memory under that cap.
    pub frames: usize,
    pub major_faults: u64,
}

/// The pages that a live pager keeps under a cap. The rest goes to I/O buffers, to each frame's
/// records, and to frames that are kept free ahead of need.
fn frames_under(cap: usize, page: usize) -> usize {
    let budget = Budget::with_pipeline(cap.max(minimum_cap(page)), page, 0, Pipeline::Narrow);
    budget.frames.saturating_sub(budget.batch * 5 / 2).clamp(1, MAX_FRAMES)
}

/// The recorded cap times 1, 1.5, 2, 3, 4, 6, ..., until `pages` fit, and at least up to 2.
pub fn usual_caps(recording: Recording, pages: usize) -> Vec<usize> {
    let mut caps = Vec::new();
    for step in 0..MOST_CAPS {
        let cap = (recording.cap_bytes / 2 * (2 + step % 2)).saturating_mul(1 << (step / 2));
        caps.push(cap);
        if step >= 2 && frames_under(cap, recording.page_bytes) >= pages {
            break;
        }
    }
    caps
}

/// Adds what a recording only implies: a process gives up its pages after its last event.
pub fn with_exits(events: &[Event]) -> Vec<Event> {
    let owner = |&(Event::Touch { process, .. } | Event::Discard { process, .. }): &Event| process;
    let last: FxHashMap<u32, usize> = events.iter().map(owner).zip(0..).collect();
    let (mut all, mut pages, mut next) = (Vec::new(), FxHashMap::<u32, Vec<u64>>::default(), 0);
    for (at, &event) in events.iter().enumerate() {
        all.push(event);
        let process = owner(&event);
        if event.reference().is_some_and(|reference| reference.page == next) {
            pages.entry(process).or_default().push(next);
            next += 1;
        }
        if last[&process] == at {
            let owned = pages.remove(&process).unwrap_or_default();
            all.extend(owned.into_iter().map(|page| Event::Discard { process, page }));
        }
    }
    all
}

/// The most pages that were in use at once.
pub fn peak_pages(events: &[Event]) -> usize {
    let (mut live, mut peak) = (FxHashSet::default(), 0);
    for event in events {
        match *event {
            Event::Touch { page, .. } => live.insert(page),
            Event::Discard { page, .. } => live.remove(&page),
        };
        peak = peak.max(live.len());
    }
    peak
}

/// Plays the events in the frames of one cap, which all the processes share. A miss is major if
/// the page has contents.
pub fn major_faults(
    events: &[Event],
    policy: &'static str,
    cap_bytes: usize,
    page_bytes: usize,
) -> Result<Prediction> {
    let frames = frames_under(cap_bytes, page_bytes);
    let mut simulator = Simulator::new(Tuning::default().policy(policy)?, frames)?;
    let mut major_faults = 0;
    for event in events {
        match *event {
            Event::Discard { page, .. } => simulator.discard(Page(page)),
            Event::Touch { page, write, fresh, .. } => {
                let missed = !matches!(simulator.step(Reference { page, write }), Outcome::Hit);
                major_faults += u64::from(missed && !fresh);
            }
        }
    }
    Ok(Prediction { cap_bytes, policy, frames, major_faults })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy;

    const CAP: usize = 1 << 20;

    fn sweep(process: u32, pages: std::ops::Range<u64>, fresh: bool) -> Vec<Event> {
        pages.map(|page| Event::Touch { process, page, write: true, fresh }).collect()
    }

    #[test]
    fn a_loop_is_major_only_when_it_comes_round_and_does_not_fit() {
        let events = [sweep(0, 0..300, true), sweep(0, 0..300, false)].concat();
        let under = |cap| major_faults(&events, "lru", cap, 4096).unwrap().major_faults;
        assert_eq!((under(CAP), under(2 * CAP)), (300, 0));
    }

    #[test]
    fn a_process_that_ends_leaves_its_frames_to_the_others() {
        let first = [sweep(0, 0..100, true), sweep(1, 100..200, true)].concat();
        let events = [first, sweep(0, 200..300, true), sweep(0, 0..100, false)].concat();
        assert_eq!(major_faults(&events, "lru", CAP, 4096).unwrap().major_faults, 100);
        let events = with_exits(&events);
        assert_eq!(peak_pages(&events), 200);
        for policy in policy::catalogue::live_names() {
            assert_eq!(
                major_faults(&events, policy, CAP, 4096).unwrap().major_faults,
                0,
                "{policy}"
            );
        }
    }
}
