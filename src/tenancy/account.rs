//! A process's way to its run's ledger.
//!
//! An account's owner has a lock on the byte of the ledger's file that has the account's number. The lock
//! belongs to an open file description that only the owner's mapping refers to. So it takes no descriptor,
//! and ends exactly when the process's memory does, by exit, exec or a kill. Whoever can take the lock of an
//! account that is not empty clears it.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};

use super::ledger::charge::Charge;
use super::ledger::{AccountId, Ledger};
use super::link::RunKey;
use crate::sys::host::Host;
use crate::sys::memory::{MmapBox, Sharable};
use crate::sys::tasks::status_sizes;

/// What a new process takes outside the cap: its stack, its libraries' data, and the kernel's records.
pub const PROCESS_BYTES: u64 = 512 << 10;
/// With more accounts than this, trying each one's lock is left to the supervisor.
const FEW_ACCOUNTS: usize = 64;
/// How long to wait for room while nothing is freed. Those who could free some may be stopped.
const PATIENCE: Duration = Duration::from_secs(2);
const NAP: Duration = Duration::from_micros(200);

// SAFETY: it is `repr(C)`, and all atomic integers.
unsafe impl Sharable for Ledger {}

fn set_lock(file: &File, id: AccountId, kind: i32) -> bool {
    let lock = libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: id.0 as _,
        l_len: 1,
        l_pid: 0,
    };
    fcntl(file, FcntlArg::F_OFD_SETLK(&lock)).is_ok()
}

/// Clears those of some accounts whose owners are dead. `file` must not be an owner's.
pub fn reap(ledger: &Ledger, file: &File, ids: impl Iterator<Item = AccountId>) {
    for id in ids.filter(|id| !ledger.is_empty(*id) && set_lock(file, *id, libc::F_WRLCK)) {
        ledger.clear(id);
        set_lock(file, id, libc::F_UNLCK);
    }
}

pub fn file_name(run_key: RunKey) -> String {
    format!("pagecap-ledger-{:x}", run_key.run)
}

/// A new description of the file that a link in `/proc` leads to.
pub fn reopen(link: &str) -> Option<File> {
    File::options().read(true).write(true).open(link).ok()
}

/// The way through `/proc` needs no answer from the supervisor, but is closed to another user or namespace.
fn open_file(run_key: RunKey) -> Option<File> {
    let (holder, fd) = run_key.ledger.filter(|_| run_key.is_reachable())?;
    let (link, name) = (format!("/proc/{holder}/fd/{fd}"), file_name(run_key));
    let is_ours = fs::read_link(&link).is_ok_and(|to| to.to_string_lossy().contains(&name));
    is_ours.then(|| reopen(&link)).flatten().or_else(|| run_key.ask_for_ledger().map(File::from))
}

/// The ledger, for a process that has no account.
pub fn view(run_key: RunKey) -> Option<MmapBox<Ledger>> {
    MmapBox::view(&open_file(run_key)?).ok()
}

pub struct Account {
    pub ledger: MmapBox<Ledger>,
    pub charge: Charge,
    pub run_key: RunKey,
}

impl Account {
    /// A forked child has its parent's, and must drop it.
    pub fn open(run_key: RunKey, host: Host) -> Option<Self> {
        let open = || open_file(run_key).and_then(|file| Self::in_file(file, run_key));
        host.with_spare_descriptors(|| open().ok_or(())).ok()
    }

    /// No one else may have the same description of the ledger's file.
    pub fn in_file(file: File, run_key: RunKey) -> Option<Self> {
        let ledger = MmapBox::<Ledger>::view(&file).ok()?;
        if ledger.accounts().count() <= FEW_ACCOUNTS {
            reap(&ledger, &file, ledger.accounts());
        }
        let id = ledger.empty_accounts().find(|id| set_lock(&file, *id, libc::F_WRLCK))?;
        Some(Self { charge: Charge::open(id, &ledger), ledger, run_key })
    }

    /// One for a child that is about to be forked. It starts with the kernel's copy of the page tables.
    pub fn for_child(run_key: RunKey, host: Host) -> Option<Self> {
        let account = Self::open(run_key, host)?;
        if run_key.is_limited {
            let [tables] = status_sizes("self", ["VmPTE"]).unwrap_or_default();
            account.ledger.set_overhead(account.charge.id, tables + PROCESS_BYTES);
        }
        Some(account)
    }

    /// Waits until the limit has room for all that is in the ledger. `help` must let this process shrink, or
    /// return false if it should and cannot.
    pub fn wait_for_room(&self, mut help: impl FnMut() -> bool) {
        let mut wait = Wait::default();
        while wait.goes_on(&self.ledger, self.run_key) && help() {}
    }
}

/// A wait for others to make room.
#[derive(Default)]
pub struct Wait {
    /// The least that has been lacking, and since when.
    least: Option<(u64, Instant)>,
}

impl Wait {
    /// Returns false if it is over. If not, it has slept a little.
    pub fn goes_on(&mut self, ledger: &Ledger, run_key: RunKey) -> bool {
        let shortfall = ledger.shortfall();
        match self.least {
            _ if shortfall == 0 => return false,
            Some((least, since)) if shortfall >= least && since.elapsed() > PATIENCE => {
                ledger.give_up_waiting();
                return false;
            }
            Some((least, _)) if shortfall >= least => {}
            before => {
                if before.is_none() {
                    run_key.wake_pagers();
                }
                self.least = Some((shortfall, Instant::now()));
            }
        }
        std::thread::sleep(NAP);
        true
    }
}
