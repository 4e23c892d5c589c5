//! Admits a run's processes, keeps their shares of the cap up to date, and answers `top` and `set`.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

use super::headroom::{self, Headroom, Room};
use super::ledger_file::LedgerFile;
use super::library::Library;
use super::member::Member;
use super::process_table::ProcessTable;
use super::standby::{has_unjoined_processes, was_started_in};
use crate::error::Error;
use crate::options::{Options, check_cap};
use crate::stats::Stats;
use crate::sys::guarded::Fd;
use crate::sys::host::Host;
use crate::sys::tasks::{Field, Stat};
use crate::sys::{self, fds};
use crate::tenancy::control::{self, Control, Request};
use crate::tenancy::governor::PERIOD;
use crate::tenancy::helper::Helper;
use crate::tenancy::link::{Hello, Link, RunKey};

/// Epoll tokens. Any other token is the socket of a process.
const SIGNALS: u64 = 0;
const LISTENER: u64 = 1;
const STARTS: u64 = 2;
const HELPER: u64 = 3;
const CONTROL: u64 = 4;
/// How long reports of a start are left to pile up. Waking for each would slow every start down.
const STARTS_DELAY: Duration = Duration::from_millis(20);
/// The polling interval while memory moves between processes, and the one while the run is idle.
const UNSETTLED: Duration = Duration::from_millis(2);
pub const IDLE: Duration = Duration::from_secs(10);
const ACCEPTED_AT_ONCE: usize = 64;
/// The most connections that wait at a listener.
const BACKLOG: usize = libc::SOMAXCONN as usize;
/// The most connections that have not yet sent the run's secret. Past that, the oldest is dropped.
const MOST_UNAUTHENTICATED: usize = 256;
/// The most programs to name for having read the memory limit.
const MOST_READERS: usize = 4;
/// How long the standby waits for the processes to reconnect, before it divides the cap.
const HANDOVER: Duration = Duration::from_millis(50);
/// How long it waits for a process that was forked to join, and between searches for others.
const LINGER: Duration = Duration::from_secs(1);

