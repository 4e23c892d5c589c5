//! Guesses whether pages that are read in will be written before they leave.
//!
//! A wrong yes costs a write in the background. A wrong no costs a trap, which is several times as much.

use crate::vm::page::Page;

/// The share of pages that must turn out to be written.
const WRITES_PAY: f32 = 0.25;
/// How many of the latest clean pages that share is taken over.
const HORIZON: f32 = 64.0;
/// One block of pages in this many stays clean whatever the guess, to see whether it is still right.
const CONTROL: u64 = 48;
const BLOCK: u64 = 2;

#[derive(Default)]
pub struct WriteGuess {
    /// Of the pages that came in clean.
    written: f32,
    /// Changes now and then, so that no page is always a control.
    reads: u64,
}

impl WriteGuess {
    /// A clean page has been written.
    pub fn on_write(&mut self) {
        self.written = (self.written + 1.0 / HORIZON).min(1.0);
    }

    /// Whether a page that is being read in should be mapped writable.
    pub fn on_read(&mut self, page: Page) -> bool {
        self.reads += 1;
        let hash = (page.0 / BLOCK + (self.reads >> 12)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        let likely = self.written > WRITES_PAY && !hash.is_multiple_of(CONTROL);
        if !likely {
            self.written *= 1.0 - 1.0 / HORIZON;
        }
        likely
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_that_are_followed_by_writes_come_to_be_mapped_writable_and_then_no_longer() {
        let mut guess = WriteGuess::default();
        let mut percent_writable = |written: bool| {
            let mut read = |page: &u64| {
                let writable = guess.on_read(Page(*page));
                if written && !writable {
                    guess.on_write();
                }
                writable
            };
            (0..10_000).for_each(|page| _ = read(&page));
            (0..1000).filter(read).count() / 10
        };
        let [before, meanwhile, after] = [false, true, false].map(&mut percent_writable);
        assert!((before, after) == (0, 0) && (95..100).contains(&meanwhile), "{meanwhile}");
    }
}
