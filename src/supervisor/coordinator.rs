//! Admits a run's processes, keeps their shares of the cap up to date, and answers `top` and `set`.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

use super::library::Library;
use super::roll::{Member, Roll};
use super::room::{self, Room};
use super::standby::{has_stragglers, was_invited};
use crate::error::Error;
use crate::options::{Options, check_cap};
use crate::stats::Stats;
use crate::sys::guarded::Fd;
use crate::sys::tasks::{Field, Stat};
use crate::sys::{self, fds};
use crate::tenancy::control::{self, Control, Request};
use crate::tenancy::governor::PERIOD;
use crate::tenancy::link::{Greeting, Invitation, Link};

/// Any other token is a process's socket.
const SIGNALS: u64 = 0;
const LISTENER: u64 = 1;
const STARTS: u64 = 2;
const CONTROL: u64 = 3;
/// How long reports of a start are left to pile up. Waking for each would slow every start down.
const STARTS_DELAY: Duration = Duration::from_millis(20);
/// How soon to look again while frames are changing hands, and while nothing happens.
const UNSETTLED: Duration = Duration::from_millis(2);
pub const IDLE: Duration = Duration::from_secs(10);
const ACCEPTED_AT_ONCE: usize = 64;
/// The most connections that wait at a listener.
const BACKLOG: usize = libc::SOMAXCONN as usize;
/// Connections that have yet to give the secret. The oldest makes way.
const MOST_STRANGERS: usize = 256;
/// How long the standby waits for the processes to come over, before it divides the cap.
const HANDOVER: Duration = Duration::from_millis(50);
/// How long it waits for a process that was forked to join, and between searches for others.
const LINGER: Duration = Duration::from_secs(1);

pub struct Coordinator {
    pub invitation: Invitation,
    pub library: Library,
    pub roll: Roll,
    /// The names of those that have said that they run outside the cap, each with the reason.
    pub uncapped: BTreeMap<String, String>,
    /// The program's process. If that cannot page from its start, the run fails.
    pub program: Option<i32>,
    /// How many programs have started behind the gate in that process.
    program_starts: u64,
    room: Room,
    options: Options,
    events: Epoll,
    listener: OwnedFd,
    starts: OwnedFd,
    /// When to read the reports that wait there. Until then it is not watched.
    starts_due: Option<Instant>,
    strangers: BTreeMap<u64, OwnedFd>,
    next_token: u64,
    control: Control,
    /// When this process started, in the kernel's ticks.
    start_time: u64,
    /// The statistics, and since when they have been so.
    unchanged: (Instant, Stats),
}

fn next_start() -> EpollEvent {
    EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT, STARTS)
}

/// Some of the connections that wait at a listener.
fn accept_some(listener: &OwnedFd) -> Vec<OwnedFd> {
    std::iter::from_fn(|| control::accept(listener)).take(ACCEPTED_AT_ONCE).collect()
}

impl Coordinator {
    pub fn new(
        options: &Options,
        cap: usize,
        invitation: Invitation,
        library: Library,
        room: Room,
    ) -> Result<Self> {
        let open = |address| control::listener(&address).context("cannot open a local socket");
        Ok(Self {
            invitation,
            library,
            roll: Roll::new(options, cap),
            uncapped: BTreeMap::new(),
            program: None,
            program_starts: 0,
            room,
            options: options.clone(),
            events: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            listener: open(invitation.address())?,
            starts: open(invitation.starts_address())?,
            starts_due: None,
            strangers: BTreeMap::new(),
            next_token: CONTROL + 1,
            control: Control::open().context("cannot open a local socket")?,
            start_time: Stat::read("self").map_or(0, |stat| stat.get(Field::StartTime)),
            unchanged: (Instant::now(), Stats::default()),
        })
    }

    pub fn fds(&self) -> Vec<RawFd> {
        let own = [&self.events.0, &self.listener, &self.starts].map(AsRawFd::as_raw_fd);
        self.control.fds().chain(own).chain([self.library.as_raw_fd()]).collect()
    }