pub struct Coordinator {
    pub run_key: RunKey,
    pub library: Library,
    pub table: ProcessTable,
    /// If the run has a remote store. It is started by [`listen`](Self::listen), and again whenever it ends.
    pub helper: Option<Helper>,
    /// Set while no helper could be started.
    lacks_helper: bool,
    /// The programs that have reported running uncapped, each with the reason.
    pub uncapped: BTreeMap<String, String>,
    /// The programs that have read the memory limit.
    pub limit_readers: BTreeSet<String>,
    /// The processes that have joined since this was last emptied.
    pub newcomers: Vec<i32>,
    /// The program's process. If that cannot page from its start, the run fails.
    pub program: Option<i32>,
    /// How many programs have started behind the gate in that process.
    program_starts: u64,
    room: Headroom,
    options: Options,
    events: Epoll,
    listener: OwnedFd,
    starts: OwnedFd,
    /// When to read the queued start reports. Until then their socket is left out of the epoll set.
    starts_due: Option<Instant>,
    unauthenticated: BTreeMap<u64, OwnedFd>,
    next_token: u64,
    control: Control,
    /// When this process started, in the kernel's ticks.
    start_time: u64,
    /// When the statistics last changed, and their values.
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
        run_key: RunKey,
        library: Library,
        room: Headroom,
    ) -> Result<Self> {
        let open = |address| control::listener(&address).context("cannot open a local socket");
        Ok(Self {
            run_key,
            library,
            table: ProcessTable::new(
                options,
                cap,
                LedgerFile::new(run_key).context("cannot map memory")?,
            ),
            helper: None,
            lacks_helper: false,
            limit_readers: BTreeSet::new(),
            newcomers: Vec::new(),
            uncapped: BTreeMap::new(),
            program: None,
            program_starts: 0,
            room,
            options: options.clone(),
            events: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            listener: open(run_key.address())?,
            starts: open(run_key.starts_address())?,
            starts_due: None,
            unauthenticated: BTreeMap::new(),
            next_token: CONTROL + 1,
            control: Control::open(Host::Library).context("cannot open a local socket")?,
            start_time: Stat::read("self").map_or(0, |stat| stat.get(Field::StartTime)),
            unchanged: (Instant::now(), Stats::default()),
        })
    }

    pub fn fds(&self) -> Vec<RawFd> {
        let own = [&self.events.0, &self.listener, &self.starts].map(AsRawFd::as_raw_fd);
        self.control
            .fds()
            .chain(own)
            .chain([self.library.as_raw_fd()])
            .chain(self.table.ledger.fd())
            .chain(self.helper.as_ref().map(Helper::listener))
            .collect()
    }

    fn watch(&self, fd: impl AsFd, token: u64) -> nix::Result<()> {
        self.events.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token))
    }

    fn start_helper(&mut self, follows_others: bool) {
        // A process that is being started may have a copy of the last one's descriptor, and so keep it in the set.
        let ends = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT, HELPER);
        let start = |helper: &mut Helper| {
            helper.start(follows_others).is_ok_and(|fd| self.events.add(fd, ends).is_ok())
        };
        self.lacks_helper = self.helper.as_mut().map(start) == Some(false);
    }

    /// Starts listening. [`wait`](Self::wait) also returns when `signals` can be read.
    pub fn listen(&mut self, signals: Option<impl AsFd>) -> nix::Result<()> {
        // A new epoll instance, since the forked standby shares the old one.
        self.events = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        // Only the standby has no signals to pass on, and it follows the supervisor.
        self.start_helper(signals.is_none());
        signals.map(|signals| self.watch(signals, SIGNALS)).transpose()?;
        self.watch(&self.listener, LISTENER)?;
        self.events.add(&self.starts, next_start())?;
        self.watch(&self.control, CONTROL)
    }

    /// Waits for events, and handles all but signals. Returns the new cap, if `pagecap set` gave one.
    pub fn wait(&mut self, timeout: Duration) -> Option<usize> {
        let (mut events, mut new_cap) = ([EpollEvent::empty(); 64], None);
        let until_starts = self.starts_due.map(|due| due.saturating_duration_since(Instant::now()));
        let timeout = until_starts.map_or(timeout, |left| left.min(timeout));
        let count =
            self.events.wait(&mut events, timeout.as_micros().div_ceil(1000) as u16).unwrap_or(0);
        for token in events[..count].iter().map(EpollEvent::data) {
            match token {
                SIGNALS => {}
                HELPER => self.lacks_helper = true,
                LISTENER => self.admit(accept_some(&self.listener)),
                STARTS => self.starts_due = Some(Instant::now() + STARTS_DELAY),
                CONTROL => self.control.serve(|request| {
                    match request {
                        Request::Status => {}
                        Request::SetCap(cap) => {
                            self.table.governor.fix_cap(check_cap(cap, sys::info::page_size())?);
                            self.table.governor.follows_room = false;
                            new_cap = Some(cap);
                        }
                        Request::Has(process)
                            if self.table.has(process) || was_started_in(process, self.run_key) => {
                        }
                        Request::Has(_) => return Err(Error::Invalid("it is not here".into())),
                    }
                    self.table.measure_dormant();
                    Ok(self.table.rows())
                }),
                _ => self.read_from(token),
            }
        }
        if self.lacks_helper {
            self.start_helper(true);
        }
        if self.starts_due.take_if(|due| *due <= Instant::now()).is_some() {
            self.count_starts();
            let _ = self.events.modify(&self.starts, &mut next_start());
        }
        new_cap
    }

    /// Reads the queued start reports.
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
                self.unauthenticated.insert(token, socket);
                self.read_from(token);
            }
            if self.unauthenticated.len() > MOST_UNAUTHENTICATED {
                self.unauthenticated.pop_first();
            }
        }
    }

    /// Reads the first message of a new connection.
    fn read_hello(&mut self, token: u64, socket: OwnedFd) {
        let process = getsockopt(&socket, PeerCredentials).map_or(0, |peer| peer.pid());
        match self.run_key.receive(&socket) {
            Err(Errno::EAGAIN) => _ = self.unauthenticated.insert(token, socket),
            Err(_) => {}
            Ok(Hello::Join(status_page)) => {
                if status_page.forked.get() == 0 {
                    self.newcomers.push(process);
                }
                self.table.add(
                    token,
                    Member::new(Link(Fd::Plain(socket)), process, status_page, &self.options),
                );
            }
            Ok(Hello::Started) => {
                self.table.joined += 1;
                self.program_starts += u64::from(self.program == Some(process));
            }
            Ok(Hello::Ledger) => {
                let file = self.table.ledger.reopen();
                file.inspect(|file| _ = fds::send(&socket, None, &[0], &[file.as_raw_fd()]));
            }
            Ok(Hello::LimitRead(name)) if self.limit_readers.len() < MOST_READERS => {
                self.limit_readers.insert(name);
            }
            Ok(Hello::LimitRead(_)) => {}
            Ok(Hello::Wake) => self.table.kick_pagers(),
            Ok(Hello::Uncapped { name, reason, may_stop }) => {
                // Only the first program of the run is refused, so the count of starts must be current.
                may_stop.then(|| self.count_starts());
                let own = u64::from(self.table.has(process)).max(self.program_starts.min(1));
                let first = self.table.joined <= own;
                if may_stop && first && self.program == Some(process) {
                    let _ = fds::send(&socket, None, &[1], &[]);
                } else {
                    self.uncapped.entry(name).or_insert(reason);
                }
            }
        }
    }

    fn read_from(&mut self, token: u64) {
        if let Some(socket) = self.unauthenticated.remove(&token) {
            self.read_hello(token, socket);
        }
        if self.table.members.get(&token).is_some_and(|member| !member.link.listen()) {
            self.table.remove(token);
        }
    }

    /// Divides the cap anew. Returns how soon to do it again.
    pub fn rebalance(&mut self) -> Duration {
        let is_near_limit = |table: &ProcessTable| {
            table.governor.room.is_some_and(|room| room / 2 < table.governor.cap)
        };
        let refresh = || {
            if is_near_limit(&self.table) {
                self.table.measure_dormant();
            }
        };
        let processes =
            || self.table.paged().into_keys().chain([std::process::id() as i32]).collect();
        if self.room.measure(|| self.table.inside(), refresh, processes) {
            self.table.set_room(self.room.room);
        }
        let (settled, total) = (self.table.divide(), self.table.total());
        if total != self.unchanged.1 {
            self.unchanged = (Instant::now(), total);
        }
        let (busy, idle) =
            if is_near_limit(&self.table) { (headroom::PERIOD, PERIOD) } else { (PERIOD, IDLE) };
        if self.table.ledger.pending() > 0 {
            return if settled { headroom::PERIOD / 2 } else { UNSETTLED };
        }
        if self.unchanged.0.elapsed() > 10 * PERIOD && !self.table.has_suspended() {
            self.table.mark_idle();
            return idle;
        }
        if settled { busy } else { UNSETTLED }
    }

    /// What the memory limit leaves, even if that has only just been measured.
    pub fn measure_now(&mut self) -> Option<Room> {
        self.room.expire();
        self.rebalance();
        self.table.room
    }

    /// The whole run's statistics, as of the last [`rebalance`](Self::rebalance).
    pub fn total(&self) -> &Stats {
        &self.unchanged.1
    }

    /// For how long they have been as they are.
    pub fn idle_time(&self) -> Duration {
        self.unchanged.0.elapsed()
    }

    /// Housekeeping that is too slow for every poll.
    pub fn maintain(&self) {
        self.library.restore();
    }

    /// Whether no process of the run is left. A child that was forked may have yet to join, unless the
    /// caller has `waited` for that.
    pub fn has_ended(&mut self, waited: bool) -> bool {
        let is_empty = |this: &mut Self| {
            this.count_starts();
            this.admit(accept_some(&this.listener));
            let tokens = this.unauthenticated.keys().chain(this.table.members.keys());
            tokens
                .copied()
                .collect::<Vec<u64>>()
                .into_iter()
                .for_each(|token| this.read_from(token));
            this.table.members.is_empty()
        };
        is_empty(self)
            && (waited || !self.table.expects_children())
            && !has_unjoined_processes(self.run_key, self.start_time)
            && is_empty(self)
    }

    /// Removes what the run has left in a remote store.
    pub fn clean_up(&self) {
        #[cfg(feature = "redis")]
        if let Some(url) = &self.options.store {
            // What is left expires by itself.
            let _ = crate::store::redis::Redis::purge(url, self.run_key.run);
        }
    }

    /// The standby's work, until the run's last process has ended.
    pub fn take_over(&mut self, cap: Option<usize>) -> nix::Result<()> {
        if let Some(cap) = cap {
            self.table.governor.fix_cap(cap);
            self.table.governor.follows_room = false;
        }
        self.listen(None::<OwnedFd>)?;
        let start = Instant::now();
        while let Some(left) = HANDOVER.checked_sub(start.elapsed()) {
            self.wait(left);
        }
        // The time of the last maintenance, and the last at which the run had a member.
        let (mut kept, mut occupied) = (start, start);
        loop {
            let pause = self.rebalance();
            self.newcomers.clear();
            let waited = occupied.elapsed() >= LINGER;
            // What was forked before the handover was never counted here.
            if self.table.members.is_empty()
                && (waited || self.table.joined > 0)
                && self.has_ended(waited)
            {
                self.clean_up();
                return Ok(());
            }
            if kept.elapsed() >= LINGER {
                self.maintain();
                kept = Instant::now();
            }
            let was_empty = self.table.members.is_empty();
            self.wait(if was_empty { LINGER } else { pause });
            if !was_empty {
                occupied = Instant::now();
            }
        }
    }
}
