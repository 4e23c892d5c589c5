//! Finds streams of faults a constant stride apart, and opens their pages ahead of them: it reads
//! those that are stored, fills those that are new, and reopens those that the tracker has closed.
//!
//! A stream asks for a window of pages and leaves the first one closed, as a marker. A touch of the
//! marker proves the window before it useful and starts the next, larger one. A stream that is
//! not followed never grows, so a wrong guess costs one small window.

use std::collections::VecDeque;

use super::around::READ_BLOCK;
use super::engine::{Engine, RUN_BYTES};
use super::pages::{Entry, FrameId, State};
use super::transfer::{NEAR_BYTES, Wanted};
use crate::store::slots::Slot;
use crate::sys::memory::{Access, push_joined};

const STREAMS: usize = 16;
const HISTORY: usize = 16;
const FIRST_WINDOW: usize = 8;
/// A window that only a stream that was followed reaches.
const PROVEN: usize = 32;

struct Stream {
    stride: i64,
    /// The page whose fault last moved the stream on, and whether it was then written.
    last: u64,
    wrote: bool,
    marker: u64,
    /// The first page not yet asked for.
    next: u64,
    window: usize,
    /// Stored pages asked for in the last window.
    unproven: u64,
}

impl Stream {
    /// The marker may have been opened in some other way, and then the fault comes later. A scan of
    /// every page may have skipped up to `slack`.
    fn is_reached_by(&self, page: u64, slack: i64) -> bool {
        let (from, to) =
            (page.wrapping_sub(self.marker) as i64, self.next.wrapping_sub(page) as i64);
        let slack = if self.stride.abs() == 1 { slack } else { 0 };
        from % self.stride == 0 && from / self.stride >= 0 && to / self.stride >= -slack
    }

    fn has_asked_for(&self, page: u64) -> bool {
        let (from, to) = (page.wrapping_sub(self.last) as i64, self.next.wrapping_sub(page) as i64);
        from % self.stride == 0 && from / self.stride >= 0 && to / self.stride > 0
    }
}

#[derive(Default)]
pub struct Streams {
    /// Least recently moved first.
    live: VecDeque<Stream>,
    history: VecDeque<u64>,
}

impl Streams {
    pub fn saw_write(&mut self, page: u64) {
        self.live
            .iter_mut()
            .filter(|stream| stream.last == page)
            .for_each(|stream| stream.wrote = true);
    }

    /// A walk down the columns of a matrix starts again and again. Takes out the latest stream, if it
    /// was such a one, and the last two faults have its stride.
    fn resume(&mut self, page: u64) -> Option<Stream> {
        let step = page.wrapping_sub(*self.history.back()?) as i64;
        self.live
            .back()
            .filter(|old| old.stride == step && step.abs() > 1 && old.window >= PROVEN)?;
        self.live.pop_back()
    }

    /// The stride of evenly spaced faults that end at `page`: three neighbours, or four otherwise.
    /// If faults are reading whole blocks of `block` pages, three blocks in a row are a scan.
    fn detect(&mut self, page: u64, block: Option<u64>) -> Option<i64> {
        if self.history.back() == Some(&page) {
            return None;
        }
        let strides = self.history.iter().rev().map(|before| page.wrapping_sub(*before) as i64);
        let had = |back: i64| self.history.contains(&page.wrapping_add_signed(-back));
        let even = strides
            .filter(|stride| (1..block.unwrap_or(u64::MAX >> 8)).contains(&stride.unsigned_abs()))
            .find(|stride| had(2 * stride) && (stride.abs() == 1 || had(3 * stride)));
        let had_block = |size: u64, back: i64| {
            self.history
                .iter()
                .any(|before| before / size == (page / size).wrapping_add_signed(-back))
        };
        let scan = |size: u64| {
            [1, -1].into_iter().find(|way| had_block(size, *way) && had_block(size, 2 * way))
        };
        let found = even.or_else(|| block.and_then(scan));
        self.history.push_back(page);
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
        found
    }
}

