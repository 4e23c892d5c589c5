//! A store in memory that has only so much space, and holds the pager to the contract of `Store`.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use pagecap::store::Store;

const PAGE: usize = 4096;

#[derive(Default)]
struct State {
    pages: HashMap<u64, Vec<u8>>,
    in_flight: Vec<Range<u64>>,
    breaches: Vec<String>,
}

#[derive(Clone)]
pub struct Strict {
    space: usize,
    state: Arc<Mutex<State>>,
}

impl Strict {
    pub fn new(space: usize) -> Self {
        Self { space, state: Arc::default() }
    }

    pub fn breaches(&self) -> Vec<String> {
        self.state.lock().unwrap().breaches.clone()
    }

    fn call(
        &self,
        offset: u64,
        len: usize,
        work: impl FnOnce(&mut State) -> io::Result<()>,
    ) -> io::Result<()> {
        let (bytes, mut state) = (offset..offset + len as u64, self.state.lock().unwrap());
        let overlaps =
            state.in_flight.iter().any(|other| other.start < bytes.end && bytes.start < other.end);
        if overlaps || !(offset as usize | len).is_multiple_of(PAGE) {
            state.breaches.push(format!("{bytes:?} is in another call, or is not whole pages"));
        }
        state.in_flight.push(bytes.clone());
        drop(state);
        std::thread::yield_now();
        let mut state = self.state.lock().unwrap();
        state.in_flight.retain(|other| *other != bytes);
        work(&mut state)
    }
}

impl Store for Strict {
    fn name(&self) -> String {
        "the strict store".into()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        batch.iter_mut().try_for_each(|(offset, bytes)| {
            self.call(*offset, bytes.len(), |state| {
                for (at, page) in (*offset..).step_by(PAGE).zip(bytes.chunks_mut(PAGE)) {
                    match state.pages.get(&at) {
                        Some(stored) => page.copy_from_slice(stored),
                        None => state.breaches.push(format!("{at} was read, and never written")),
                    }
                }
                Ok(())
            })
        })
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        batch.iter().try_for_each(|(offset, bytes)| {
            self.call(*offset, bytes.len(), |state| {
                let pages = (*offset..).step_by(PAGE).zip(bytes.chunks(PAGE));
                let new = pages.clone().filter(|(at, _)| !state.pages.contains_key(at)).count();
                if (state.pages.len() + new) * PAGE > self.space {
                    return Err(io::Error::from_raw_os_error(libc::ENOSPC));
                }
                state.pages.extend(pages.map(|(at, page)| (at, page.to_vec())));
                Ok(())
            })
        })
    }

    fn release(&self, bytes: Range<u64>) {
        self.state.lock().unwrap().pages.retain(|at, _| !bytes.contains(at));
    }
}
