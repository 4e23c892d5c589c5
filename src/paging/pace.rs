//! Chooses how much of the cap goes to moving pages, rather than to holding them.

use std::time::Duration;

/// Less waiting than this is no sign of anything.
const EVIDENCE: Duration = Duration::from_millis(40);
/// Narrowing takes no size below this.
const FEWEST_PAGES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pipeline {
    /// Large batches, windows and buffers, for pages that come and go in bulk.
    Wide,
    /// A quarter of each, so that more pages stay resident.
    Narrow,
}

impl Pipeline {
    /// A size in pages, given what it is in a wide pipeline.
    pub fn scale(self, wide: usize) -> usize {
        match self {
            Self::Wide => wide,
            Self::Narrow => (wide / 4).max(wide.min(FEWEST_PAGES)),
        }
    }
}

/// The time that faults took, since the pipeline was last chosen.
#[derive(Default)]
pub struct Pace {
    /// Those that had to wait for a frame, a buffer or another ticket, and the others.
    held_up: Duration,
    prompt: Duration,
}

impl Pace {
    pub fn on_fault_ended(&mut self, took: Duration, was_held_up: bool) {
        *(if was_held_up { &mut self.held_up } else { &mut self.prompt }) += took;
    }

    /// A wide pipeline holds fewer faults up, so it takes less to stay wide than to widen.
    pub fn choose(&mut self, now: Pipeline) -> Pipeline {
        if self.held_up + self.prompt < EVIDENCE {
            return now;
        }
        let Self { held_up, prompt } = std::mem::take(self);
        let odds = if now == Pipeline::Wide { 6 } else { 2 };
        if held_up * odds > prompt { Pipeline::Wide } else { Pipeline::Narrow }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pipeline_is_wide_while_it_holds_faults_up_and_does_not_flap() {
        let (mut pace, mut pipeline) = (Pace::default(), Pipeline::Wide);
        let chosen = [(0, 10), (0, 100), (25, 100), (60, 100), (25, 100), (5, 100)].map(
            |(held_up, prompt)| {
                pace.on_fault_ended(Duration::from_millis(held_up), true);
                pace.on_fault_ended(Duration::from_millis(prompt), false);
                pipeline = pace.choose(pipeline);
                pipeline == Pipeline::Wide
            },
        );
        assert_eq!(chosen, [true, false, false, true, true, false]);
    }
}
