//! A process's tie to the `pagecap run` that divides the cap.
//!
//! The process connects to a local socket and sends the run's secret with its [`Ledger`], a page of
//! shared memory. From then on a byte in either direction means "look at the ledger", and a closed
//! socket means that the other side is gone, however it went.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use bytemuck::Zeroable;
use nix::errno::Errno;
use nix::sys::socket::{SockType, UnixAddr, connect};

use crate::stats::{Counter, Counters};
use crate::sys::fds;
use crate::sys::memory::{Plot, Sharable};

/// A pager's counters, and what the supervisor allows it.
#[derive(Zeroable)]
#[repr(C)]
pub struct Ledger {
    pub counters: Counters,
    /// The cap that the process is to keep to, or 0 until there is one.
    pub grant: Counter,
    pub suspended: Counter,
    /// 1 while it is to bring in no more pages, because others have yet to make room.
    pub crowded: Counter,
    /// The supervisor wants a byte when this many have been touched, or at any activity if it dozes.
    pub nudge_at: Counter,
    pub dozing: Counter,
    /// 1 in a forked child, which may be about to exec.
    pub forked: Counter,
    /// 1 if only large blocks are paged.
    pub limited: Counter,
}

// SAFETY: it is `repr(C)`, and all counters.
unsafe impl Sharable for Ledger {}

/// What lets a process join a run. Anyone can see the first number, in the socket's name.
#[derive(Clone, Copy)]
pub struct Invitation {
    pub run: u64,
    pub secret: u64,
}

impl Invitation {
    /// Holds the invitation, and then the run's options as `name=value`.
    #[cfg(any(feature = "cli", feature = "preload"))]
    pub const VARIABLE: &str = "PAGECAP_RUN";
    #[cfg(any(feature = "cli", feature = "preload"))]
    pub const SEPARATOR: &str = "\x1f";

    #[cfg(feature = "cli")]
    pub fn to_text(self) -> String {
        format!("{:x}.{:x}", self.run, self.secret)
    }

    #[cfg(feature = "preload")]
    pub fn parse(text: &str) -> Option<Self> {
        let [run, secret] = <[&str; 2]>::from(text.split_once('.')?);
        Some(Self {
            run: u64::from_str_radix(run, 16).ok()?,
            secret: u64::from_str_radix(secret, 16).ok()?,
        })
    }

    pub fn address(self) -> UnixAddr {
        let name = format!("pagecap-run/{:x}", self.run);
        UnixAddr::new_abstract(name.as_bytes()).expect("the name is short")
    }
}

/// One end of the socket.
pub struct Link(pub OwnedFd);

impl Link {
    /// Starts the ledger afresh, in shared memory. `None` if the supervisor cannot be reached.
    pub fn join(
        invitation: Invitation,
        ledger: &Plot<Ledger>,
        fill: impl FnOnce(),
    ) -> Option<Self> {
        let file = ledger.share_afresh().ok();
        fill();
        let file = file?;
        let socket = fds::local_socket(SockType::SeqPacket).ok()?;
        connect(socket.as_raw_fd(), &invitation.address()).ok()?;
        fds::send(&socket, None, &invitation.secret.to_ne_bytes(), &[file.as_raw_fd()]).ok()?;
        Some(Self(socket))
    }

    pub fn nudge(&self) {
        let _ = fds::send(&self.0, None, &[0], &[]);
    }

    /// Takes the nudges that have come. Returns false if the other side is gone.
    pub fn listen(&self) -> bool {
        loop {
            match fds::receive(&self.0, &mut [0]) {
                Ok((1.., _)) | Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => return true,
                _ => return false,
            }
        }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
