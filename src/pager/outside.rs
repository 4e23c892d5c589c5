//! The engine's dealings with other processes: forked children, `pagecap top`, and a supervisor.

use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::epoll::{EpollEvent, EpollFlags};

use super::engine::Engine;
use super::pages::TenantId;
use crate::store::layers::Backend;
use crate::tenancy::control::{Control, Request, Row};
use crate::tenancy::link::{Invitation, Link, uncapped_notice};

/// Any other token is a child's lease.
const CONTROL: u64 = u64::MAX;
const LINK: u64 = u64::MAX - 1;
/// How long a new program waits for its first grant.
const FIRST_GRANT: Duration = Duration::from_secs(2);
/// The pages that a process may still bring in while the run is crowded: enough to get to an exec.
const WHILE_CROWDED: u64 = 256;

#[derive(Default)]
pub struct Outside {
    invitation: Option<Invitation>,
    forked: bool,
    link: Option<Link>,
    /// The ledger's file, for the supervisor's successor. It is kept for one handover only.
    ledger_file: Option<OwnedFd>,
    /// The last grant that did not come with a suspension.
    running_cap: Option<usize>,
    /// While the run is crowded, the count of loads at which faults begin to wait.
    last_load: Option<u64>,
    control: Option<Control>,
    /// A lease is a pipe. It hangs up when the child and its descendants have exited or exec'ed.
    leases: Vec<OwnedFd>,
    /// The other ends of the ancestors' leases.
    pub held: Vec<OwnedFd>,
}

impl Outside {
    pub fn new(invitation: Option<Invitation>) -> Self {
        Self { invitation, ..Self::default() }
    }

    pub fn is_supervised(&self) -> bool {
        self.invitation.is_some()
    }

    /// Says that this process goes on without a pager. `reason` reads on from "it".
    pub fn report_uncapped(&self, reason: &str) {
        let name = nix::sys::prctl::get_name().unwrap_or_default();
        match self.invitation {
            Some(invitation) => {
                _ = invitation.report_uncapped(&name.to_string_lossy(), reason, false)
            }
            None => crate::sys::say(&uncapped_notice(&name.to_string_lossy(), reason)),
        }
    }

    pub fn has_children(&self) -> bool {
        !self.leases.is_empty()
    }

    /// Whether a parent or a child may share pages with this process.
    pub fn has_kin(&self) -> bool {
        self.has_children() || self.forked
    }

    /// Splits off what a forked child keeps. The rest is the parent's, and is never dropped.
    pub fn for_child(&mut self) -> Vec<RawFd> {
        let kept = Self {
            held: std::mem::take(&mut self.held),
            forked: true,
            ..Self::new(self.invitation)
        };
        let Self { link, ledger_file, control, leases, .. } =
            &*std::mem::ManuallyDrop::new(std::mem::replace(self, kept));
        let sockets = link
            .iter()
            .map(|link| &link.0)
            .chain(leases)
            .chain(ledger_file)
            .map(AsRawFd::as_raw_fd);
        sockets.chain(control.iter().flat_map(Control::fds)).collect()
    }
}

