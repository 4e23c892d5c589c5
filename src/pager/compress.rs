//! What a victim can become without I/O: nothing, one word, or an item of the compressed tier.
//!
//! The tier takes its memory from the frames. When it is over its limit, its oldest items spill to
//! the store. Under `auto` the limit starts at nothing, and each tick moves it a step by comparing
//! what the last step's worth of items saved in reads with what it cost in faults.

use std::ops::Range;
use std::time::Duration;

use lz4_flex::block::{compress_into, decompress_into, get_maximum_output_size};

use super::engine::Engine;
use super::pages::{Entry, FrameId, Holding, Packing, Stored};
use super::transfer::checksum;
use crate::Compress;
use crate::store::slots::Slot;
use crate::sys;
use crate::sys::memory::{Access, not_resident};
use crate::tenancy::PERIOD;

/// The tier's limit is counted in these parts of the frames.
const STEPS: usize = 32;
const MOST_STEPS: usize = 20;
/// A page is kept only if it shrinks to this many quarters.
const WORTHWHILE: usize = 3;
/// The most victims that pass untried after one that did not shrink.
const MOST_SKIPPED: u32 = 63;
/// A hit in the tier costs about this share of a read.
const HIT_COST: f64 = 0.35;
/// Reads in a tick, or in a row of ticks spent waiting for a slow store, that make the tier worth trying.
const MANY_READS: u64 = 100;
const SPILL_STEP: usize = 16;

#[derive(Default)]
pub struct Compressor {
    scratch: Vec<u8>,
    steps: usize,
    /// Failures in a row, and victims still to be skipped for them.
    failures: u32,
    skip: u32,
    /// Since a step was last weighed: hits among the newest step's worth of items, and among the oldest.
    hits: [usize; 2],
    /// Lone reads until the last step was weighed.
    reads: u64,
    /// The time that major faults took until the last tick.
    stalled: u64,
}

/// The word that a page repeats, if it does.
fn filling(bytes: &[u8]) -> Option<u32> {
    (bytes[4..] == bytes[..bytes.len() - 4]).then(|| bytemuck::pod_read_unaligned(&bytes[..4]))
}

impl Engine {
    /// The most frames that the tier should take.
    fn pool_limit(&self) -> usize {
        let steps = match self.options.compress {
            Compress::Off => 0,
            Compress::On => MOST_STEPS,
            // Without read-ahead the pager makes no guesses, and this is one.
            Compress::Auto if self.budget.readahead == 0 => 0,
            Compress::Auto => self.compressor.steps,
        };
        // Pins and the pages that instructions need come first.
        let spoken_for = self.pinned() + 2 * self.budget.recent() + 2 * self.budget.headroom();
        (self.budget.frames * steps / STEPS).min(self.budget.frames.saturating_sub(spoken_for))
    }

    /// Puts a victim's bytes in the tier, if there is room and they shrink.
    fn pack(&mut self, id: FrameId, bytes: Range<usize>) -> Option<Entry> {
        let Holding { page, copy, dirty, streamed, .. } = self.pages[id];
        let limit = self.pool_limit();
        // A stream is served as fast by the disk.
        let bypass = streamed && self.options.compress == Compress::Auto;
        let sourced = self.goes_to_source(id) || (!dirty && copy.is_none());
        if limit == 0 || bypass || sourced || self.pages.pool.pages() > limit + self.budget.batch {
            return None;
        }
        if let Some(skip) = self.compressor.skip.checked_sub(1) {
            self.compressor.skip = skip;
            return None;
        }
        // This thread would wait for itself at a page that a raw system call has dropped.
        if bytes == self.span(page, 1) && not_resident(bytes.clone()).next().is_some() {
            return None;
        }
        let (compressor, bytes) = (&mut self.compressor, self.ports.memory.bytes(bytes));
        compressor.scratch.resize(get_maximum_output_size(bytes.len()), 0);
        let len = compress_into(bytes, &mut compressor.scratch).ok()?;
        if len > bytes.len() / 4 * WORTHWHILE {
            compressor.failures += 1;
            compressor.skip = (compressor.failures / 4).min(MOST_SKIPPED);
            return None;
        }
        compressor.failures = 0;
        let packing = Packing { page, sum: checksum(bytes), copy: copy.map(|copy| copy.slot) };
        let number = self.pages.pool.insert(&compressor.scratch[..len], packing)?;
        self.count(self.pages[id].tenant, |counters| counters.compressions.add(1));
        Some(Entry::Packed(number))
    }

    /// For a clean victim that is still mapped.
    pub fn pack_mapped(&mut self, id: FrameId) -> Option<Entry> {
        let Holding { page, access, protected, forks, .. } = self.pages[id];
        // In a new child nothing protects it, and it may be about to exec.
        let steady = (protected && forks == self.pages.forks) || access == Access::Read;
        let readable = access != Access::None && self.areas.get(page)?.is_readable();
        (steady && readable).then(|| self.pack(id, self.span(page, 1)))?
    }

