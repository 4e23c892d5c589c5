//! The socket through which `pagecap top` and `pagecap set` reach a pager or a run.
//!
//! It is a Unix socket in the abstract namespace, `pagecap/PID/N`. Each side checks that the other
//! is the same user. A connection carries one request (`status`, `cap BYTES` or `has PID`) and one
//! reply: `ok` and a line for each [`Row`], or `error` and the reason.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{Backlog, SockFlag, SockType, UnixAddr, accept4, bind, getsockopt, listen};
use nix::unistd::geteuid;

use crate::error::Result;
use crate::stats::Stats;
use crate::sys::host::Host;
use crate::sys::{fds, guarded::Fd};

/// The most connections that have yet to send a request. Past that, the oldest is dropped.
const MOST_WAITING: usize = 8;
/// Tenants in one reply, largest first.
const MOST_ROWS: usize = 64;
pub const PREFIX: &str = "pagecap/";

pub enum Request {
    Status,
    SetCap(usize),
    /// As `Status`, but an error unless this is a run with that process in it.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only a run looks at the number"))]
    Has(i32),
}

/// The statistics of the whole pager (the first row of a reply), or of one tenant.
pub struct Row {
    /// A process's id, or a region's address.
    pub id: u64,
    pub name: String,
    pub suspended: bool,
    pub stats: Stats,
}

impl Row {
    fn encode(&self) -> String {
        let name = self.name.replace(char::is_control, "?");
        format!("\n{}\t{name}\t{}\t{}", self.id, u8::from(self.suspended), self.stats.encode())
    }
}

/// A listening socket that never blocks.
pub fn listener(address: &UnixAddr) -> nix::Result<OwnedFd> {
    let socket = fds::local_socket(SockType::SeqPacket)?;
    fcntl(&socket, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    bind(socket.as_raw_fd(), address)?;
    listen(&socket, Backlog::MAXCONN).map(|()| socket)
}

pub fn accept(listener: impl AsFd) -> Option<OwnedFd> {
    accept4(listener, SockFlag::SOCK_CLOEXEC).ok()
}

pub struct Control {
    listener: Fd,
    waiting: VecDeque<Fd>,
    /// An epoll.
    ready: Fd,
    host: Host,
}

impl Control {
    pub fn open(host: Host) -> nix::Result<Self> {
        let name = format!("{PREFIX}{}/{:x}", std::process::id(), crate::sys::process::random());
        let listener = host.keep(listener(&UnixAddr::new_abstract(name.as_bytes())?)?);
        let ready = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        // Edges only: a connection that cannot be accepted must not keep waking the pager.
        ready.add(&listener, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))?;
        Ok(Self { listener, waiting: VecDeque::new(), ready: host.keep(ready.0), host })
    }

    pub fn fds(&self) -> impl Iterator<Item = RawFd> {
        [&self.listener, &self.ready].into_iter().chain(&self.waiting).map(AsRawFd::as_raw_fd)
    }

    /// Answers whoever has asked. `answer` gives the whole first, then the tenants.
    pub fn serve(&mut self, mut answer: impl FnMut(Request) -> Result<Vec<Row>>) {
        let _ = self
            .ready
            .lend(Epoll, |ready| ready.wait(&mut [EpollEvent::empty(); 1 + MOST_WAITING], 0u8));
        let reply = |socket: &Fd, text: &str| {
            let _ = fds::send(socket, None, text.as_bytes(), &[]);
        };
        let mut answer_one = |socket: &Fd| {
            let mut bytes = [0; 64];
            let text = match fds::receive(socket, &mut bytes) {
                Err(Errno::EAGAIN) => return true,
                received => String::from_utf8_lossy(&bytes[..received.map_or(0, |(len, _)| len)]),
            };
            let request = match text.split_once(' ') {
                Some(("cap", bytes)) => bytes.parse().ok().map(Request::SetCap),
                Some(("has", process)) => process.parse().ok().map(Request::Has),
                _ => (text == "status").then_some(Request::Status),
            };
            match request.map(&mut answer) {
                None => reply(socket, "error not a request"),
                Some(Err(error)) => reply(socket, &format!("error {error}")),
                Some(Ok(mut rows)) => {
                    rows[1..].sort_by_key(|row| std::cmp::Reverse(row.stats.touched_bytes));
                    let lines: String = rows.iter().take(1 + MOST_ROWS).map(Row::encode).collect();
                    reply(socket, &format!("ok{lines}"));
                }
            }
            let _ = self.ready.lend(Epoll, |ready| ready.delete(socket));
            false
        };
        self.waiting.retain(&mut answer_one);
        for _ in 0..MOST_WAITING {
            let Some(socket) = accept(&self.listener).map(|fd| self.host.keep(fd)) else { return };
            let user = getsockopt(&socket, PeerCredentials).map(|peer| peer.uid());
            if user != Ok(geteuid().as_raw()) {
                reply(&socket, "error it belongs to another user; run this as that user");
            } else if answer_one(&socket) {
                let _ = self.ready.lend(Epoll, |ready| {
                    ready.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))
                });
                self.waiting.push_back(socket);
                self.waiting.drain(..self.waiting.len().saturating_sub(MOST_WAITING));
            }
        }
        // A flood of connections waits its turn behind faults.
        let again = &mut EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
        let _ = self.ready.lend(Epoll, |ready| ready.modify(&self.listener, again));
    }
}

impl AsFd for Control {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ready.as_fd()
    }
}
