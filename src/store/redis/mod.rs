//! Pages on a Redis or Valkey server, or a cluster.

mod keys;
mod nodes;
mod refresher;
pub mod relay;
mod resolver;
#[cfg(test)]
mod tests;
mod url;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use redis::{InfoDict, cmd};

use self::keys::{Expire, Keys, PAGE, PAGES_PER_KEY, Pages, Read, Remove, Write, first_page};
use self::nodes::Nodes;
use self::refresher::{Lease, Refresher};
use self::url::Settings;
use super::Store;
use crate::error::{Error, Result};
use crate::sys::marks;

/// One process's pages, under keys of their own.
pub struct Redis {
    lease: Arc<Lease>,
    /// Started once there are keys to keep.
    refresher: Mutex<Option<Refresher>>,
    /// The next stamp, which orders writes and removals on the server.
    clock: AtomicU64,
    /// The keys are an ancestor's, and only to be read.
    inherited: bool,
}

impl Redis {
    /// Checks that the server or cluster at `url` can keep pages. All the stores of one run share
    /// the random number `run`. No connection stays open until the store is used.
    pub fn open(url: &str, run: u64) -> Result<Self> {
        let lease = Lease::new(vetted(url, run)?, fresh_keys(run));
        Self::writable(lease).map_err(Error::os("start the store's thread"))
    }

    /// Removes every key of a run, from every node that answers.
    #[cfg_attr(not(feature = "cli"), allow(dead_code, reason = "only `pagecap run` purges"))]
    pub fn purge(url: &str, run: u64) -> io::Result<()> {
        let nodes = Nodes::new(Settings::parse(url)?);
        nodes.discover(&nodes.seed())?;
        scan(&nodes, run, |names| nodes.run(&mut Expire(names, None)))
    }

    fn new(lease: Lease, inherited: bool) -> Self {
        Self { lease: Arc::new(lease), refresher: Mutex::new(None), clock: 1.into(), inherited }
    }

    fn writable(lease: Lease) -> io::Result<Self> {
        let store = Self::new(lease, false);
        // Later, starting a thread could wait for a lock whose holder waits for a page.
        if marks::serves_heap() {
            store.keep_alive()?;
        }
        Ok(store)
    }

    fn refresher(&self) -> MutexGuard<'_, Option<Refresher>> {
        self.refresher.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keep_alive(&self) -> io::Result<()> {
        let mut refresher = self.refresher();
        if refresher.is_none() {
            *refresher = Some(Refresher::start(self.lease.clone())?);
        }
        Ok(())
    }

    fn stamp(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed)
    }

    fn unconnected(&self) -> Nodes {
        self.lease.nodes.unconnected(self.lease.nodes.seeds.clone())
    }
}

/// Shows `visit` the names of a run's keys, some at a time, on every primary that is known and answers.
fn scan(
    nodes: &Nodes,
    run: u64,
    mut visit: impl FnMut(Vec<String>) -> io::Result<()>,
) -> io::Result<()> {
    let pattern = Keys::prefix(run) + "*";
    let scan_node = |node: &String| {
        let mut cursor = 0;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(1000);
            let (next, names): (u64, _) = nodes.query(node, &scan)?;
            visit(names)?;
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    };
    let outcomes: Vec<io::Result<()>> = nodes.members(1).iter().map(scan_node).collect();
    outcomes.into_iter().collect()
}

/// The server or cluster at a URL, if it can keep pages. No connection is left open.
fn vetted(url: &str, run: u64) -> Result<Nodes> {
    let nodes = Nodes::new(Settings::parse(url)?);
    vet(&nodes, fresh_keys(run)).map_err(|cause| {
        Error::Store(format!("cannot use the store {}: {cause}", nodes.settings.name))
    })?;
    Ok(nodes.unconnected(nodes.members(1)))
}

fn fresh_keys(run: u64) -> Keys {
    // A forked child has its parent's random state, so the process and the time go in too.
    Keys { run, store: RandomState::new().hash_one((std::process::id(), SystemTime::now())) }
}

/// Refuses servers that may drop pages, or will not take one under the spare `keys`.
fn vet(nodes: &Nodes, keys: Keys) -> io::Result<()> {
    nodes.discover(&nodes.seed())?;
    let primaries = nodes.members(1);
    for node in nodes.members(usize::MAX) {
        let primary = primaries.contains(&node);
        let about: InfoDict = match nodes.query(&node, &cmd("INFO")) {
            Err(_) if !primary => continue,
            about => about?,
        };
        let field = |name| about.get::<String>(name).unwrap_or_else(|| "unknown".into());
        let policy = field("maxmemory_policy");
        if policy != "noeviction" && !nodes.settings.allow_eviction {
            return Err(io::Error::other(format!(
                "the server at {node} may evict pages, as its maxmemory-policy is {policy}; set \
                 that to noeviction, or add ?allow-eviction to the URL to take the risk"
            )));
        }
        if primary && field("role") == "slave" {
            let advice = format!("the server at {node} is a replica; name its primary");
            return Err(io::Error::other(advice));
        }
    }
    let mut pages = Pages::new(keys);
    pages.add(0, [&[0; PAGE][..]].into_iter());
    nodes.run(&mut Write { pages, stamp: 1, expiry: nodes.settings.expiry })?;
    nodes.run(&mut Expire(vec![keys.name(0)], None))
}

impl Store for Redis {
    fn name(&self) -> String {
        self.lease.nodes.settings.name.clone()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let mut pages = Pages::new(self.lease.keys);
        for (offset, bytes) in batch {
            pages.add(first_page(*offset, bytes.len())?, bytes.chunks_mut(PAGE));
        }
        self.lease.nodes.run(&mut Read(pages))
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        if self.inherited {
            return Err(io::Error::other("a forked child cannot write to its parent's store"));
        }
        self.keep_alive()?;
        let mut pages = Pages::new(self.lease.keys);
        for (offset, bytes) in batch {
            let first = first_page(*offset, bytes.len())?;
            let end = first + (bytes.len() / PAGE) as u64;
            self.lease.extent.fetch_max(end.div_ceil(PAGES_PER_KEY), Relaxed);
            pages.add(first, bytes.chunks(PAGE));
        }
        let nodes = &self.lease.nodes;
        nodes.run(&mut Write { pages, stamp: self.stamp(), expiry: nodes.settings.expiry })
    }

    fn release(&self, bytes: Range<u64>) {
        let written = self.lease.extent.load(Relaxed) * PAGES_PER_KEY;
        let pages = bytes.start.div_ceil(PAGE as u64)..written.min(bytes.end / PAGE as u64);
        if !self.inherited
            && !pages.is_empty()
            && let Some(refresher) = &*self.refresher()
        {
            refresher.remove(Remove { keys: self.lease.keys, pages, stamp: self.stamp() });
        }
    }

    fn inherit(&self) -> io::Result<Box<dyn Store>> {
        let inherited = Self::new(self.lease.through(self.unconnected()), true);
        if inherited.lease.extent.load(Relaxed) > 0 {
            // The parent may exit long before the child reads anything.
            inherited.keep_alive()?;
        }
        Ok(Box::new(inherited))
    }

    fn sibling(&self) -> io::Result<Box<dyn Store>> {
        let lease = Lease::new(self.unconnected(), fresh_keys(self.lease.keys.run));
        Ok(Box::new(Self::writable(lease)?))
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        if let Some(refresher) = self.refresher().take() {
            refresher.stop();
        }
        if !self.inherited {
            self.lease.expire(None);
        }
    }
}
