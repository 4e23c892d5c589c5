//! Plays references on real pages, under a pager that behaves exactly as the textbook says.
#![allow(unsafe_code)]

use crate::error::{Error, Result};
use crate::options::{Compress, Options, Serve};
use crate::pager::api::Pager;
use crate::pager::region::Region;
use crate::paging::budget::Budget;
use crate::paging::replacement::Replacement;
use crate::policy::interface::{Policy, Watch};
use crate::runtime::engine::Engine;
use crate::runtime::parts::Parts;
use crate::stats::Stats;

pub struct Replayer {
    pager: Pager,
    region: Region,
    page_size: usize,
    /// How often each page has been written, which is what its first two words hold.
    versions: Vec<u64>,
    every_hit: bool,
    last: Option<usize>,
}

impl Replayer {
    pub fn new(
        options: &Options,
        policy: Box<dyn Policy>,
        frames: usize,
        pages: usize,
    ) -> Result<Self> {
        let (page_size, every_hit) =
            (crate::sys::info::page_size(), policy.watch() == Watch::Every);
        let budget = Budget::exact(frames, page_size);
        let options = Options {
            cap: None,
            auto_cap: false,
            compress: Compress::Off,
            serve: Serve::Thread,
            ..options.clone()
        };
        let pager = Pager::start(Parts::new(options, budget, Replacement::new(policy, None)))?
            .say_notices();
        let region = pager.region(pages * page_size)?;
        Ok(Self { pager, region, page_size, versions: vec![0; pages], every_hit, last: None })
    }

    /// Reads or writes a page, and checks what it holds.
    pub fn touch(&mut self, page: usize, write: bool) -> Result<()> {
        let repeat = self.last.replace(page) == Some(page);
        if self.pager.0.runtime.shared.lock().paging.is_unsettled() || (repeat && self.every_hit) {
            self.pager.call(Engine::close_last)?;
        }
        let words = self.region[page * self.page_size..][..16].as_mut_ptr().cast::<u64>();
        let expected = self.versions[page];
        // SAFETY: both words are in the region, and aligned. The store comes first, so that a write
        // reaches the pager as one.
        let found = unsafe {
            if write {
                words.add(1).write_volatile(expected + 1);
            }
            let found = words.read_volatile();
            if write {
                words.write_volatile(expected + 1);
            }
            found
        };
        self.versions[page] += u64::from(write);
        if found != expected {
            return Err(Error::Store(format!(
                "page {page} holds {found} where {expected} was written"
            )));
        }
        Ok(())
    }

    pub fn stats(&self) -> Stats {
        self.pager.stats()
    }
}
