//! A pager's dealings with other processes: `pagecap top`, a supervisor, and peers.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};

use super::shared::{Shared, State};
use super::steering::{Steering, publish_tenants};
use crate::error::{Error, Result};
use crate::paging::tenants::TenantId;
use crate::sys::guarded::Fd;
use crate::sys::host::Host;
use crate::sys::info::page_size;
use crate::tenancy::control::{Control, Request, Row};
use crate::tenancy::link::{self, Link, RunKey, StatusPage};
use crate::tenancy::membership::Membership;

const CONTROL: u64 = 0;
const LINK: u64 = 1;
const PEER: u64 = 2;

pub struct Outside {
    /// An epoll.
    events: Fd,
    run_key: Option<RunKey>,
    host: Host,
    forked: bool,
    membership: Option<Membership>,
    /// The last share that did not come with a suspension.
    running_cap: Option<usize>,
    control: Option<Control>,
}

fn suspend_all(suspended: bool, state: &mut State) {
    let (ids, now): (Vec<TenantId>, _) =
        (state.paging.memory().tenants.ids().collect(), state.now());
    ids.into_iter().for_each(|id| state.paging.set_suspended(id, suspended, now));
}

impl Outside {
    pub fn new(
        run_key: Option<RunKey>,
        membership: Option<Membership>,
        host: Host,
    ) -> Result<Self> {
        let events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(Error::os("use epoll"))?;
        let (forked, running_cap, control) = Default::default();
        let events = host.keep(events.0);
        Ok(Self { events, run_key, host, forked, membership, running_cap, control })
    }

    /// For a forked child, whose copy of this one must never be dropped.
    pub fn for_child(&self) -> Result<Self> {
        Ok(Self { forked: true, ..Self::new(self.run_key, None, self.host)? })
    }

    /// The descriptors that a forked child must close.
    pub fn own_fds(&self) -> impl Iterator<Item = RawFd> {
        let others = self.control.iter().flat_map(Control::fds);
        [self.events.as_raw_fd()]
            .into_iter()
            .chain(others)
            .chain(self.membership.iter().flat_map(Membership::fds))
    }

    pub fn run_key(&self) -> Option<RunKey> {
        self.run_key
    }

    fn link(&self) -> Option<&Link> {
        self.membership.as_ref()?.link.as_ref()
    }

    pub fn is_forked(&self) -> bool {
        self.forked
    }

    /// Says that this process goes on without a pager. `reason` reads on from "it".
    pub fn report_uncapped(&self, reason: &str) {
        link::report_uncapped(self.run_key, reason);
    }

    fn watch(&self, fd: impl AsFd, token: u64) -> nix::Result<()> {
        self.events
            .lend(Epoll, |events| events.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token)))
    }

    pub fn watch_peer(&self, fd: impl AsFd) -> nix::Result<()> {
        self.watch(fd, PEER)
    }

    /// A forked child may have a copy, so closing it would not do.
    pub fn unwatch(&self, fd: impl AsFd) {
        let _ = self.events.lend(Epoll, |events| events.delete(fd));
    }

    /// A link that cannot be watched is given up.
    fn watch_link(&mut self) {
        if self.link().is_some_and(|link| self.watch(link, LINK).is_err()) {
            self.membership = None;
        }
    }

    /// Joins the run, or else opens the control socket.
    pub fn connect(&mut self, shared: &Shared, steering: &Steering, state: &mut State) {
        state.paging.set_has_relatives(self.forked);
        let Some(run_key) = self.run_key else {
            let control = (!state.paging.memory().budget.exact)
                .then(|| Control::open(self.host))
                .and_then(Result::ok);
            self.control = control.filter(|control| self.watch(control, CONTROL).is_ok());
            return state.paging.memory().publish();
        };
        // A forked child's account was opened for it, and the one in use is its parent's.
        let account = std::mem::take(&mut state.charging).childs_account;
        let publish = || state.paging.memory().publish();
        let (status_page, forked_with) = (shared.status_page.clone(), (self.forked, account));
        let join = || Membership::join(run_key, status_page, forked_with, self.host, publish);
        let mut membership = self.membership.take().unwrap_or_else(join);
        state.charging.account = membership.account.take();
        self.membership = Some(membership);
        self.watch_link();
        self.follow_share(&shared.status_page, steering, state);
    }

    fn follow_supervisor(
        &mut self,
        status_page: &StatusPage,
        steering: &Steering,
        state: &mut State,
    ) {
        if let Some(old) = self.membership.as_mut().and_then(Membership::listen) {
            self.unwatch(&old);
            self.watch_link();
        }
        self.follow_share(status_page, steering, state);
    }

    /// Without a supervisor a process keeps the share that it has, and is never left suspended.
    fn follow_share(&mut self, status_page: &StatusPage, steering: &Steering, state: &mut State) {
        let share = Some(status_page.share.get() as usize).filter(|share| *share > 0);
        let (suspended, alone) = (status_page.suspended.get() != 0, self.link().is_none());
        if !suspended {
            self.running_cap = share.or(self.running_cap);
        }
        let share = if alone { self.running_cap } else { share };
        let State { charging, paging, vm, .. } = state;
        charging.set_share(share.unwrap_or(steering.ceiling()), share.is_some(), paging, &**vm);
        let has_small_pages = state.paging.memory().budget.page_size == page_size();
        state.paging.set_reserve(status_page.reserve.get() as usize * usize::from(has_small_pages));
        suspend_all(suspended && !alone, state);
    }

    /// Tells the supervisor if it has asked to know of what has just happened.
    pub fn notify_supervisor(&self, status_page: &StatusPage) {
        let Some(link) = self.link() else { return };
        if status_page.supervisor_idle.get() != 0
            || status_page.counters.touched_bytes.get() > status_page.notify_at.get()
        {
            status_page.supervisor_idle.set(0);
            status_page.notify_at.set(u64::MAX);
            link.notify();
        }
    }

    /// Sees to whatever has made this readable, but for peers. Returns whether one of those waits.
    pub fn handle_messages(&mut self, shared: &Shared, steering: &mut Steering) -> bool {
        let mut events = [EpollEvent::empty(); 16];
        let count = self.events.lend(Epoll, |all| all.wait(&mut events, 0u8)).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            match token {
                CONTROL => {
                    let control = self.control.as_mut().expect("it is being watched");
                    control.serve(|request| Self::answer(request, steering, &mut shared.lock()));
                }
                LINK => self.follow_supervisor(&shared.status_page, steering, &mut shared.lock()),
                _ => {}
            }
        }
        events[..count].iter().any(|event| event.data() == PEER)
    }

    fn answer(request: Request, steering: &mut Steering, state: &mut State) -> Result<Vec<Row>> {
        match request {
            Request::Status => {}
            Request::SetCap(cap) => steering.set_cap(cap, state)?,
            Request::Has(_) => return Err(Error::Invalid("this is no run".into())),
        }
        publish_tenants(state);
        let tenants = &state.paging.memory().tenants;
        let row = |id: TenantId| {
            let address = tenants.pages(id).start.0 * state.paging.memory().budget.page_size as u64;
            let name = if address == 0 { "heap".into() } else { format!("region {}", id.0) };
            Row {
                id: address,
                name,
                suspended: tenants.is_suspended(id),
                stats: tenants.counters(id).snapshot(),
            }
        };
        let whole = Row {
            id: std::process::id().into(),
            name: "pager".into(),
            suspended: false,
            stats: tenants.totals().snapshot(),
        };
        Ok([whole].into_iter().chain(tenants.ids().map(row)).collect())
    }
}

impl AsFd for Outside {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
