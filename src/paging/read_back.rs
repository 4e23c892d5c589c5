//! Whether it pays to read all of an extent for one of its pages.

/// The pages of a whole read that must be wanted later, on average. Bringing them costs about that part of a read.
const BREAK_EVEN: f32 = 0.75;
/// While it does not pay, one read in this many is whole all the same, to find out.
const TRIAL_PERIOD: f32 = 24.0;
/// The hits that are remembered.
const MOST_CREDIT: f32 = 128.0;

/// Hits earn credit, and whole reads spend it.
pub struct ReadBack {
    credit: f32,
}

impl Default for ReadBack {
    fn default() -> Self {
        Self { credit: MOST_CREDIT / 4.0 }
    }
}

impl ReadBack {
    pub fn pays(&self) -> bool {
        self.credit >= BREAK_EVEN
    }

    pub fn count_read(&mut self, is_whole: bool) {
        self.add(if is_whole { -BREAK_EVEN } else { BREAK_EVEN / TRIAL_PERIOD });
    }

    pub fn count_hit(&mut self) {
        self.add(1.0);
    }

    fn add(&mut self, amount: f32) {
        self.credit = (self.credit + amount).min(MOST_CREDIT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 1000 reads, where each whole one leads to so many hits.
    fn whole_reads(read_back: &mut ReadBack, hits: usize) -> usize {
        let read = |_: &usize| {
            let is_whole = read_back.pays();
            read_back.count_read(is_whole);
            (0..hits * usize::from(is_whole)).for_each(|_| read_back.count_hit());
            is_whole
        };
        (0..1000).filter(read).count()
    }

    #[test]
    fn whole_reads_all_but_stop_while_nothing_comes_of_them_and_start_again() {
        let mut read_back = ReadBack::default();
        assert!((20..100).contains(&whole_reads(&mut read_back, 0)));
        assert!(whole_reads(&mut read_back, 2) > 950);
    }
}
