//! Tells a process which of its forked children may still read what it had stored.
//!
//! A *lease* is an eventfd that is always readable. The parent puts it in an epoll, and only the child and its
//! descendants keep it open. The kernel takes it out of the epoll when the last of them has closed it, exited
//! or exec'ed. So a parent needs one descriptor for any number of children, but must ask.

use std::os::fd::{AsRawFd, RawFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::sys::guarded::Fd;
use crate::sys::host::Host;

/// Of the leases that are for no store, only those of the nearest ancestors are passed on.
const MOST_WITHOUT_STORE: usize = 2;

/// What a child holds.
pub struct Lease {
    fd: Fd,
    /// The first slot of the store that it is for. Without one, it says only that pages may be shared.
    store: Option<usize>,
}

impl AsRawFd for Lease {
    fn as_raw_fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }
}

#[derive(Default)]
pub struct Leases {
    /// A forked child makes its own only when it forks in turn.
    epoll: Option<Fd>,
    /// The tokens of the leases that were given and have not ended, in order.
    given: Vec<u64>,
    next_token: u64,
    /// Whether a child got no lease, so that its end will never be known.
    has_untracked: bool,
    /// The ancestors' leases, oldest first.
    held: Vec<Lease>,
}

fn new_epoll(host: Host) -> nix::Result<Fd> {
    Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map(|epoll| host.keep(epoll.0))
}

impl Leases {
    pub fn new(host: Host) -> Self {
        Self { epoll: new_epoll(host).ok(), ..Self::default() }
    }

    fn open(&mut self, token: u64, host: Host) -> nix::Result<Fd> {
        let epoll = match &self.epoll {
            Some(epoll) => epoll,
            None => self.epoll.insert(new_epoll(host)?),
        };
        let fd = host.keep(EventFd::from_value_and_flags(1, EfdFlags::EFD_CLOEXEC)?);
        epoll.lend(Epoll, |epoll| epoll.add(&fd, EpollEvent::new(EpollFlags::EPOLLIN, token)))?;
        Ok(fd)
    }

    /// Returns a child's token, and its lease. If there can be none, the token never ends.
    pub fn give(&mut self, store: Option<usize>, host: Host) -> (u64, Option<Lease>) {
        let token = self.next_token;
        self.next_token += 1;
        let lease = host.with_spare_descriptors(|| self.open(token, host)).ok();
        self.given.extend(lease.as_ref().map(|_| token));
        self.has_untracked |= lease.is_none();
        (token, lease.map(|fd| Lease { fd, store }))
    }

    /// The tokens of the leases that have ended since it was last asked.
    pub fn take_ended(&mut self) -> Vec<u64> {
        let Some(epoll) = self.epoll.as_ref().filter(|_| !self.given.is_empty()) else {
            return Vec::new();
        };
        let mut events = vec![EpollEvent::empty(); self.given.len()];
        let Ok(count) = epoll.lend(Epoll, |epoll| epoll.wait(&mut events, 0u8)) else {
            return Vec::new();
        };
        let mut live: Vec<u64> = events[..count].iter().map(EpollEvent::data).collect();
        live.sort_unstable();
        self.given.extract_if(.., |token| live.binary_search(token).is_err()).collect()
    }

    pub fn has_children(&self) -> bool {
        self.has_untracked || !self.given.is_empty()
    }

    /// Ends the leases that this process holds, but for the stores that start at the `needed` slots.
    pub fn keep_only(&mut self, needed: &[usize]) {
        self.held.retain(|lease| lease.store.is_none_or(|start| needed.contains(&start)));
        let without_store = self.held.iter().filter(|lease| lease.store.is_none()).count();
        let excess = without_store.saturating_sub(MOST_WITHOUT_STORE);
        self.held.extract_if(.., |lease| lease.store.is_none()).take(excess).for_each(drop);
    }

    /// For a forked child, whose copy of this one must never be dropped. It takes over the leases that this
    /// holds, if they were `passed` on.
    pub fn for_child(&mut self, lease: Option<Lease>) -> Self {
        Self { held: self.held.drain(..).chain(lease).collect(), ..Self::default() }
    }

    /// The one that it must close.
    pub fn own_fd(&self) -> Option<RawFd> {
        self.epoll.as_ref().map(AsRawFd::as_raw_fd)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_ends_when_its_last_copy_is_closed() {
        let mut leases = Leases::default();
        let mut given: Vec<_> = (0..100).map(|_| leases.give(Some(0), Host::Library)).collect();
        assert!(leases.take_ended().is_empty());
        let (token, lease) = given.swap_remove(40);
        let mut child = Leases::default().for_child(lease);
        child.keep_only(&[0]);
        assert!(leases.take_ended().is_empty());
        child.keep_only(&[512]);
        assert_eq!(leases.take_ended(), [token]);
        drop(given);
        assert_eq!((leases.take_ended().len(), leases.has_children()), (99, false));
    }
}
