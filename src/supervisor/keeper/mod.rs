//! The keeper of a run's shared memory. It is a thread of the standby, which outlives every other process of the run.
//!
//! An object stays in RAM while the [`budget`] has room for it. Otherwise its bytes go to a *disk file*, and the
//! processes that have it are given that instead ([`moves`]). What is left in RAM keeps the name, and tells the
//! keeper when a process outside the run opens it ([`placeholder`]).

mod budget;
mod cache;
mod clients;
mod descriptions;
mod disk;
mod files;
mod moves;
mod objects;
mod placeholder;
mod pressure;
mod requests;
mod segments;
mod upkeep;

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::path::PathBuf;
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::time::{ClockId, clock_gettime};

use self::budget::Budget;
use self::cache::Cache;
use self::clients::Clients;
use self::objects::Objects;
use crate::sys;
use crate::tenancy::account::Account;
use crate::tenancy::control;
use crate::tenancy::link::RunKey;
use crate::tenancy::sharing::messages::{self, Note, Reply, Request};

/// How often the objects are looked after, unless there are very many.
const PERIOD: Duration = Duration::from_millis(100);
const OBJECTS_TO_A_PERIOD: u32 = 500;

/// A keeper that has yet to start.
pub struct Keeper {
    run_key: RunKey,
    listener: OwnedFd,
    ledger: Option<File>,
    folder: PathBuf,
    started: SystemTime,
    /// What the cgroup, or the user, allows.
    pub memory_limit: Option<u64>,
    /// Whether the cap is a cgroup's limit, so that the kernel keeps the page cache within it.
    pub kernel_reclaims: bool,
}

impl Keeper {
    /// `ledger` is a description of the ledger's file for the keeper alone.
    pub fn new(run_key: RunKey, ledger: Option<File>, folder: PathBuf) -> nix::Result<Self> {
        // Files get their times from this clock.
        let now = Duration::from(clock_gettime(ClockId::CLOCK_REALTIME_COARSE)?);
        Ok(Self {
            run_key,
            listener: control::listener(&run_key.keeper_address())?,
            ledger,
            folder,
            started: SystemTime::UNIX_EPOCH + now,
            memory_limit: None,
            kernel_reclaims: false,
        })
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        self.ledger.iter().map(File::as_raw_fd).chain([self.listener.as_raw_fd()])
    }

    /// Every signal must be blocked. The thread ends once it has been [told](end) that the run is over, and has no
    /// objects left. Without one, every request fails, and shared memory stays in RAM.
    pub fn start(self) -> Option<JoinHandle<()>> {
        std::thread::Builder::new().name("pagecap-keeper".into()).spawn(|| self.run()).ok()
    }

    fn run(self) {
        // Most runs have no shared memory.
        while !sys::fds::wait_for_input(&self.listener, None) {}
        sys::fds::raise_limit();
        sys::thread::ask_for_short_slices();
        let lease_breaks = SigSet::from(Signal::SIGIO);
        let Ok(lease_breaks) =
            SignalFd::with_flags(&lease_breaks, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
        else {
            return;
        };
        let account = self.ledger.and_then(|file| Account::in_file(file, self.run_key));
        let mut objects = Objects::new(
            Clients::new(self.run_key, self.listener),
            Budget::new(account, self.memory_limit),
            self.folder,
            self.started,
        );
        let (mut cache, mut next_look) = (Cache::new(self.kernel_reclaims), Instant::now());
        while !(objects.is_over && objects.is_empty()) {
            let until_next_look = next_look.saturating_duration_since(Instant::now());
            let until_next_look = objects.needs_looking_after().then_some(until_next_look);
            let timeout =
                cache.keep_within_cap(&mut objects).into_iter().chain(until_next_look).min();
            let others: Vec<_> =
                [lease_breaks.as_fd()].into_iter().chain(objects.budget.deletions()).collect();
            objects.clients.wait(&others, timeout);
            objects.budget.forget_deleted();
            while let Some(event) = objects.clients.next_event() {
                requests::serve(&mut objects, event);
            }
            let is_due = Instant::now() >= next_look;
            if lease_breaks.read_signal().is_ok_and(|it| it.is_some()) || is_due {
                upkeep::look_after(&mut objects);
            }
            if is_due {
                pressure::relieve(&mut objects);
                next_look = Instant::now()
                    + PERIOD * (1 + objects.on_disk.len() as u32 / OBJECTS_TO_A_PERIOD);
            }
        }
    }
}

/// Tells the keeper that the program has ended, and perhaps the whole run. Returns whether it must stay, and its notes.
pub fn end(run_key: RunKey, is_over: bool) -> (bool, Vec<Note>) {
    match run_key.ask_keeper(Request::End { is_over }, &[]).and_then(messages::wait_for) {
        Some((Reply::Ended { lingers, notes }, _)) => (lingers, notes),
        _ => (false, Vec::new()),
    }
}
