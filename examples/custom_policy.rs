//! Plugs in a policy of its own: last in, first out, which suits a loop larger than the cap.

use pagecap::Pager;
use pagecap::policy::{Bits, Frame, Page, Policy, Watch};

/// The newest pages are spared, since one instruction can need several of them at once.
const SPARED: usize = 32;

#[derive(Default)]
struct Lifo {
    by_load: Vec<Frame>,
}

impl Policy for Lifo {
    fn watch(&self) -> Watch {
        Watch::Nothing
    }

    fn insert(&mut self, frame: Frame, _: Page, _: &mut Bits) {
        self.by_load.push(frame);
    }

    fn evict(&mut self, _: Option<Page>, _: &mut Bits) -> Frame {
        self.by_load.remove(self.by_load.len().saturating_sub(SPARED + 1))
    }

    fn remove(&mut self, frame: Frame) {
        if let Some(at) = self.by_load.iter().rposition(|&held| held == frame) {
            self.by_load.remove(at);
        }
    }
}

fn main() -> pagecap::Result<()> {
    // The newest pages would be those that were read ahead.
    let builder = || Pager::builder().cap(16 << 20).readahead(0);
    let default = builder().build()?;
    let lifo = builder().custom_policy(|| Box::new(Lifo::default())).build()?;
    for (name, pager) in [("default", default), ("lifo", lifo)] {
        let mut region = pager.region(24 << 20)?;
        let words = region.as_mut_slice_of::<usize>();
        words.iter_mut().enumerate().for_each(|(index, word)| *word = index);
        for _ in 0..4 {
            assert!(words.iter().enumerate().all(|(index, word)| *word == index));
        }
        println!("{name}: read {} pages from swap", pager.stats().pages_read);
    }
    Ok(())
}
