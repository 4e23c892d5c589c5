//! A remote store, as a process behind the gate has it. A client for one needs threads, a resolver and a whole
//! libc, so it runs in a *helper* process (`tenancy::helper`), and this only talks to that.
//!
//! The helper knows nothing that it cannot find out again. Each request says all that it needs, and may be made
//! twice. So when a helper dies, the request is simply made to the next.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use bytemuck::{Pod, Zeroable};
use nix::sys::socket::{SockType, UnixAddr, bind};

use super::Store;
use crate::sys::guarded::Fd;
use crate::sys::host::Host;
use crate::sys::{fds, process};

/// So many requests of a process can be under way at once.
const CONNECTIONS: usize = 4;
/// No request is larger. This bounds the helper's buffers, which are outside the cap.
pub const MOST_BYTES: usize = 256 << 10;
/// A request that so many helpers have died of is given up.
const MOST_ATTEMPTS: usize = 10;

pub const READ: u64 = 0;
pub const WRITE: u64 = 1;
pub const RELEASE: u64 = 2;

/// The bytes of a write follow it. The answer is the length of an error's text as a `u32`, and then that text,
/// or if it is 0, the bytes of a read.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Request {
    pub operation: u64,
    /// The random number of one process's store.
    pub store: u64,
    /// It rises with each request, so that one which comes late undoes nothing.
    pub stamp: u64,
    pub offset: u64,
    pub len: u64,
}

/// A socket has this name for as long as any process may read a store. Children inherit it, and an exec or an
/// exit closes it.
pub fn presence_address(run: u64, store: u64) -> UnixAddr {
    UnixAddr::new_abstract(format!("pagecap-pages/{run:x}/{store:x}").as_bytes())
        .expect("the name is short")
}

/// How to reach a run's helper.
#[derive(Clone)]
pub struct Endpoint {
    /// What messages call the store.
    pub name: String,
    pub run: u64,
    /// Makes a connection that has been let in, and has no time limit.
    pub connect: Arc<dyn Fn() -> Option<OwnedFd> + Send + Sync>,
    pub host: Host,
}

/// One process's connections, for its own store and those that it has inherited.
struct Connections {
    endpoint: Endpoint,
    /// Each keeps its number for good, and is used under its lock.
    sockets: [(OnceLock<Fd>, Mutex<()>); CONNECTIONS],
    next: AtomicUsize,
}

impl Connections {
    fn new(endpoint: Endpoint) -> Arc<Self> {
        Arc::new(Self { endpoint, sockets: Default::default(), next: 0.into() })
    }

    fn connect(&self) -> io::Result<Fd> {
        let Endpoint { connect, host, .. } = &self.endpoint;
        let gone = || io::Error::other("the store's helper process cannot be reached");
        host.with_spare_descriptors(|| connect().map(|socket| host.keep(socket)).ok_or_else(gone))
    }

    /// The caller has the socket's lock.
    fn open<'a>(&self, socket: &'a OnceLock<Fd>) -> io::Result<&'a Fd> {
        socket.get().map_or_else(|| self.connect().map(|new| socket.get_or_init(|| new)), Ok)
    }

    /// The inner error is the store's.
    fn exchange(
        socket: &Fd,
        request: &Request,
        sent: &[u8],
        received: &mut [u8],
    ) -> io::Result<io::Result<()>> {
        let mut error_len = [0; size_of::<u32>()];
        fds::send_all(socket, &[bytemuck::bytes_of(request), sent])?;
        fds::receive_exact(socket, &mut error_len)?;
        let mut error = vec![0; u32::from_ne_bytes(error_len) as usize];
        if error.is_empty() {
            return fds::receive_exact(socket, received).map(Ok);
        }
        fds::receive_exact(socket, &mut error)?;
        Ok(Err(io::Error::other(String::from_utf8_lossy(&error))))
    }

    fn call(&self, request: &Request, sent: &[u8], received: &mut [u8]) -> io::Result<()> {
        let free =
            self.sockets.iter().find_map(|(socket, lock)| Some((socket, lock.try_lock().ok()?)));
        let (socket, _turn) = free.unwrap_or_else(|| {
            let (socket, lock) = &self.sockets[self.next.fetch_add(1, Relaxed) % CONNECTIONS];
            (socket, lock.lock().unwrap_or_else(PoisonError::into_inner))
        });
        let socket = self.open(socket)?;
        for _ in 0..MOST_ATTEMPTS {
            match Self::exchange(socket, request, sent, received) {
                Ok(outcome) => return outcome,
                Err(_) => fds::replace(socket.as_fd(), &self.connect()?)?,
            }
        }
        Err(io::Error::other("the store's helper process keeps dying"))
    }
}

