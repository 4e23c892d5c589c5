//! Turns host names into addresses, for threads that must not do it themselves.
//!
//! `getaddrinfo` reads the environment and takes the loader's lock. If the heap is paged, it may so
//! wait for the very page that its caller was to read. A thread that carries no pages calls it instead,
//! and the others go on with the last addresses that it found.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use crate::sys::{self, marks};

#[derive(Default)]
struct State {
    known: BTreeMap<String, Vec<IpAddr>>,
    /// Names to look up again.
    stale: Vec<String>,
    /// Whether the thread is running. Until then, callers look names up themselves.
    delegated: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn look_up(&self, host: &str) -> io::Result<Vec<IpAddr>> {
        let found: Vec<IpAddr> = (host, 0).to_socket_addrs()?.map(|found| found.ip()).collect();
        self.state().known.insert(host.into(), found.clone());
        Ok(found)
    }

    fn next_stale(&self) -> Option<String> {
        let idle = |state: &mut State| state.delegated && state.stale.is_empty();
        let state = self.changed.wait_while(self.state(), idle);
        state.unwrap_or_else(PoisonError::into_inner).stale.pop()
    }
}

#[derive(Default)]
pub struct Resolver(Arc<Shared>);

impl Resolver {
    /// One that starts from what this has found. In a thread that serves a heap, call it only while
    /// the pager starts. It takes no lock that another thread held at a fork.
    pub fn successor(&self) -> Self {
        let known = self.0.state.try_lock().map(|state| state.known.clone()).ok();
        let uses_names = known.as_ref().is_none_or(|known| !known.is_empty());
        let next = Self::default();
        let (theirs, delegated) = (next.0.clone(), uses_names && marks::serves_heap());
        *next.0.state() = State { known: known.unwrap_or_default(), stale: Vec::new(), delegated };
        let work = move || {
            std::iter::from_fn(|| theirs.next_stale()).for_each(|host| _ = theirs.look_up(&host));
        };
        if delegated && sys::thread::spawn("pagecap-names", work).is_err() {
            next.0.state().delegated = false;
        }
        next
    }

    pub fn addresses(&self, host: &str) -> io::Result<Vec<IpAddr>> {
        if let Ok(address) = host.parse() {
            return Ok(vec![address]);
        }
        if !self.0.state().delegated {
            return self.0.look_up(host);
        }
        let known = self.0.state().known.get(host).cloned();
        known.ok_or_else(|| {
            self.refresh(host);
            io::Error::new(io::ErrorKind::NotConnected, "its name is still being looked up")
        })
    }

    /// Has a name looked up again, as its addresses did not answer.
    pub fn refresh(&self, host: &str) {
        let mut state = self.0.state();
        let is_name = host.parse::<IpAddr>().is_err();
        if is_name && state.delegated && !state.stale.iter().any(|other| other == host) {
            state.stale.push(host.into());
            self.0.changed.notify_one();
        }
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        *self.0.state() = State::default();
        self.0.changed.notify_one();
    }
}
