//! Finds streams of faults a constant stride apart, and asks for their pages ahead of them.
//!
//! A stream asks for a window of pages and leaves the first one closed, as a marker. A touch of the
//! marker proves the window before it useful and starts the next, larger one. A stream that is
//! not followed never grows, so a wrong guess costs one small window.

use crate::collections::{List, Queue};
use crate::paging::load::Wanted;
use crate::policy::bits::Arrival;
use crate::vm::page::{Page, PageRange};

const STREAMS: usize = 16;
const HISTORY: usize = 16;
const FIRST_WINDOW: usize = 8;
/// A window that only a stream that was followed reaches.
const PROVEN: usize = 32;
/// A fault that is no further than this past a marker counts as a touch of it.
const MOST_SKIPPED: i64 = 2;

fn distance(to: Page, from: Page) -> i64 {
    to.0.wrapping_sub(from.0) as i64
}

fn step(page: Page, stride: i64) -> Page {
    Page(page.0.wrapping_add_signed(stride))
}

struct Stream {
    stride: i64,
    /// The page whose fault last moved the stream on, and whether it was then written.
    last: Page,
    wrote: bool,
    marker: Page,
    /// The first page not yet asked for.
    next: Page,
    window: usize,
    /// Pages to be read that were asked for in the last window.
    unproven: u64,
}

impl Stream {
    /// The marker may have been opened in some other way, and then the fault comes later. A scan of
    /// every page may have skipped up to `slack`.
    fn is_reached_by(&self, page: Page, slack: i64) -> bool {
        let (from, to) = (distance(page, self.marker), distance(self.next, page));
        let slack = if self.stride.abs() == 1 { slack } else { 0 };
        from % self.stride == 0 && from / self.stride >= 0 && to / self.stride >= -slack
    }

    fn has_asked_for(&self, page: Page) -> bool {
        let (from, to) = (distance(page, self.last), distance(self.next, page));
        from % self.stride == 0 && from / self.stride >= 0 && to / self.stride > 0
    }
}

/// A fault, as streams see it.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub page: Page,
    pub write: bool,
    /// Whether the page had a frame.
    pub resident: bool,
    /// The size of the block that the fault brought in, if it did.
    pub clustered: Option<usize>,
    /// No stream leaves the page's area.
    pub area: PageRange,
    /// The pages that a scan may skip.
    pub slack: usize,
    pub largest_window: usize,
}

/// What opening a page ahead of its touch would take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    /// It is open already.
    Nothing,
    NoRead,
    Read,
}

/// What a fault has shown of earlier guesses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub used: u64,
    pub wasted: u64,
}

#[derive(Default)]
pub struct Streams {
    /// Least recently moved first.
    live: List<Stream>,
    history: Queue<Page>,
}

impl Streams {
    pub fn on_write(&mut self, page: Page) {
        self.live
            .iter_mut()
            .filter(|stream| stream.last == page)
            .for_each(|stream| stream.wrote = true);
    }

    pub fn has_asked_for(&self, page: Page) -> bool {
        self.live.iter().any(|stream| stream.has_asked_for(page))
    }

    /// A walk down the columns of a matrix starts again and again. Takes out the latest stream, if it
    /// was such a one, and the last two faults have its stride.
    fn resume(&mut self, page: Page) -> Option<Stream> {
        let stride = distance(page, *self.history.iter().next_back()?);
        self.live
            .last()
            .filter(|old| old.stride == stride && stride.abs() > 1 && old.window >= PROVEN)?;
        self.live.pop()
    }

    /// The stride of evenly spaced faults that end at `page`: three neighbours, or four otherwise.
    /// If faults are reading whole blocks of `block` pages, three blocks in a row are a scan.
    fn detect(&mut self, page: Page, block: Option<u64>) -> Option<i64> {
        if self.history.iter().next_back() == Some(&page) {
            return None;
        }
        let strides = self.history.iter().rev().map(|before| distance(page, *before));
        let had = |back: i64| self.history.iter().any(|before| *before == step(page, -back));
        let even = strides
            .filter(|stride| (1..block.unwrap_or(u64::MAX >> 8)).contains(&stride.unsigned_abs()))
            .find(|stride| had(2 * stride) && (stride.abs() == 1 || had(3 * stride)));
        let had_block = |size: u64, back: i64| {
            self.history
                .iter()
                .any(|before| before.0 / size == (page.0 / size).wrapping_add_signed(-back))
        };
        let scan = |size: u64| {
            [1, -1].into_iter().find(|way| had_block(size, *way) && had_block(size, 2 * way))
        };
        let found = even.or_else(|| block.and_then(scan));
        self.history.push(page);
        self.history.keep_newest(HISTORY);
        found
    }