impl Engine {
    fn watch(&self, fd: impl AsFd, token: u64) -> nix::Result<()> {
        self.ports.others.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))
    }

    fn join(&self, invitation: Invitation, ledger_file: &OwnedFd) -> Option<Link> {
        Link::join(invitation, ledger_file).filter(|link| self.watch(link, LINK).is_ok())
    }

    /// Joins the run, or else opens the control socket.
    pub fn meet_the_outside(&mut self, forked: bool) {
        let Some(invitation) = self.outside.invitation else {
            let control = (!self.budget.exact).then(Control::open).and_then(Result::ok);
            self.outside.control = control.filter(|control| self.watch(control, CONTROL).is_ok());
            return self.publish();
        };
        let ledger = &self.shared.ledger;
        self.outside.ledger_file = ledger.share_afresh().ok();
        ledger.forked.set(forked.into());
        ledger.limited.set((!self.uffd.kernel_faults).into());
        self.publish();
        self.outside.link =
            self.outside.ledger_file.as_ref().and_then(|file| self.join(invitation, file));
        self.suspend_all(false);
        match &self.outside.link {
            None => self.resize(self.governor.ceiling),
            Some(_) if forked => self.outside.last_load = Some(self.pages.loads + WHILE_CROWDED),
            Some(link) => {
                let (fd, start) = (link.as_fd(), Instant::now());
                while poll(&mut [PollFd::new(fd, PollFlags::POLLIN)], 100u8) != Ok(1)
                    && start.elapsed() < FIRST_GRANT
                {}
                self.follow_supervisor();
            }
        }
    }

    /// After a fork, a page that one side evicts stays in memory until the other does too. So neither
    /// may replace its pages until both have made room.
    pub fn is_crowded(&self) -> bool {
        self.outside.last_load.is_some_and(|last| self.pages.loads >= last)
    }

    fn suspend_all(&mut self, suspended: bool) {
        (0..self.tenants.places() as u16).for_each(|id| self.suspend(TenantId(id), suspended));
    }

    /// Without its supervisor a process keeps the cap that it has, and is never left suspended.
    fn follow_supervisor(&mut self) {
        if let Some(link) = self.outside.link.take_if(|link| !link.listen()) {
            let _ = self.ports.others.delete(&link);
            // The standby listens on the same socket.
            self.shared.ledger.forked.set(0);
            let again = self.outside.invitation.zip(self.outside.ledger_file.take());
            self.outside.link = again.and_then(|(invitation, file)| self.join(invitation, &file));
        }
        if let Some(status) = self.shared.ledger.exit.get().checked_sub(1) {
            crate::sys::exit(status as i32);
        }
        let (ledger, alone) = (&self.shared.ledger, self.outside.link.is_none());
        let (grant, suspended) = (ledger.grant.get() as usize, ledger.suspended.get() != 0);
        if grant > 0 && !suspended {
            self.outside.running_cap = Some(grant);
        }
        let crowded = ledger.crowded.get() != 0 && !alone;
        self.outside.last_load =
            crowded.then(|| self.outside.last_load.unwrap_or(self.pages.loads + WHILE_CROWDED));
        if alone {
            self.resize(self.outside.running_cap.unwrap_or(self.governor.ceiling));
        } else if grant > 0 {
            self.resize(grant);
        }
        self.suspend_all(suspended && !alone);
    }

    /// Tells the supervisor if it has asked to know of what has just happened.
    pub fn nudge_supervisor(&self) {
        let (Some(link), ledger) = (&self.outside.link, &self.shared.ledger) else { return };
        if ledger.dozing.get() != 0 || ledger.counters.touched_bytes.get() > ledger.nudge_at.get() {
            ledger.dozing.set(0);
            ledger.nudge_at.set(u64::MAX);
            link.nudge();
        }
    }

    /// Freezes the stored pages for a child. Returns the end of the lease that the child must hold.
    pub fn lease(&mut self) -> nix::Result<OwnedFd> {
        let (watched, held) = nix::unistd::pipe2(OFlag::O_CLOEXEC)?;
        let token = watched.as_raw_fd() as u64;
        self.watch(&watched, token)?;
        self.pages.slots.freeze(token);
        self.outside.leases.push(watched);
        Ok(held)
    }

    /// Once none of an ancestor's pages is needed here, it may have the space back.
    pub fn let_ancestors_go(&mut self) {
        if self.pages.slots.has_inherited() {
            return;
        }
        for backend in self.layers.take_inherited() {
            self.outside.held.clear();
            if let Backend::Other(store) = backend {
                // Its destructor may block.
                self.ports.io.run_aside(move || drop(store));
            }
        }
    }

    pub fn attend_outside(&mut self) {
        let mut events = [EpollEvent::empty(); 16];
        let count = self.ports.others.wait(&mut events, 0u8).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            match token {
                CONTROL => self.serve_control(),
                LINK => self.follow_supervisor(),
                _ => {
                    let leases = &mut self.outside.leases;
                    for lease in leases.extract_if(.., |lease| lease.as_raw_fd() as u64 == token) {
                        let _ = self.ports.others.delete(&lease);
                    }
                    self.pages.slots.thaw(token);
                }
            }
        }
    }

    fn serve_control(&mut self) {
        let Some(mut control) = self.outside.control.take() else { return };
        control.serve(|request| {
            match request {
                Request::Status => {}
                Request::SetCap(cap) => self.set_cap(cap)?,
                Request::Has(_) => return Err(crate::Error::Invalid("this is no run".into())),
            }
            self.publish_tenants();
            let (id, stats) = (std::process::id().into(), self.counters().snapshot());
            let tenants = self.tenants.iter().map(|(id, tenant)| Row {
                id: self.bytes_of(&(tenant.pages.start..tenant.pages.start)).start as u64,
                name: if tenant.pages.start == 0 {
                    "heap".into()
                } else {
                    format!("region {}", id.0)
                },
                suspended: self.is_suspended(id),
                stats: tenant.counters.snapshot(),
            });
            let whole = Row { id, name: "pager".into(), suspended: false, stats };
            Ok([whole].into_iter().chain(tenants).collect())
        });
        self.outside.control = Some(control);
    }
}
