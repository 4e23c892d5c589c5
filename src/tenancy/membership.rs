//! A process's side of being in a run: it joins, waits for grants, and follows the supervisor's successor.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use super::link::{Invitation, Ledger, Link};
use crate::sys::guarded::Fd;
use crate::sys::marks;
use crate::sys::memory::MmapBox;

/// How long to wait for the supervisor's answer.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Membership {
    pub ledger: Arc<MmapBox<Ledger>>,
    invitation: Invitation,
    /// The ledger's file, for the supervisor's successor. It is kept for one handover only.
    file: Option<Fd>,
    /// `None` if no supervisor can be reached.
    pub link: Option<Link>,
}

impl Membership {
    /// Clears the ledger, has `publish` fill it in, and hands it to the supervisor.
    pub fn join(
        invitation: Invitation,
        ledger: Arc<MmapBox<Ledger>>,
        forked: bool,
        publish: impl FnOnce(&Ledger),
    ) -> Self {
        let file = ledger.share_afresh().ok().map(Fd::new);
        ledger.forked.set(forked.into());
        ledger.gated.set(marks::is_behind_gate().into());
        ledger.threadless.set(marks::is_behind_gate().into());
        publish(&ledger);
        let link = file.as_ref().and_then(|file| Link::join(invitation, file));
        Self { ledger, invitation, file, link }
    }

    /// Takes the nudges that have come. If the supervisor is gone, it joins the standby, and returns the
    /// old link.
    pub fn listen(&mut self) -> Option<Link> {
        let old = self.link.take_if(|link| !link.listen())?;
        self.ledger.forked.set(0);
        self.link = self.file.take().and_then(|file| Link::join(self.invitation, &file));
        Some(old)
    }

    /// Waits until the supervisor has made `is_answered` true, or has gone.
    pub fn wait(&self, is_answered: impl Fn(&Ledger) -> bool) {
        let (Some(link), start) = (&self.link, Instant::now()) else { return };
        while link.listen() && !is_answered(&self.ledger) && start.elapsed() < PATIENCE {
            let _ = poll(&mut [PollFd::new(link.as_fd(), PollFlags::POLLIN)], 100u8);
        }
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.link.iter().map(|link| &link.0).chain(&self.file).map(AsRawFd::as_raw_fd)
    }
}