    /// Takes out the stream that a fault moves on or starts, with its next window's size.
    fn find(&mut self, fault: Sighting, queued: bool, verdict: &mut Verdict) -> Option<Stream> {
        let page = fault.page;
        if let Some(index) =
            self.live.iter().position(|stream| stream.is_reached_by(page, fault.slack as i64))
        {
            let stream = self.live.remove(index);
            let ran_out = distance(stream.next, page) / stream.stride <= 0;
            // A program that touches few of the pages may catch up with the disk all the same.
            let skipped = distance(page, stream.marker) / stream.stride > MOST_SKIPPED;
            let missed = (ran_out || skipped) && stream.marker != stream.next;
            // A supposed scan that skips most of the pages is given up.
            let sparse = missed && stream.window <= 2 * FIRST_WINDOW;
            verdict.used = stream.unproven;
            let next = if ran_out { step(page, stream.stride) } else { stream.next };
            let window = if missed { stream.window / 2 } else { 2 * stream.window };
            return (!sparse).then_some(Stream { window, next, ..stream });
        }
        // A fault inside what a stream has asked for has only caught up with the disk.
        if (fault.resident || queued) && self.has_asked_for(page) {
            return None;
        }
        let block = fault.clustered;
        let (resumed, detected) =
            (self.resume(page), self.detect(page, block.map(|block| block as u64)));
        let found = resumed.as_ref().map(|old| (old.stride, old.window / 2));
        let (stride, window) =
            found.or(detected.map(|stride| (stride, FIRST_WINDOW + 2 * block.unwrap_or(0))))?;
        let old = resumed.or_else(|| (self.live.len() == STREAMS).then(|| self.live.remove(0)));
        verdict.wasted = old.map_or(0, |old| old.unproven);
        let next = step(page, stride);
        Some(Stream { stride, last: page, wrote: false, marker: next, next, window, unproven: 0 })
    }

    /// Adds the next window to `queue`, if the fault is part of a stream. `cost` is told whether the
    /// stream writes.
    pub fn on_fault(
        &mut self,
        fault: Sighting,
        queue: &mut Queue<Wanted>,
        cost: impl Fn(Page, bool) -> Cost,
    ) -> Verdict {
        let mut verdict = Verdict::default();
        let Some(mut stream) = self.find(fault, !queue.is_empty(), &mut verdict) else {
            return verdict;
        };
        // Streams share the room that one alone may take.
        let room = (4 * fault.largest_window).saturating_sub(queue.len()).max(1);
        stream.window = stream.window.min(fault.largest_window).min(room);
        let writing = fault.write || stream.wrote;
        (stream.last, stream.wrote, stream.unproven) = (fault.page, fault.write, 0);
        let mut marker = None;
        for _ in 0..stream.window {
            let page = stream.next;
            if !fault.area.contains(page) {
                break;
            }
            stream.next = step(page, stream.stride);
            let cost = cost(page, writing);
            if cost != Cost::Nothing {
                let first = *marker.get_or_insert(page) == page;
                stream.unproven += u64::from(cost == Cost::Read);
                // The marker stays clean, to see whether the stream still writes.
                queue.push(Wanted {
                    page,
                    write: writing && !first,
                    marker: first,
                    arrival: Arrival::Streamed,
                });
            }
        }
        stream.marker = marker.unwrap_or(stream.next);
        self.live.push(stream);
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What the last of some faults asks for.
    fn ask(streams: &mut Streams, pages: &[u64], write: bool) -> (Vec<Wanted>, Verdict) {
        let (mut queue, mut verdict) = (Queue::default(), Verdict::default());
        for &page in pages {
            let area = PageRange::new(Page(0), 1000);
            let fault = Sighting {
                page: Page(page),
                write,
                resident: false,
                clustered: None,
                area,
                slack: 16,
                largest_window: 32,
            };
            queue = Queue::default();
            verdict = streams.on_fault(fault, &mut queue, |_, _| Cost::Read);
        }
        (queue.iter().copied().collect(), verdict)
    }

    fn pages(wanted: &[Wanted]) -> Vec<u64> {
        wanted.iter().map(|wanted| wanted.page.0).collect()
    }

    #[test]
    fn three_neighbouring_faults_start_a_stream_and_any_other_stride_takes_four() {
        let asked = |faults: &[u64]| pages(&ask(&mut Streams::default(), faults, false).0);
        assert_eq!(asked(&[10, 11, 12]), (13..21).collect::<Vec<u64>>());
        assert!(
            asked(&[10, 11]).is_empty()
                && asked(&[30, 27, 24]).is_empty()
                && asked(&[5, 90, 41, 300]).is_empty()
        );
        assert_eq!(asked(&[18, 700, 15, 12, 333, 9]), [6, 3, 0]);
    }

    #[test]
    fn touching_the_marker_doubles_the_window_up_to_the_limit() {
        let mut streams = Streams::default();
        let (mut wanted, _) = ask(&mut streams, &[10, 11, 12], false);
        for len in [16, 32, 32] {
            let (before, next) = (wanted.len() as u64, wanted[wanted.len() - 1].page + 1);
            assert!(wanted[0].marker && !wanted[1].marker);
            let verdict;
            (wanted, verdict) = ask(&mut streams, &[wanted[0].page.0], false);
            assert_eq!((wanted.len(), wanted[0].page, verdict.used), (len, next, before));
        }
    }

    #[test]
    fn a_stream_whose_marker_is_passed_over_ends_though_the_fault_is_in_its_window() {
        for (page, sparse) in [(14, false), (19, true)] {
            let (wanted, _) = ask(&mut Streams::default(), &[10, 11, 12, page], false);
            assert_eq!(wanted.is_empty(), sparse);
        }
    }

    #[test]
    fn a_stream_that_writes_gets_its_pages_writable_but_for_the_marker() {
        let (wanted, _) = ask(&mut Streams::default(), &[10, 11, 12], true);
        assert!(wanted.iter().all(|wanted| wanted.write != wanted.marker));
    }
}
