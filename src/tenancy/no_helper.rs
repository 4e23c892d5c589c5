//! Stands in for the helper where no remote store is built in.

#[cfg(feature = "cli")]
use std::os::fd::{BorrowedFd, RawFd};

use super::link::RunKey;
use crate::error::{Error, Result};

pub enum Helper {}

impl Helper {
    pub fn new(_: &str, _: RunKey) -> Result<Self> {
        Err(Error::Invalid("this build has no remote store".into()))
    }

    pub fn store_name(&self) -> &str {
        match *self {}
    }

    pub fn start_alone(self, _: fn()) -> Result<std::os::unix::net::UnixStream> {
        match self {}
    }

    #[cfg(feature = "cli")]
    pub fn listener(&self) -> RawFd {
        match *self {}
    }

    #[cfg(feature = "cli")]
    pub fn start(&mut self, _: bool) -> std::io::Result<BorrowedFd<'_>> {
        match *self {}
    }
}
