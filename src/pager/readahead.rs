//! Finds streams of faults a constant stride apart, and brings their pages in ahead of them.
//!
//! A stream asks for a window of pages and keeps the first one unmapped, as a marker. A touch of the
//! marker proves the window before it useful and starts the next, larger one. A stream that is
//! not followed never grows, so a wrong guess costs one small window.

use std::collections::VecDeque;

use super::engine::{Engine, RUN_BYTES};
use super::pages::Entry;
use super::transfer::Wanted;

const STREAMS: usize = 16;
const HISTORY: usize = 16;
const FIRST_WINDOW: usize = 8;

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

    /// The stride of three evenly spaced faults that end at `page`.
    fn detect(&mut self, page: u64) -> Option<i64> {
        let strides = self.history.iter().rev().map(|before| page.wrapping_sub(*before) as i64);
        let found = strides
            .filter(|stride| *stride != 0)
            .find(|stride| self.history.contains(&page.wrapping_add_signed(-2 * stride)));
        self.history.push_back(page);
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
        found
    }
}

impl Engine {
    pub fn follow_streams(&mut self, page: u64, write: bool) {
        let most = self.budget.stream_window();
        let Some(region) = self.region_of(page).filter(|_| most > 0) else { return };
        let (counters, streams) = (&self.shared.counters, &mut self.streams);
        let reached = streams.live.iter().position(|stream| stream.marker == page);
        let mut stream = if let Some(stream) = reached.and_then(|index| streams.live.remove(index))
        {
            counters.readahead_used.add(stream.unproven);
            Stream { window: 2 * stream.window, ..stream }
        } else {
            // A fault inside what a stream has asked for has only caught up with the disk.
            let covered = |stream: &Stream| {
                let (from, to) =
                    (page.wrapping_sub(stream.last) as i64, stream.next.wrapping_sub(page) as i64);
                from % stream.stride == 0 && from / stream.stride >= 0 && to / stream.stride > 0
            };
            let asked = matches!(self.pages.entry(page), Entry::Held(_)) || !self.wanted.is_empty();
            if asked && streams.live.iter().any(covered) {
                return;
            }
            let Some(stride) = streams.detect(page) else { return };
            if streams.live.len() == STREAMS {
                counters
                    .readahead_wasted
                    .add(streams.live.pop_front().map_or(0, |old| old.unproven));
            }
            let next = page.wrapping_add_signed(stride);
            Stream {
                stride,
                last: page,
                wrote: false,
                marker: next,
                next,
                window: FIRST_WINDOW,
                unproven: 0,
            }
        };
        // Streams share the room that one alone may take.
        stream.window =
            stream.window.min(most).min((4 * most).saturating_sub(self.wanted.len()).max(1));
        let writing = write || stream.wrote;
        (stream.last, stream.wrote, stream.unproven) = (page, write, 0);
        let mut marker = None;
        for _ in 0..stream.window {
            let ahead = stream.next;
            if !region.contains(&ahead) {
                break;
            }
            stream.next = ahead.wrapping_add_signed(stream.stride);
            let stored = match self.pages.entry(ahead) {
                Entry::Stored(_) => true,
                // Zeros are filled ahead only for a scan of every page.
                Entry::Untouched if stream.stride.abs() == 1 => false,
                _ => continue,
            };
            let first = *marker.get_or_insert(ahead) == ahead;
            stream.unproven += u64::from(stored);
            // The marker stays clean, to see whether the stream still writes.
            self.wanted.push_back(Wanted { page: ahead, write: writing && !first, marker: first });
        }
        stream.marker = marker.unwrap_or(stream.next);
        self.streams.live.push_back(stream);
    }

    /// Starts on the wanted pages, if there is room for a good run. Returns whether it did.
    pub fn read_ahead(&mut self) -> bool {
        // Faults come first: leave them a frame and a buffer.
        let room = self.free_frames().min(self.buffer_slots.available()).saturating_sub(1);
        let count = self.wanted.len().min(room).min((RUN_BYTES / self.budget.page).max(1));
        if count == 0 || count < self.wanted.len().min(self.budget.batch / 2) {
            return false;
        }
        let mut batch: Vec<Wanted> = self.wanted.drain(..count).collect();
        batch.sort_unstable_by_key(|wanted| wanted.page);
        batch.dedup_by_key(|wanted| wanted.page);
        let (mut stored, mut zeros) = (Vec::new(), Vec::new());
        for wanted in batch.into_iter().filter(|wanted| !self.lost.contains_key(&wanted.page)) {
            match self.pages.entry(wanted.page) {
                Entry::Stored(copy) => stored.push((wanted, copy)),
                Entry::Untouched if !wanted.marker => zeros.push(wanted.page),
                _ => {}
            }
        }
        self.shared.counters.readahead_pages.add(stored.len() as u64);
        self.read(&stored);
        self.io.submit();
        for run in zeros.chunk_by(|a, b| a + 1 == *b) {
            self.fill_zeros(run[0], run.len(), true);
        }
        true
    }
}
