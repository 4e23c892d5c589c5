//! How one process has another's pager bring pages in, before the kernel reads or writes them for it.
//!
//! Each heap's pager listens on an abstract Unix socket. A request is an address, a length and an [`Access`].
//! The answer is how many of those bytes stay in place until the next request or the end of the connection,
//! or 0 to ask again later.

use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{Shutdown, SockType, UnixAddr, connect, getsockopt, shutdown};

use super::link::RunKey;
use crate::sys::fds;
use crate::sys::guarded::Fd;
use crate::sys::host::Host;

/// How long to wait for an answer before the pager is woken, and then between asking whether to give up.
const WAIT_MILLIS: [u8; 2] = [2, 50];

/// What the kernel is going to do. The forced kinds ignore the program's protections, as a debugger does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    ForcedRead,
    ForcedWrite,
}

impl Access {
    pub fn is_forced(self) -> bool {
        matches!(self, Self::ForcedRead | Self::ForcedWrite)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub at: usize,
    pub len: usize,
    pub access: Access,
}

impl Request {
    pub const BYTES: usize = size_of::<[usize; 3]>();

    fn encode(self) -> [u8; Self::BYTES] {
        bytemuck::cast([self.at, self.len, self.access as usize])
    }

    pub fn decode(bytes: [u8; Self::BYTES]) -> Option<Self> {
        let [at, len, access]: [usize; 3] = bytemuck::cast(bytes);
        let access =
            *[Access::Read, Access::Write, Access::ForcedRead, Access::ForcedWrite].get(access)?;
        at.checked_add(len).filter(|_| len > 0).map(|_| Self { at, len, access })
    }
}

pub fn address(run_key: Option<RunKey>, process: i32) -> nix::Result<UnixAddr> {
    let run = run_key.map_or(0, |run_key| run_key.run);
    UnixAddr::new_abstract(format!("pagecap-peer/{run:x}/{process}").as_bytes())
}

/// A connection to another process's pager.
pub struct Peer {
    socket: Fd,
    run_key: Option<RunKey>,
}

impl Peer {
    /// `None` if the process has no pager.
    pub fn connect(run_key: Option<RunKey>, process: i32, host: Host) -> nix::Result<Option<Self>> {
        let socket = fds::local_socket(SockType::SeqPacket)?;
        match connect(socket.as_raw_fd(), &address(run_key, process)?) {
            Err(Errno::ECONNREFUSED) => return Ok(None),
            Err(Errno::EINTR) => return Self::connect(run_key, process, host),
            outcome => outcome?,
        }
        let is_its = getsockopt(&socket, PeerCredentials)?.pid() == process;
        Ok(is_its.then(|| Self { socket: host.keep(socket), run_key }))
    }

    /// Returns how many of the bytes are in place. `None` if the pager cannot answer, or it `gives_up`.
    pub fn hold(&mut self, request: Request, mut gives_up: impl FnMut() -> bool) -> Option<usize> {
        // A pager that is busy may have answered already.
        let _ = fds::send(&self.socket, None, &request.encode(), &[]);
        let mut millis = WAIT_MILLIS[0];
        while poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], millis) != Ok(1) {
            if gives_up() {
                return None;
            }
            self.run_key.inspect(|run_key| run_key.wake_pagers());
            millis = WAIT_MILLIS[1];
        }
        let mut answer = [0; size_of::<usize>()];
        let (len, _) = fds::receive(&self.socket, &mut answer).ok()?;
        (len == answer.len()).then(|| usize::from_ne_bytes(answer).min(request.len))
    }
}

impl Drop for Peer {
    /// A child that another thread has forked may have a copy of the socket.
    fn drop(&mut self) {
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_comes_back_as_it_was_and_a_senseless_one_is_refused() {
        let request = Request { at: 1 << 40, len: 9, access: Access::ForcedWrite };
        assert_eq!(Request::decode(request.encode()), Some(request));
        for words in [[8, 0, 0], [8, usize::MAX, 0], [8, 8, 4]] {
            assert_eq!(Request::decode(bytemuck::cast::<[usize; 3], _>(words)), None);
        }
    }
}
