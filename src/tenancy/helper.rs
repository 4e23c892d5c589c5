//! The *helper*: the process that is the client of a remote store for all of a run, or of a program with
//! `PagedAlloc` (see `store::remote`).
//!
//! The supervisor keeps its socket open, so requests wait there while a helper that has died is replaced.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::Scope;
use std::time::{Duration, Instant};

use bytemuck::Zeroable;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::sys::socket::{AddressFamily, Backlog, SockFlag, SockType, bind, connect, listen, socket};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

use super::link::RunKey;
use crate::error::{Error, Result};
use crate::store::redis::relay::Relay;
use crate::store::remote::{MOST_BYTES, RELEASE, Request, WRITE, presence_address};
use crate::sys::{fds, process};

/// How often the stores of processes that have ended are looked for.
const SWEEP_PERIOD: Duration = Duration::from_secs(1);
/// A helper that lived for less than this is followed by one that waits as long, in case they all die at once.
const SHORTEST_LIFE: Duration = Duration::from_millis(50);
const STACK_BYTES: usize = 256 << 10;

struct Started {
    id: Pid,
    at: Instant,
    /// Nothing is sent over it. Each end sees the other's close.
    lifeline: UnixStream,
}

pub struct Helper {
    relay: Relay,
    run_key: RunKey,
    listener: UnixListener,
    started: Option<Started>,
}

impl Helper {
    /// Checks the store at `url`, and starts nothing yet.
    pub fn new(url: &str, run_key: RunKey) -> Result<Self> {
        let relay = Relay::open(url, run_key.run)?;
        let open = || -> nix::Result<OwnedFd> {
            // Two helpers may share it for a while, and only one gets each connection.
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let listener = socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
            bind(listener.as_raw_fd(), &run_key.helper_address())?;
            listen(&listener, Backlog::MAXCONN).map(|()| listener)
        };
        let listener = open().map_err(Error::os("open a local socket"))?.into();
        Ok(Self { relay, run_key, listener, started: None })
    }

    pub fn store_name(&self) -> &str {
        self.relay.name()
    }

    pub fn listener(&self) -> RawFd {
        self.listener.as_raw_fd()
    }