    /// Frees the parked victims that need no write, and lines up the rest.
    pub fn send_off(&mut self, victims: Vec<(FrameId, Slot)>) {
        let mut gone = Vec::new();
        for (id, place) in victims {
            let (bytes, Holding { tenant, dirty, copy, .. }) =
                (self.parking.bytes(place), &self.pages[id]);
            let (tenant, dirty, copy, own) = (*tenant, *dirty, *copy, !self.goes_to_source(id));
            let word =
                (dirty && own).then(|| filling(self.ports.memory.bytes(bytes.clone()))).flatten();
            let entry = match word {
                Some(0) if self.tenants[tenant].source.is_none() => {
                    self.count(tenant, |counters| counters.zero_evictions.add(1));
                    self.buffer_victim(id, place, None);
                    continue;
                }
                Some(word) if self.options.compress != Compress::Off => {
                    self.count(tenant, |counters| counters.compressions.add(1));
                    Some(Entry::Filled(word))
                }
                _ => self.pack(id, bytes),
            };
            match entry {
                Some(_) => gone.push((id, place, entry)),
                None if dirty => self.keep_unwritten(id, place),
                None => self.buffer_victim(id, place, copy),
            }
        }
        self.parking.release(&mut self.ports.memory, gone.iter().map(|gone| gone.1).collect());
        self.vacate(gone.into_iter().map(|(id, _, entry)| (id, entry)));
    }

    /// Writes out a `Packed` or `Filled` page, which leaves the tier. Returns its copy in the store.
    pub fn unpack(&mut self, entry: Entry, to: Range<usize>, unasked: bool) -> Option<Stored> {
        let (memory, pool) = (&self.ports.memory, &mut self.pages.pool);
        let number = match entry {
            Entry::Packed(number) => number,
            Entry::Filled(word) => {
                memory.fill(to, |bytes| bytemuck::cast_slice_mut(bytes).fill(word));
                return None;
            }
            _ => unreachable!("{entry:?} is not in memory"),
        };
        let step = self.budget.frames / STEPS;
        let (age, span) = (pool.age(number), pool.oldest().map_or(0, |oldest| pool.age(oldest)));
        if !unasked {
            self.compressor.hits[0] += usize::from(age <= step);
            self.compressor.hits[1] += usize::from(age + span * step / pool.pages().max(1) >= span);
        }
        let len = memory.fill(to.clone(), |bytes| decompress_into(pool.bytes(number), bytes));
        let Packing { page, sum, copy } = pool.remove(number);
        if len.ok() != Some(to.len()) || checksum(memory.bytes(to)) != sum {
            let address = self.span(page, 1).start;
            sys::fatal(&format!("the compressed copy of the page at {address:#x} was overwritten"));
        }
        copy.map(|slot| Stored { slot, sum })
    }

    /// Sends some of the oldest items to the store, if the tier is too large. Returns whether it did.
    pub fn spill(&mut self) -> bool {
        let (limit, mut spilled) = (self.pool_limit(), 0);
        while self.pages.pool.pages() > limit
            && spilled < SPILL_STEP
            && let Some(number) = self.pages.pool.oldest()
        {
            if !self.pages.unpack_to_copy(number) {
                // If the cap has shrunk to less than the tier, a spill is the only way down.
                let beyond = self.pages.pool.pages() + self.pinned() + 2 * self.budget.recent()
                    > self.budget.frames;
                let room = self.free_frames() > 0 || beyond;
                let Some(place) = room.then(|| self.parking.take()).flatten() else { break };
                let page = self.pages.pool.tag(number).page;
                self.unpack(Entry::Packed(number), self.parking.bytes(place), true);
                let tenant = self.areas.get(page).expect("a packed page is in an area").tenant;
                let id = self.pages.hold(page, tenant, None);
                self.pages[id].dirty = true;
                self.keep_unwritten(id, place);
            }
            spilled += 1;
        }
        spilled > 0
    }

    pub fn tune_compression(&mut self) {
        let counters = self.counters();
        let lone = counters.pages_read.get().saturating_sub(counters.readahead_pages.get());
        let full = self.pages.pool.pages() + self.budget.frames / STEPS / 2 >= self.pool_limit();
        let (stalled, compressor) = (counters.major_stall_ns.get(), &mut self.compressor);
        let waited = stalled.saturating_sub(std::mem::replace(&mut compressor.stalled, stalled));
        let reads = lone.saturating_sub(compressor.reads);
        if reads < MANY_READS && Duration::from_nanos(waited) > PERIOD / 10 {
            return;
        }
        compressor.reads = lone;
        let [newest, oldest] = std::mem::take(&mut compressor.hits).map(|hits| hits as f64);
        // A step less would turn the oldest hits into reads, and the newest into no fault at all.
        let gain = oldest * (1.0 - HIT_COST) - newest * HIT_COST;
        if reads >= MANY_READS && (compressor.steps == 0 || (full && gain > 0.0)) {
            compressor.steps = (compressor.steps + 1 + compressor.steps / 2).min(MOST_STEPS);
        } else if gain < 0.0 || (reads >= MANY_READS && full && oldest == 0.0) {
            compressor.steps = compressor.steps.saturating_sub(1);
        }
    }
}