    fn watch(&self, fd: impl AsFd, token: u64) -> nix::Result<()> {
        self.events.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))
    }

    /// Starts listening. [`wait`](Self::wait) also returns when `signals` can be read.
    pub fn listen(&mut self, signals: Option<impl AsFd>) -> nix::Result<()> {
        // The first one is shared with a forked copy.
        self.events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        signals.map(|signals| self.watch(signals, SIGNALS)).transpose()?;
        self.watch(&self.listener, LISTENER)?;
        self.events.add(&self.starts, next_start())?;
        self.watch(&self.control, CONTROL)
    }

    /// Waits for events, and attends to all but signals. Returns the cap, if one was set.
    pub fn wait(&mut self, timeout: Duration) -> Option<usize> {
        let (mut events, mut new_cap) = ([EpollEvent::empty(); 64], None);
        let until_starts = self.starts_due.map(|due| due.saturating_duration_since(Instant::now()));
        let timeout = until_starts.map_or(timeout, |left| left.min(timeout));
        let count =
            self.events.wait(&mut events, timeout.as_micros().div_ceil(1000) as u16).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            match token {
                SIGNALS => {}
                LISTENER => self.admit(accept_some(&self.listener)),
                STARTS => self.starts_due = Some(Instant::now() + STARTS_DELAY),
                CONTROL => self.control.serve(|request| {
                    match request {
                        Request::Status => {}
                        Request::SetCap(cap) => {
                            self.roll.governor.fix_cap(check_cap(cap, sys::info::page_size())?);
                            new_cap = Some(cap);
                        }
                        Request::Has(process)
                            if self.roll.has(process) || was_invited(process, self.invitation) => {}
                        Request::Has(_) => return Err(Error::Invalid("it is not here".into())),
                    }
                    self.roll.measure_dormant();
                    Ok(self.roll.rows())
                }),
                _ => self.hear(token),
            }
        }
        if self.starts_due.take_if(|due| *due <= Instant::now()).is_some() {
            self.count_starts();
            let _ = self.events.modify(&self.starts, &mut next_start());
        }
        new_cap
    }

    /// Reads the reports of a start that wait.
    fn count_starts(&mut self) {
        for _ in 0..BACKLOG / ACCEPTED_AT_ONCE {
            let sockets = accept_some(&self.starts);
            if sockets.is_empty() {
                break;
            }
            self.admit(sockets);
        }
    }

    fn admit(&mut self, sockets: Vec<OwnedFd>) {
        for socket in sockets {
            let token = self.next_token;
            self.next_token += 1;
            if self.watch(&socket, token).is_ok() {
                self.strangers.insert(token, socket);
                self.hear(token);
            }
            if self.strangers.len() > MOST_STRANGERS {
                self.strangers.pop_first();
            }
        }
    }

    /// Reads a newcomer's first message.
    fn greet(&mut self, token: u64, socket: OwnedFd) {
        let process = getsockopt(&socket, PeerCredentials).map_or(0, |peer| peer.pid());
        match self.invitation.receive(&socket) {
            Err(Errno::EAGAIN) => _ = self.strangers.insert(token, socket),
            Err(_) => {}
            Ok(Greeting::Join(ledger)) => {
                self.roll.add(
                    token,
                    Member::new(Link(Fd::Plain(socket)), process, ledger, &self.options),
                );
            }
            Ok(Greeting::Started) => {
                self.roll.joined += 1;
                self.program_starts += u64::from(self.program == Some(process));
            }
            Ok(Greeting::Uncapped { name, reason, may_stop }) => {
                // It matters whether anything has run before it.
                may_stop.then(|| self.count_starts());
                let own = u64::from(self.roll.has(process)).max(self.program_starts.min(1));
                let first = self.roll.joined <= own;
                if may_stop && first && self.program == Some(process) {
                    let _ = fds::send(&socket, None, &[1], &[]);
                } else {
                    self.uncapped.entry(name).or_insert(reason);
                }
            }
        }
    }

    fn hear(&mut self, token: u64) {
        if let Some(socket) = self.strangers.remove(&token) {
            self.greet(token, socket);
        }
        if self.roll.members.get(&token).is_some_and(|member| !member.link.listen()) {
            self.roll.remove(token);
        }
    }

    /// Divides the cap anew. Returns how soon to do it again.
    pub fn rebalance(&mut self) -> Duration {
        let is_near_limit =
            |roll: &Roll| roll.governor.room.is_some_and(|room| room / 2 < roll.governor.cap);
        if is_near_limit(&self.roll) {
            self.roll.measure_dormant();
        }
        self.roll.governor.room = self.room.measure(|| self.roll.total());
        let (settled, total) = (self.roll.divide(), self.roll.total());
        if total != self.unchanged.1 {
            self.unchanged = (Instant::now(), total);
        }
        let (busy, idle) =
            if is_near_limit(&self.roll) { (room::PERIOD, PERIOD) } else { (PERIOD, IDLE) };
        if self.unchanged.0.elapsed() > 10 * PERIOD && !self.roll.has_suspended() {
            self.roll.doze();
            return idle;
        }
        if settled { busy } else { UNSETTLED }
    }

    /// The whole run's statistics, as of the last [`rebalance`](Self::rebalance).
    pub fn total(&self) -> &Stats {
        &self.unchanged.1
    }

    /// What needs doing only now and then.
    pub fn upkeep(&self) {
        self.library.restore();
        self.roll.end_threadless();
    }

    /// Whether no process of the run is left. A child that was forked may have yet to join, unless the
    /// caller has `waited` for that.
    pub fn has_ended(&mut self, waited: bool) -> bool {
        let is_empty = |this: &mut Self| {
            this.count_starts();
            this.admit(accept_some(&this.listener));
            let tokens = this.strangers.keys().chain(this.roll.members.keys());
            tokens.copied().collect::<Vec<u64>>().into_iter().for_each(|token| this.hear(token));
            this.roll.members.is_empty()
        };
        is_empty(self)
            && (waited || !self.roll.expects_children())
            && !has_stragglers(self.invitation, self.start_time)
            && is_empty(self)
    }

    /// Removes what the run has left in a remote store.
    pub fn clean_up(&self) {
        #[cfg(feature = "redis")]
        if let Some(url) = &self.options.store {
            // What is left expires by itself.
            let _ = crate::store::redis::Redis::purge(url, self.invitation.run);
        }
    }

    /// The standby's work, until the run's last process has ended.
    pub fn take_over(&mut self, cap: Option<usize>) -> nix::Result<()> {
        cap.into_iter().for_each(|cap| self.roll.governor.fix_cap(cap));
        self.listen(None::<OwnedFd>)?;
        let start = Instant::now();
        while let Some(left) = HANDOVER.checked_sub(start.elapsed()) {
            self.wait(left);
        }
        // The time of the last upkeep, and the last at which the run had a member.
        let (mut kept, mut occupied) = (start, start);
        loop {
            let pause = self.rebalance();
            let waited = occupied.elapsed() >= LINGER;
            // What was forked before the handover was never counted here.
            if self.roll.members.is_empty()
                && (waited || self.roll.joined > 0)
                && self.has_ended(waited)
            {
                self.clean_up();
                return Ok(());
            }
            if kept.elapsed() >= LINGER {
                self.upkeep();
                kept = Instant::now();
            }
            let was_empty = self.roll.members.is_empty();
            self.wait(if was_empty { LINGER } else { pause });
            if !was_empty {
                occupied = Instant::now();
            }
        }
    }
}