impl Engine {
    /// Whether a page is about to be brought in with others, if its fault will wait.
    pub fn is_queued(&self, page: u64) -> bool {
        !self.wanted.is_empty()
            && self.streams.live.iter().any(|stream| stream.has_asked_for(page))
            && self
                .wanted
                .iter()
                .take(self.budget.stream_window())
                .any(|wanted| wanted.page == page)
    }

    /// `held` says whether the page had a frame when it faulted.
    pub fn follow_streams(&mut self, page: u64, write: bool, held: bool) {
        let most = self.budget.stream_window();
        let Some((area, _)) = self.areas.at(page).filter(|_| most > 0) else { return };
        let (counters, streams) = (&self.shared.ledger.counters, &mut self.streams);
        let block = (READ_BLOCK / self.budget.page).max(1);
        let reached =
            streams.live.iter().position(|stream| stream.is_reached_by(page, block as i64));
        let mut stream = if let Some(stream) = reached.and_then(|index| streams.live.remove(index))
        {
            counters.readahead_used.add(stream.unproven);
            let ran_out = stream.next.wrapping_sub(page) as i64 / stream.stride <= 0;
            if ran_out && stream.marker != stream.next && stream.window <= 2 * FIRST_WINDOW {
                // It skips most of the pages.
                return self.guesses.doubt_neighbours();
            }
            let next = if ran_out { page.wrapping_add_signed(stream.stride) } else { stream.next };
            let missed = ran_out && stream.marker != stream.next;
            Stream {
                window: if missed { stream.window / 2 } else { 2 * stream.window },
                next,
                ..stream
            }
        } else {
            // A fault inside what a stream has asked for has only caught up with the disk.
            let asked = held || !self.wanted.is_empty();
            if asked && streams.live.iter().any(|stream| stream.has_asked_for(page)) {
                return;
            }
            let clustered = (self.guesses.clustered == page).then_some(block as u64);
            let (resumed, detected) = (streams.resume(page), streams.detect(page, clustered));
            let first = FIRST_WINDOW + 2 * clustered.unwrap_or(0) as usize;
            let found = resumed.as_ref().map(|old| (old.stride, old.window / 2));
            let Some((stride, window)) = found.or(detected.map(|stride| (stride, first))) else {
                return;
            };
            let old = resumed
                .or_else(|| (streams.live.len() == STREAMS).then(|| streams.live.pop_front())?);
            counters.readahead_wasted.add(old.map_or(0, |old| old.unproven));
            let next = page.wrapping_add_signed(stride);
            Stream { stride, last: page, wrote: false, marker: next, next, window, unproven: 0 }
        };
        // Streams share the room that one alone may take.
        stream.window =
            stream.window.min(most).min((4 * most).saturating_sub(self.wanted.len()).max(1));
        let (writing, sourced) = (write || stream.wrote, self.source_of(page).is_some());
        (stream.last, stream.wrote, stream.unproven) = (page, write, 0);
        let mut marker = None;
        for _ in 0..stream.window {
            let ahead = stream.next;
            if !area.contains(&ahead) {
                break;
            }
            stream.next = ahead.wrapping_add_signed(stream.stride);
            let slow = match self.pages.entry(ahead) {
                Entry::Stored(_) => true,
                Entry::Untouched => sourced,
                Entry::Packed(_) | Entry::Filled(_) => false,
                Entry::Held(id) if self.would_trap(id, writing) => false,
                Entry::Held(_) => continue,
            };
            let first = *marker.get_or_insert(ahead) == ahead;
            stream.unproven += u64::from(slow);
            // The marker stays clean, to see whether the stream still writes.
            let write = writing && !first;
            self.wanted.push_back(Wanted { page: ahead, write, marker: first, streamed: true });
        }
        stream.marker = marker.unwrap_or(stream.next);
        self.streams.live.push_back(stream);
    }

    /// Whether a touch would come to the engine, though the page is in memory.
    fn would_trap(&self, id: FrameId, write: bool) -> bool {
        let frame = &self.pages[id];
        match frame.state {
            State::Mapped => write && frame.protected && frame.access == Access::Full,
            state => state.place().is_some(),
        }
    }

    /// How many pages can be brought in now, leaving a frame and a buffer for a fault.
    pub fn room(&self) -> usize {
        self.free_frames().min(self.buffers.available()).saturating_sub(1)
    }

