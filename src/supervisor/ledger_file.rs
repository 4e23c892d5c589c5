//! The run's ledger, as the supervisor has it.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, RawFd};

use crate::sys::memory::MmapBox;
use crate::tenancy::account;
use crate::tenancy::ledger::{AccountId, Ledger};
use crate::tenancy::link::RunKey;

pub struct LedgerFile {
    ledger: MmapBox<Ledger>,
    /// `None` if there can be no file, as under a tight `ulimit`. Each process then keeps to its share alone.
    file: Option<File>,
}

impl LedgerFile {
    pub fn new(run_key: RunKey) -> io::Result<Self> {
        let file = MmapBox::<Ledger>::new_file(&account::file_name(run_key)).ok();
        Ok(Self { ledger: file.as_ref().map_or_else(MmapBox::new, MmapBox::view)?, file })
    }

    pub fn fd(&self) -> Option<RawFd> {
        self.file.as_ref().map(AsRawFd::as_raw_fd)
    }

    /// A description of the file for one process alone.
    pub fn reopen(&self) -> Option<File> {
        account::reopen(&format!("/proc/self/fd/{}", self.fd()?))
    }

    /// Clears those of some accounts whose owners are dead.
    pub fn reap(&self, ids: impl Iterator<Item = AccountId>) {
        if let Some(file) = &self.file {
            account::reap(&self.ledger, file, ids);
        }
    }
}

impl Deref for LedgerFile {
    type Target = Ledger;

    fn deref(&self) -> &Ledger {
        &self.ledger
    }
}
