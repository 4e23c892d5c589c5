//! The stores of all of a run's processes, as the run's helper keeps them for those.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::keys::{Keys, PAGE, PAGES_PER_KEY, Pages, Read, Remove, Write, first_page};
use super::nodes::Nodes;
use super::refresher::REFRESHES_PER_EXPIRY;
use super::{scan, vetted};
use crate::error::Result;
use crate::store::remote::{READ, RELEASE, Request, WRITE};

pub struct Relay {
    nodes: Nodes,
    run: u64,
    /// For each store that has keys, a number above all of theirs.
    extents: Mutex<BTreeMap<u64, u64>>,
}

impl Relay {
    /// Checks that the server or cluster at `url` can keep pages. No connection is open until it is used.
    pub fn open(url: &str, run: u64) -> Result<Self> {
        Ok(Self { nodes: vetted(url, run)?, run, extents: Mutex::default() })
    }

    pub fn name(&self) -> &str {
        &self.nodes.settings.name
    }

    fn extents(&self) -> MutexGuard<'_, BTreeMap<u64, u64>> {
        self.extents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, store: u64, extent: u64) {
        self.extents()
            .entry(store)
            .and_modify(|known| *known = extent.max(*known))
            .or_insert(extent);
    }

    /// `bytes` are those of a write, or the room for those of a read.
    pub fn serve(&self, request: &Request, bytes: &mut [u8]) -> io::Result<()> {
        let &Request { operation, store, stamp, offset, len } = request;
        let keys = Keys { run: self.run, store };
        match operation {
            READ => {
                let mut pages = Pages::new(keys);
                pages.add(first_page(offset, bytes.len())?, bytes.chunks_mut(PAGE));
                self.nodes.run(&mut Read(pages))
            }
            WRITE => {
                let (mut pages, first) = (Pages::new(keys), first_page(offset, bytes.len())?);
                self.note(store, (first + len / PAGE as u64).div_ceil(PAGES_PER_KEY));
                pages.add(first, bytes.chunks(PAGE));
                self.nodes.run(&mut Write { pages, stamp, expiry: self.nodes.settings.expiry })
            }
            RELEASE => {
                let written = self.extents().get(&store).map_or(0, |extent| extent * PAGES_PER_KEY);
                let pages = offset.div_ceil(PAGE as u64)
                    ..written.min(offset.saturating_add(len) / PAGE as u64);
                if pages.is_empty() {
                    Ok(())
                } else {
                    self.nodes.run(&mut Remove { keys, pages, stamp })
                }
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Finds the keys that earlier helpers have written.
    pub fn recover(&self) -> io::Result<()> {
        let mut known = [self.nodes.seed()].into_iter().chain(self.nodes.seeds.clone());
        known.find(|node| self.nodes.discover(node).is_ok()).ok_or(io::ErrorKind::NotConnected)?;
        scan(&self.nodes, self.run, |names| {
            let found = names.iter().filter_map(|name| Keys::parse(self.run, name));
            found.for_each(|(keys, number)| self.note(keys.store, number + 1));
            Ok(())
        })
    }

    /// The numbers of the stores that have keys.
    pub fn stores(&self) -> Vec<u64> {
        self.extents().keys().copied().collect()
    }

    /// How often [`refresh`](Self::refresh) must be called.
    pub fn refresh_period(&self) -> Duration {
        self.nodes.settings.expiry / REFRESHES_PER_EXPIRY
    }

    /// Keeps every key from expiring.
    pub fn refresh(&self) {
        let extents = self.extents().clone();
        for (store, extent) in extents {
            Keys { run: self.run, store }.expire(
                &self.nodes,
                extent,
                Some(self.nodes.settings.expiry),
            );
        }
    }

    /// Removes a store that no process can read any more.
    pub fn remove(&self, store: u64) {
        let extent = self.extents().remove(&store).unwrap_or(0);
        Keys { run: self.run, store }.expire(&self.nodes, extent, None);
    }
}