    /// Starts on the wanted pages, if there is room for a good run. Returns whether it did.
    pub fn read_ahead(&mut self) -> bool {
        // A page takes buffers for the gap before it too.
        let (near, mut buffers, mut last) = ((NEAR_BYTES / self.budget.page) as u64, 0, None);
        let spans = self.wanted.iter().map(|wanted| {
            let gap = last.replace(wanted.page).map(|last: u64| last.abs_diff(wanted.page));
            buffers += gap.filter(|gap| *gap <= near).unwrap_or(1).max(1) as usize;
            buffers
        });
        let spans: Vec<usize> =
            spans.take_while(|span| *span <= (RUN_BYTES / self.budget.page).max(1)).collect();
        let count = spans.partition_point(|span| *span < self.buffers.available()).min(self.room());
        if count == 0
            || (self.is_crowded() && self.fetching.is_none())
            || count < (spans.len() / 2).min(self.budget.batch / 2)
        {
            return false;
        }
        let mut batch: Vec<Wanted> = self.wanted.drain(..count).collect();
        batch.sort_unstable_by_key(|wanted| wanted.page);
        batch.dedup_by_key(|wanted| wanted.page);
        let (mut absent, mut zeros, mut closed) = (Vec::new(), Vec::new(), Vec::new());
        for wanted in batch.into_iter().filter(|wanted| !self.lost.contains_key(&wanted.page)) {
            let area = self.areas.get(wanted.page).filter(|area| area.is_readable());
            let Some(area) = area.filter(|area| !self.is_suspended(area.tenant)) else { continue };
            match self.pages.entry(wanted.page) {
                Entry::Held(id) if !wanted.marker && self.would_trap(id, wanted.write) => {
                    closed.push((id, wanted.write))
                }
                Entry::Held(_) => {}
                Entry::Untouched if self.tenants[area.tenant].source.is_none() => {
                    zeros.extend(
                        (wanted.streamed && !wanted.marker).then_some((wanted.page, area.tenant)),
                    );
                }
                entry => absent.push((wanted, entry)),
            }
        }
        self.read(&absent, None);
        self.ports.io.submit();
        for run in zeros.chunk_by(|a, b| (a.0 + 1, a.1) == *b) {
            self.fill_zeros(run[0].0, run.len(), true);
        }
        self.reopen_ahead(&closed);
        true
    }

    /// Takes resident pages, in address order, as touched or written.
    fn reopen_ahead(&mut self, closed: &[(FrameId, bool)]) {
        let (mut parked, mut protected) = (Vec::<(FrameId, Slot)>::new(), Vec::new());
        for &(id, write) in closed {
            let state = self.pages[id].state;
            if matches!(state, State::Buffered(_) | State::Unwritten(_)) {
                self.pages.admit(id, State::Mapped);
            }
            self.pages.touch(id, write, state != State::Mapped);
            let frame = &mut self.pages[id];
            (frame.state, frame.protected, frame.marker, frame.sampled) =
                (State::Mapped, false, false, false);
            self.opened(id);
            match state.place() {
                Some(slot) => parked.push((id, slot)),
                None => push_joined(&mut protected, self.span(self.pages[id].page, 1)),
            }
        }
        if !parked.is_empty() {
            self.buffered.retain(|id| self.pages[*id].state != State::Mapped);
            self.unwritten.retain(|id| self.pages[*id].state != State::Mapped);
        }
        let key =
            |(id, slot): &(FrameId, Slot)| (self.pages[*id].page, slot.0, self.pages[*id].dirty);
        let follows = |(page, slot, dirty): (u64, u32, bool)| (page + 1, slot + 1, dirty);
        let runs: Vec<&[(FrameId, Slot)]> =
            parked.chunk_by(|a, b| follows(key(a)) == key(b)).collect();
        for run in runs {
            self.unpark(&run.iter().map(|(id, _)| *id).collect::<Vec<FrameId>>(), run[0].1);
        }
        protected.into_iter().for_each(|range| self.uffd.write_protect(range, false));
    }
}