    /// Starts the process, or its successor. What is returned can be read once that has ended. With
    /// `follows_others`, it first looks for the keys of earlier helpers.
    pub fn start(&mut self, follows_others: bool) -> io::Result<BorrowedFd<'_>> {
        let last = self.started.take();
        // If it was this process's child, and has not been reaped.
        last.as_ref().inspect(|last| _ = waitpid(last.id, Some(WaitPidFlag::WNOHANG)));
        let (lifeline, theirs) = UnixStream::pair()?;
        // SAFETY: the only other thread that there can be copies standard input, and shares nothing.
        if let ForkResult::Parent { child } = unsafe { unistd::fork() }? {
            return Ok(self
                .started
                .insert(Started { id: child, at: Instant::now(), lifeline })
                .lifeline
                .as_fd());
        }
        // SAFETY: no other descriptor is used from here on, and no destructor runs.
        unsafe { self.detach(c"pagecap-helper", &theirs) };
        if last.as_ref().is_some_and(|last| last.at.elapsed() < SHORTEST_LIFE) {
            std::thread::sleep(SHORTEST_LIFE);
        }
        let connections = AtomicUsize::new(0);
        std::thread::scope(|scope| {
            let keeper =
                std::thread::Builder::new().spawn_scoped(scope, || self.keep_keys(follows_others));
            if keeper.is_ok() {
                self.accept_until_unneeded(scope, &theirs, &connections);
                self.remove_unneeded();
            }
            process::exit(0)
        })
    }

    /// Where there is no supervisor: starts a process that does its part, which is to replace the helper. That
    /// is no child of this one, which may wait for all of its own. It ends once all copies of the result are closed.
    pub fn start_alone(mut self, in_child: fn()) -> Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair().map_err(Error::os("open a local socket"))?;
        // SAFETY: libc's own locks are safe in a child, and the allocator has yet to give out a block.
        let fork = || unsafe { unistd::fork() };
        if let ForkResult::Parent { child } = fork().map_err(Error::os("start a process"))? {
            return match waitpid(child, None) {
                Ok(WaitStatus::Exited(_, 1..)) => Err(Error::os("start a process")(Errno::EAGAIN)),
                _ => Ok(ours),
            };
        }
        in_child();
        match fork() {
            Ok(ForkResult::Child) => {}
            outcome => process::exit(outcome.is_err().into()),
        }
        // SAFETY: no other descriptor is used from here on, and no destructor runs.
        unsafe { self.detach(c"pagecap-standby", &theirs) };
        for has_predecessor in [false].into_iter().chain(std::iter::repeat(true)) {
            let Ok(helper) = self.start(has_predecessor) else {
                std::thread::sleep(SHORTEST_LIFE);
                continue;
            };
            let mut fds = [theirs.as_fd(), helper].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            while poll(&mut fds, PollTimeout::NONE).is_err() {}
            if fds[0].any() != Some(false) {
                break;
            }
        }
        process::exit(0)
    }

    /// Has a forked child let go of its parent's terminal, folder and files.
    ///
    /// # Safety
    ///
    /// No descriptor but the listener and `lifeline` may be used afterwards.
    unsafe fn detach(&self, name: &CStr, lifeline: &UnixStream) {
        let _ = (SigSet::all().thread_block(), unistd::setsid(), unistd::chdir("/"));
        let _ = nix::sys::prctl::set_name(name);
        fds::raise_limit();
        // SAFETY: as required.
        unsafe { fds::close_all_but(vec![self.listener(), lifeline.as_raw_fd()]) };
        std::mem::forget(
            [(); 3].map(|()| File::options().read(true).write(true).open("/dev/null")),
        );
    }

    /// Whether any process may still read a store. If that cannot be told, it may.
    fn is_needed(&self, store: u64) -> bool {
        let address = presence_address(self.run_key.run, store);
        let probe =
            fds::local_socket(SockType::Datagram).and_then(|it| connect(it.as_raw_fd(), &address));
        probe != Err(Errno::ECONNREFUSED)
    }

    fn remove_unneeded(&self) {
        let unneeded = self.relay.stores().into_iter().filter(|store| !self.is_needed(*store));
        unneeded.for_each(|store| self.relay.remove(store));
    }

    /// Removes the keys that are no longer needed, and keeps the others from expiring.
    fn keep_keys(&self, mut has_unknown: bool) {
        let (relay, mut refreshed) = (&self.relay, None::<Instant>);
        loop {
            has_unknown = has_unknown && relay.recover().inspect(|()| refreshed = None).is_err();
            self.remove_unneeded();
            if refreshed.is_none_or(|at| at.elapsed() >= relay.refresh_period()) {
                refreshed = Some(Instant::now());
                relay.refresh();
            }
            std::thread::sleep(SWEEP_PERIOD.min(relay.refresh_period() / 2));
        }
    }

    /// A run can outlive its supervisor. So the helper goes on for as long as a process has use for it.
    fn accept_until_unneeded<'a>(
        &'a self,
        scope: &'a Scope<'a, '_>,
        lifeline: &UnixStream,
        connections: &'a AtomicUsize,
    ) {
        let mut is_supervised = true;
        while is_supervised
            || connections.load(SeqCst) > 0
            || self.relay.stores().into_iter().any(|store| self.is_needed(store))
        {
            let mut fds = [self.listener.as_fd(), lifeline.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = match is_supervised {
                true => poll(&mut fds, PollTimeout::NONE),
                false => poll(&mut fds[..1], SHORTEST_LIFE.as_millis() as u16),
            };
            is_supervised &= fds[1].any() == Some(false);
            match self.listener.accept() {
                Ok((socket, _)) => {
                    connections.fetch_add(1, SeqCst);
                    let serve = move || {
                        let _ = self.serve(&socket.into());
                        connections.fetch_sub(1, SeqCst);
                    };
                    if std::thread::Builder::new()
                        .stack_size(STACK_BYTES)
                        .spawn_scoped(scope, serve)
                        .is_err()
                    {
                        connections.fetch_sub(1, SeqCst);
                    }
                }
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                // It is out of descriptors, and the connection stays queued.
                Err(_) => std::thread::sleep(SHORTEST_LIFE),
            }
        }
    }

    /// Answers a connection's requests, until it is closed.
    fn serve(&self, socket: &OwnedFd) -> io::Result<()> {
        let (mut request, is_admitted) = (Request::zeroed(), self.run_key.admits(socket));
        while is_admitted
            && fds::receive_exact(socket, bytemuck::bytes_of_mut(&mut request)).is_ok()
        {
            let len = if request.operation == RELEASE { 0 } else { request.len as usize };
            let mut bytes =
                vec![
                    0;
                    Some(len).filter(|len| *len <= MOST_BYTES).ok_or(io::ErrorKind::InvalidData)?
                ];
            if request.operation == WRITE {
                fds::receive_exact(socket, &mut bytes)?;
            }
            match self.relay.serve(&request, &mut bytes).map_err(|cause| cause.to_string()) {
                Ok(()) if request.operation == WRITE => {
                    fds::send_all(socket, &[&0u32.to_ne_bytes()])?
                }
                Ok(()) => fds::send_all(socket, &[&0u32.to_ne_bytes(), &bytes])?,
                Err(text) => {
                    fds::send_all(socket, &[&(text.len() as u32).to_ne_bytes(), text.as_bytes()])?
                }
            }
        }
        Ok(())
    }
}
