//! Stands in for the helper where no remote store is built in.

use std::os::fd::{BorrowedFd, RawFd};

use crate::tenancy::link::RunKey;

pub enum Helper {}

impl Helper {
    pub fn new(_: &str, _: RunKey) -> anyhow::Result<Self> {
        anyhow::bail!("this build has no remote store")
    }

    pub fn store_name(&self) -> &str {
        match *self {}
    }

    pub fn listener(&self) -> RawFd {
        match *self {}
    }

    pub fn start(&mut self, _: bool) -> std::io::Result<BorrowedFd<'_>> {
        match *self {}
    }
}
