//! Reads the files that `--record` writes.

use std::collections::BTreeMap;
use std::io::{self, Read};

use anyhow::{Result, bail, ensure};
use rustc_hash::FxHashMap;

use super::format::Reference;
use crate::record::{CHUNK_HEADER, DISCARD, FRESH, LARGEST_CHUNK, VERSION, WRITE, checksum};

/// What happened to a page. Pages are numbered from 0 across all processes, and an address gets a
/// new number each time it is filled afresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Touch { process: u32, page: u64, write: bool, fresh: bool },
    Discard { process: u32, page: u64 },
}

impl Event {
    pub fn reference(self) -> Option<Reference> {
        match self {
            Self::Touch { page, write, .. } => Some(Reference { page, write }),
            Self::Discard { .. } => None,
        }
    }
}

/// What a recording says of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recording {
    pub page_bytes: usize,
    pub cap_bytes: usize,
    pub processes: usize,
    /// Whether it ends part-way through a chunk.
    pub cut_short: bool,
}

/// Gives the pages of each address space their numbers.
#[derive(Default)]
struct Spaces {
    by_id: FxHashMap<u64, (u32, BTreeMap<u64, u64>)>,
    pages: u64,
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if *byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn word(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

impl Spaces {
    /// Returns `None` if the events are malformed.
    fn play(&mut self, space: u64, mut events: &[u8], each: &mut impl FnMut(Event)) -> Option<()> {
        let next = self.by_id.len() as u32;
        let (process, numbers) = self.by_id.entry(space).or_insert((next, BTreeMap::new()));
        let (process, mut at) = (*process, 0u64);
        while let Some(&tag) = events.split_off_first() {
            let step = take_number(&mut events).filter(|_| tag <= DISCARD)?;
            at = at.wrapping_add((step >> 1) ^ (step & 1).wrapping_neg());
            let fresh = tag & FRESH != 0;
            let ended = if tag == DISCARD { take_number(&mut events)? } else { fresh.into() };
            while let Some((&gone, &page)) = numbers.range(at..at.saturating_add(ended)).next() {
                numbers.remove(&gone);
                each(Event::Discard { process, page });
            }
            if tag != DISCARD {
                let page = *numbers.entry(at).or_insert(self.pages);
                self.pages = self.pages.max(page + 1);
                each(Event::Touch { process, page, write: tag & WRITE != 0, fresh });
            }
        }
        Some(())
    }
}

/// The next `count` bytes, or as many as are left.
fn take(bytes: &mut impl Read, count: usize) -> io::Result<Vec<u8>> {
    let mut taken = Vec::with_capacity(count);
    bytes.take(count as u64).read_to_end(&mut taken)?;
    Ok(taken)
}

pub fn read(mut bytes: impl Read, mut each: impl FnMut(Event)) -> Result<Recording> {
    let header = take(&mut bytes, 32)?;
    let [_, version, page, cap] = header.chunks_exact(8).map(word).collect::<Vec<u64>>()[..] else {
        bail!("the recording ends inside its header; record it again");
    };
    ensure!(
        version == VERSION,
        "the recording has version {version}, and this pagecap reads {VERSION}; use a newer one"
    );
    ensure!(
        page.is_power_of_two() && page <= 1 << 30 && (page..=1 << 52).contains(&cap),
        "the recording's header is damaged; record it again"
    );
    let (mut spaces, mut offset) = (Spaces::default(), header.len());
    let cut_short = loop {
        let mut chunk = take(&mut bytes, CHUNK_HEADER)?;
        if chunk.len() < CHUNK_HEADER {
            break !chunk.is_empty();
        }
        let length = word(&chunk[4..8]) as usize;
        let mut sound = length <= LARGEST_CHUNK - CHUNK_HEADER;
        if sound {
            chunk.extend(take(&mut bytes, length)?);
            if chunk.len() < CHUNK_HEADER + length {
                break true;
            }
            sound = chunk[..4] == checksum(&chunk[4..])
                && spaces.play(word(&chunk[8..16]), &chunk[CHUNK_HEADER..], &mut each).is_some();
        }
        ensure!(
            sound,
            "the recording is damaged at byte {offset}; `head -c {offset}` keeps the sound part"
        );
        offset += chunk.len();
    };
    let processes = spaces.by_id.len();
    Ok(Recording { page_bytes: page as usize, cap_bytes: cap as usize, processes, cut_short })
}
