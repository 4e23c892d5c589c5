//! A process's side of being in a run: it joins, waits for grants, and follows the supervisor's successor.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use super::link::{Link, RunKey, StatusPage};
use crate::sys::guarded::Fd;
use crate::sys::host::Host;
use crate::sys::memory::MmapBox;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Membership {
    pub status_page: Arc<MmapBox<StatusPage>>,
    run_key: RunKey,
    host: Host,
    /// The status page's file, for the supervisor's successor. It is kept for one handover only.
    file: Option<Fd>,
    /// `None` if no supervisor can be reached.
    pub link: Option<Link>,
}

impl Membership {
    /// Clears the status page, has `publish` fill it in, and hands it to the supervisor.
    pub fn join(
        run_key: RunKey,
        status_page: Arc<MmapBox<StatusPage>>,
        forked: bool,
        host: Host,
        publish: impl FnOnce(&StatusPage),
    ) -> Self {
        let file = status_page.share_afresh().ok().map(|file| host.keep(file));
        status_page.forked.set(forked.into());
        status_page.gated.set(host.sees_every_call().into());
        status_page.threadless.set(host.starts_lazily().into());
        publish(&status_page);
        let link = file.as_ref().and_then(|file| Link::join(run_key, file, host));
        Self { status_page, run_key, host, file, link }
    }

    /// Takes the notifications that have come. If the supervisor is gone, it joins the standby, and returns the
    /// old link.
    pub fn listen(&mut self) -> Option<Link> {
        let old = self.link.take_if(|link| !link.listen())?;
        self.status_page.forked.set(0);
        self.link = self.file.take().and_then(|file| Link::join(self.run_key, &file, self.host));
        Some(old)
    }

    /// Waits until the supervisor has made `is_answered` true, or has gone.
    pub fn wait(&self, is_answered: impl Fn(&StatusPage) -> bool) {
        let (Some(link), start) = (&self.link, Instant::now()) else { return };
        while link.listen() && !is_answered(&self.status_page) && start.elapsed() < ANSWER_TIMEOUT {
            let _ = poll(&mut [PollFd::new(link.as_fd(), PollFlags::POLLIN)], 100u8);
        }
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.link.iter().map(|link| &link.0).chain(&self.file).map(AsRawFd::as_raw_fd)
    }
}
