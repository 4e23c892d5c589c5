//! A process's side of being in a run: it joins, and follows the supervisor's successor.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use super::account::Account;
use super::link::{Link, RunKey, StatusPage};
use crate::sys::guarded::Fd;
use crate::sys::host::Host;
use crate::sys::memory::MmapBox;

pub struct Membership {
    pub status_page: Arc<MmapBox<StatusPage>>,
    run_key: RunKey,
    host: Host,
    /// The status page's file, for the supervisor's successor. It is kept for one handover only.
    file: Option<Fd>,
    /// `None` if no supervisor can be reached.
    pub link: Option<Link>,
    /// `None` if the ledger cannot be reached, or once a pager has taken it.
    pub account: Option<Account>,
}

impl Membership {
    /// Clears the status page, has `publish` fill it in, and hands it to the supervisor. A forked child brings
    /// the account that its parent has opened for it.
    pub fn join(
        run_key: RunKey,
        status_page: Arc<MmapBox<StatusPage>>,
        (forked, account): (bool, Option<Account>),
        host: Host,
        publish: impl FnOnce(),
    ) -> Self {
        let account = account.or_else(|| Account::open(run_key, host));
        let file = status_page.share_afresh().ok().map(|file| host.keep(file));
        status_page.forked.set(forked.into());
        status_page.threadless.set(host.is_gate().into());
        status_page.account.set(account.as_ref().map_or(0, |it| it.charge.id.0 as u64 + 1));
        publish();
        let link = file.as_ref().and_then(|file| Link::join(run_key, file, host));
        Self { status_page, run_key, host, file, link, account }
    }

    /// Takes the notifications that have come. If the supervisor is gone, it joins the standby, and returns the
    /// old link.
    pub fn listen(&mut self) -> Option<Link> {
        let old = self.link.take_if(|link| !link.listen())?;
        self.status_page.forked.set(0);
        self.link = self.file.take().and_then(|file| Link::join(self.run_key, &file, self.host));
        Some(old)
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.link.iter().map(|link| &link.0).chain(&self.file).map(AsRawFd::as_raw_fd)
    }
}