pub struct Remote {
    connections: Arc<Connections>,
    number: u64,
    /// See [`presence_address`]. It is made before the first write.
    presence: Arc<OnceLock<Fd>>,
    /// The next stamp. `None` if the store is an ancestor's, and only to be read.
    clock: Option<Mutex<u64>>,
}

impl Remote {
    /// An empty one, which has no descriptor yet.
    pub fn new(endpoint: Endpoint) -> Self {
        let (connections, clock) = (Connections::new(endpoint), Some(Mutex::new(0)));
        Self { connections, number: process::random(), presence: Arc::default(), clock }
    }

    /// In a forked child: a store for its own writes.
    pub fn for_child(&self) -> Self {
        Self::new(self.connections.endpoint.clone())
    }

    /// In a forked child: an ancestor's store, through the connections of this one.
    pub fn reading(&self, theirs: &Self) -> Self {
        let (connections, presence) = (self.connections.clone(), theirs.presence.clone());
        Self { connections, number: theirs.number, presence, clock: None }
    }

    /// Opens all its descriptors. Later, a thread of the program might count on the number that each has for a
    /// moment, or have left the network namespace.
    pub fn prepare(&self) {
        let _ = self.next_stamp();
        for (socket, lock) in &self.connections.sockets {
            let _ = lock.try_lock().map(|_turn| self.connections.open(socket));
        }
    }

    /// For a request that changes the store.
    fn next_stamp(&self) -> io::Result<u64> {
        let clock = self
            .clock
            .as_ref()
            .ok_or_else(|| io::Error::other("a forked child cannot write to its parent's store"))?;
        let mut stamp = clock.lock().unwrap_or_else(PoisonError::into_inner);
        if self.presence.get().is_none() {
            let Endpoint { run, host, .. } = self.connections.endpoint;
            let socket = host.with_spare_descriptors(|| {
                fds::local_socket(SockType::Datagram).map(|it| host.keep(it))
            })?;
            bind(socket.as_raw_fd(), &presence_address(run, self.number))?;
            self.presence.get_or_init(|| socket);
        }
        *stamp += 1;
        Ok(*stamp)
    }

    fn request(&self, operation: u64, stamp: u64, offset: u64, len: usize) -> Request {
        Request { operation, store: self.number, stamp, offset, len: len as u64 }
    }
}

impl Store for Remote {
    fn name(&self) -> String {
        self.connections.endpoint.name.clone()
    }

    fn read(&self, batch: &mut [(u64, &mut [u8])]) -> io::Result<()> {
        let mut pieces = batch
            .iter_mut()
            .flat_map(|(at, bytes)| (*at..).step_by(MOST_BYTES).zip(bytes.chunks_mut(MOST_BYTES)));
        pieces.try_for_each(|(at, bytes)| {
            self.connections.call(&self.request(READ, 0, at, bytes.len()), &[], bytes)
        })
    }

    fn write(&self, batch: &[(u64, &[u8])]) -> io::Result<()> {
        let stamp = self.next_stamp()?;
        let mut pieces = batch
            .iter()
            .flat_map(|(at, bytes)| (*at..).step_by(MOST_BYTES).zip(bytes.chunks(MOST_BYTES)));
        pieces.try_for_each(|(at, bytes)| {
            self.connections.call(&self.request(WRITE, stamp, at, bytes.len()), bytes, &mut [])
        })
    }

    fn release(&self, bytes: Range<u64>) {
        // Pages that cannot be removed now go when they are overwritten, or with the process.
        if self.presence.get().is_some()
            && let Ok(stamp) = self.next_stamp()
        {
            let request =
                self.request(RELEASE, stamp, bytes.start, (bytes.end - bytes.start) as usize);
            let _ = self.connections.call(&request, &[], &mut []);
        }
    }

    fn inherit(&self) -> io::Result<Box<dyn Store>> {
        Ok(Box::new(self.for_child().reading(self)))
    }
}
