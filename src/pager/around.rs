//! Guesses made from faults that are in no stream: which neighbours will be wanted too, and whether
//! a page that is being read is about to be written.

use std::ops::Range;

use super::engine::Engine;
use super::pages::Entry;
use super::transfer::Wanted;

/// Bytes in the blocks of neighbours that are read together, and that are filled with zeros together.
pub const READ_BLOCK: usize = 64 << 10;
const FILL_BLOCKS: [usize; 3] = [2 << 20, 256 << 10, 64 << 10];
/// The most major faults that two in one block may be apart, to count as close.
const MEMORY: usize = 256;
/// One guess in this many is held back, to see whether it would have been right.
const CONTROL: u64 = 8;
/// The faults that reading a block must save to pay, and how often a guess of a write must be right.
const NEIGHBOURS_PAY: f32 = 1.5;
const WRITES_PAY: f32 = 0.4;
/// The fault that reads a block that is held back: late enough for a short stride to show itself.
const HELD_BACK: u32 = 5;

/// How many times something has lately followed a trial, on average.
#[derive(Default)]
struct Odds(f32);

impl Odds {
    const WEIGHT: f32 = 1.0 / 32.0;

    fn trial(&mut self) {
        self.0 *= 1.0 - Self::WEIGHT;
    }

    fn success(&mut self) {
        self.0 += Self::WEIGHT;
    }
}

#[derive(Default)]
pub struct Guesses {
    /// Blocks, by a hash, with the number of the major fault that was last in each, and how many were.
    blocks: Vec<(u64, u64, u32)>,
    /// The page whose fault last read its neighbours.
    pub clustered: u64,
    faults: u64,
    /// The faults that follow the first in a block, and the second.
    neighbours: [Odds; 2],
    /// Pages that were lately read in clean.
    clean: [u64; 16],
    reads: u64,
    writes: Odds,
}

impl Guesses {
    pub fn saw_write(&mut self, page: u64) {
        if let Some(place) = self.clean.iter_mut().find(|other| **other == page) {
            *place = 0;
            self.writes.success();
        }
    }

    pub fn doubt_neighbours(&mut self) {
        self.neighbours = Default::default();
    }

    /// A wrong yes costs a write in the background, and a wrong no costs a trap.
    fn expects_write(&mut self, page: u64) -> bool {
        self.reads += 1;
        let expected = self.writes.0 > WRITES_PAY && !self.reads.is_multiple_of(CONTROL);
        if !expected {
            self.clean.rotate_right(1);
            self.clean[0] = page;
            self.writes.trial();
        }
        expected
    }

    /// Whether enough faults tend to follow in a block. Those that are `memory` apart do not count.
    fn expects_neighbours(&mut self, block: u64, memory: usize) -> bool {
        self.faults += 1;
        self.blocks.resize(4 * MEMORY, (0, 0, 0));
        let hash = block.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let (last, when, count) = &mut self.blocks[hash as usize % (4 * MEMORY)];
        *count =
            if *last == block && self.faults - *when <= memory as u64 { *count + 1 } else { 1 };
        (*last, *when) = (block, self.faults);
        if !(hash >> 16).is_multiple_of(CONTROL) {
            return self
                .neighbours
                .get(*count as usize - 1)
                .is_none_or(|odds| odds.0 > NEIGHBOURS_PAY);
        }
        for (odds, nth) in self.neighbours.iter_mut().zip(1..) {
            match *count {
                count if count == nth => odds.trial(),
                // The faults that the last one's read goes on to save are never seen.
                HELD_BACK => (0..3).for_each(|_| odds.success()),
                count if count > nth => odds.success(),
                _ => {}
            }
        }
        *count >= HELD_BACK
    }
}

impl Engine {
    /// The aligned block of so many bytes that holds a page, as far as the page's area goes.
    fn block(&self, page: u64, bytes: usize) -> Range<u64> {
        let size = (bytes / self.budget.page).max(1) as u64;
        let area = self.areas.at(page).map_or(page..page + 1, |(area, _)| area);
        area.start.max(page - page % size)..area.end.min(page - page % size + size)
    }

    /// Reads a page that a fault needs, with the neighbours that are likely to be wanted.
    pub fn read_around(&mut self, page: u64, entry: Entry, write: bool) {
        let (guessing, sourced) = (self.budget.stream_window() > 0, self.source_of(page).is_some());
        let write = write || (guessing && !sourced && self.guesses.expects_write(page));
        let slow = matches!(entry, Entry::Stored(_) | Entry::Untouched);
        let size = (READ_BLOCK / self.budget.page).max(1);
        // Among few blocks, two faults in one are no sign of anything.
        let memory = (self.budget.frames / size / 8).min(MEMORY);
        let likely =
            guessing && slow && self.guesses.expects_neighbours(page / size as u64, memory);
        if likely {
            self.guesses.clustered = page;
        }
        let block = self.block(page, self.options.cluster.max(if likely { READ_BLOCK } else { 0 }));
        let entries = block.filter(|other| *other != page && !self.lost.contains_key(other));
        let absent =
            entries.map(|other| (other, self.pages.entry(other))).filter(
                |(_, entry)| match entry {
                    Entry::Held(_) => false,
                    Entry::Untouched => sourced,
                    _ => true,
                },
            );
        let write_too = write && !sourced && self.guesses.writes.0 > WRITES_PAY;
        let want = |(other, entry)| (Wanted { write: write_too, ..Wanted::plain(other) }, entry);
        let mut all: Vec<(Wanted, Entry)> = absent.take(self.room()).map(want).collect();
        all.insert(
            all.partition_point(|(other, _)| other.page < page),
            (Wanted { write, ..Wanted::plain(page) }, entry),
        );
        self.read(&all, Some(page));
    }

    /// After a first touch, asks for zeros all round it if the program is filling that part in.
    /// While frames are plentiful that takes little proof: a page filled in vain costs only time.
    pub fn fill_around(&mut self, page: u64) {
        let plentiful = self.free_frames() > self.budget.frames / 4;
        let most = if self.budget.stream_window() > 0 { self.budget.cap / 16 } else { 0 };
        let dense = |bytes: &usize| {
            let block = self.block(page, *bytes);
            let (touched, size) = (self.pages.count_touched(block.clone()), block.count());
            touched > 1 && touched * if plentiful { 8 } else { 3 } >= size
        };
        let bytes = FILL_BLOCKS.into_iter().filter(|bytes| *bytes <= most).find(dense);
        let block = self.block(page, bytes.unwrap_or(0).max(self.options.cluster));
        // Those that come after it are the likelier.
        for other in (page + 1..block.end).chain(block.start..page) {
            if self.pages.entry(other) == Entry::Untouched {
                self.wanted.push_back(Wanted { streamed: true, ..Wanted::plain(other) });
            }
        }
    }
}
