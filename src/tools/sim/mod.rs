//! The simulator: a policy and a page table, with no memory behind them.
//!
//! It makes the same calls to a policy, in the same order, as the pager does under `replay`.

mod table;

use std::num::NonZeroU64;

use rustc_hash::FxHashSet;

use self::table::PageTable;
use crate::error::{Error, Result};
use crate::policy::catalogue::OPT;
use crate::policy::opt::{Future, Opt};
use crate::policy::third_chance::ThirdChance;
use crate::policy::{self, Bits, Frame, Lfu, Page, Policy, Random, Watch};
use crate::tools::trace::Reference;

/// The most frames that can be simulated: 4 TiB of 4 KiB pages.
pub const MAX_FRAMES: usize = 1 << 30;

/// What a trace cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub references: u64,
    pub faults: u64,
    /// Evictions of modified pages.
    pub writebacks: u64,
}

impl Counts {
    pub fn fault_rate(&self) -> f64 {
        self.faults as f64 / self.references.max(1) as f64
    }
}

/// The name of every policy, `opt` included.
pub fn policy_names() -> impl Iterator<Item = &'static str> {
    policy::catalogue::live_names()
        .take(2)
        .chain([OPT])
        .chain(policy::catalogue::live_names().skip(2))
}

/// The usual spelling of a policy's name.
fn policy_name(text: &str) -> Result<&'static str> {
    if text.trim().eq_ignore_ascii_case(OPT) {
        return Ok(OPT);
    }
    policy::catalogue::live(text).map(|(name, _)| name).map_err(|_| {
        let names: Vec<&str> = policy_names().collect();
        Error::Invalid(format!("unknown policy {text:?}; choose from {}", names.join(", ")))
    })
}

/// The policies in a user's list, where `all` stands for every one.
pub fn policies_named(texts: &[String]) -> Result<Vec<&'static str>> {
    expand(texts, policy_name)
}

/// The same, among those that need no trace.
pub fn live_policies_named(texts: &[String]) -> Result<Vec<&'static str>> {
    expand(texts, |text| policy::catalogue::live(text).map(|(name, _)| name))
}

fn expand(texts: &[String], find: fn(&str) -> Result<&'static str>) -> Result<Vec<&'static str>> {
    let mut names = Vec::new();
    for text in texts {
        if text.trim().eq_ignore_ascii_case("all") {
            names.extend(policy_names().flat_map(find));
        } else {
            names.push(find(text)?);
        }
    }
    let mut seen = FxHashSet::default();
    names.retain(|name| seen.insert(*name));
    Ok(names)
}

/// What some policies need besides a name.
#[derive(Default)]
pub struct Tuning {
    pub seed: u64,
    pub decay: Option<NonZeroU64>,
    pub future: Option<Future>,
}

impl Tuning {
    /// Lets `opt` be made for `trace`.
    pub fn set_future(&mut self, trace: &[Reference]) {
        self.future = Some(Future::of(trace.iter().map(|reference| reference.page)));
    }

    /// An empty policy, from the usual spelling of its name.
    pub fn policy(&self, name: &str) -> Result<Box<dyn Policy>> {
        Ok(match (name, &self.future, self.decay) {
            (OPT, Some(future), _) => Box::new(Opt::new(future.clone())),
            ("lfu", _, Some(period)) => Box::new(Lfu::with_decay(period)),
            ("third-chance", ..) => Box::new(ThirdChance::exact()),
            ("random", ..) => Box::new(Random::with_seed(self.seed)),
            _ => policy::catalogue::live(name)?.1(),
        })
    }
}

/// What one reference did.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    Hit,
    /// A fault that found an empty frame.
    Filled,
    Replaced {
        victim: Page,
        written_back: bool,
    },
}

/// One policy with a fixed number of frames. Its memory grows with the frames in use.
pub struct Simulator {
    pub counts: Counts,
    policy: Box<dyn Policy>,
    watch: Watch,
    frames: usize,
    bits: Bits,
    table: PageTable,
    /// Frames that discards have emptied.
    vacant: Vec<Frame>,
    previous: Frame,
}

impl Simulator {
    pub fn new(mut policy: Box<dyn Policy>, frames: usize) -> Result<Self> {
        if !(1..=MAX_FRAMES).contains(&frames) {
            return Err(Error::Invalid(format!(
                "cannot simulate {frames} frames; choose from 1 to {MAX_FRAMES}"
            )));
        }
        policy.resize(frames);
        Ok(Self {
            counts: Counts::default(),
            watch: policy.watch(),
            policy,
            frames,
            bits: Bits::default(),
            table: PageTable::new(),
            vacant: Vec::new(),
            previous: Frame(0),
        })
    }

    /// Plays the next part of the trace.
    pub fn run(&mut self, references: &[Reference]) {
        for &reference in references {
            self.step(reference);
        }
    }

    #[inline(always)]
    pub fn step(&mut self, Reference { page, write }: Reference) -> Outcome {
        self.counts.references += 1;
        let Some(frame) = self.table.find(Page(page)) else {
            return self.fault(Page(page), write);
        };
        let changed = self.bits.touch(frame, write);
        let switched = std::mem::replace(&mut self.previous, frame) != frame;
        let heard = match self.watch {
            Watch::Nothing => false,
            Watch::Bits => changed,
            Watch::Switches => switched,
            Watch::Every => true,
        };
        if heard {
            self.policy.hit(frame, &mut self.bits);
        }
        Outcome::Hit
    }

    #[inline(always)]
    fn fault(&mut self, page: Page, write: bool) -> Outcome {
        self.counts.faults += 1;
        let (frame, outcome) = if let Some(frame) = self.vacant.pop() {
            self.table.fill(frame, page);
            (frame, Outcome::Filled)
        } else if self.table.frames_used() < self.frames {
            (self.table.push(page), Outcome::Filled)
        } else {
            let frame = self.policy.evict(Some(page), &mut self.bits);
            let (victim, written_back) = (self.table.empty(frame), self.bits.modified(frame));
            self.counts.writebacks += u64::from(written_back);
            self.table.fill(frame, page);
            (frame, Outcome::Replaced { victim, written_back })
        };
        self.previous = frame;
        self.bits.load(frame, write);
        self.policy.insert(frame, page, &mut self.bits);
        self.bits.drain_cleared();
        outcome
    }

    /// Frees a page's frame, if it has one.
    pub fn discard(&mut self, page: Page) {
        if let Some(frame) = self.table.find(page) {
            self.table.empty(frame);
            self.policy.remove(frame);
            self.vacant.push(frame);
        }
    }

    /// The page last loaded into `frame`.
    pub fn page_in(&self, frame: Frame) -> Option<Page> {
        self.table.page_in(frame)
    }

    pub fn bits(&self) -> &Bits {
        &self.bits
    }

    pub fn policy(&self) -> &dyn Policy {
        self.policy.as_ref()
    }
}
