//! The connection on which the keeper gives orders. The kernel raises a SIGSYS for each, which the program never sees.
//!
//! Every process of the run that has shared memory is known to the keeper at all times: a child or a new program
//! inherits a *cover*, and closes that once it has joined. All but [`Link::is_joined`] needs the heap's lock.

use super::watched;
use crate::tenancy::sharing::marks::OPENED_IN_RUN;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use libc::{F_SETFL, O_ASYNC, SIG_BLOCK, SIG_SETMASK, SIGSYS};

use crate::gate::kernel::{change_mask, process_id};
use crate::gate::signals::set::bit;
use crate::sys::fds;
use crate::sys::files::{F_GETSIG, F_SETSIG, control, set_signal_owner};
use crate::sys::guarded::{self, Fd};
use crate::sys::host::Host;
use crate::tenancy::link::RunKey;
use crate::tenancy::sharing::messages::Request;

/// For a process that the keeper cannot reach. No description that it shares may be replaced for the others.
fn disown_descriptions() {
    let own = watched::all().filter(|fd| control(*fd, F_GETSIG, 0) == Ok(OPENED_IN_RUN));
    own.for_each(|fd| _ = control(fd, F_SETSIG, 0));
}

fn connect(run_key: RunKey, request: Request) -> Option<OwnedFd> {
    let socket = run_key.ask_keeper(request, &[]);
    if socket.is_none() {
        disown_descriptions();
    }
    socket
}

pub struct Link {
    socket: Mutex<Option<Fd>>,
    is_joined: AtomicBool,
    /// Set once the process may no longer talk to the keeper.
    has_left: AtomicBool,
    main_has_ended: AtomicBool,
}

impl Link {
    pub const fn new() -> Self {
        Self {
            socket: Mutex::new(None),
            is_joined: AtomicBool::new(false),
            has_left: AtomicBool::new(false),
            main_has_ended: AtomicBool::new(false),
        }
    }

    pub fn socket(&self) -> MutexGuard<'_, Option<Fd>> {
        self.socket.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether it has, or has at least tried to.
    #[inline]
    pub fn is_joined(&self) -> bool {
        self.is_joined.load(SeqCst)
    }

    #[inline]
    pub fn has_left(&self) -> bool {
        self.has_left.load(SeqCst)
    }

    /// Returns whether an order has come already.
    pub fn join(&self, run_key: RunKey, host: Host) -> bool {
        self.is_joined.store(true, SeqCst);
        let Some(socket) = connect(run_key, Request::Join) else { return false };
        let _ = control(socket.as_raw_fd(), F_SETSIG, SIGSYS);
        *self.socket() = Some(host.keep(socket));
        self.direct_signal();
        self.listen()
    }

    /// The signal goes to the main thread while there is one. One for the whole process can wake one thread and be
    /// taken by another, and the first would not know why its call was cut short.
    pub fn direct_signal(&self) {
        if let Some(socket) = &*self.socket() {
            set_signal_owner(socket.as_raw_fd(), process_id(), !self.main_has_ended.load(SeqCst));
        }
    }

    /// Returns whether the signal must be directed anew. It needs no lock.
    pub fn note_end_of_main(&self) -> bool {
        self.main_has_ended.store(true, SeqCst);
        self.is_joined() && !self.has_left()
    }

    /// Has orders raise the signal. Returns whether one has come already.
    pub fn listen(&self) -> bool {
        self.socket().as_ref().is_some_and(|socket| {
            control(socket.as_raw_fd(), F_SETFL, O_ASYNC).is_ok()
                && fds::wait_for_input(socket, Some(0))
        })
    }

    /// Undoes that, and takes a signal that is on its way. It would kill a new program.
    pub fn stop_listening(&self) {
        if let Some(socket) = &*self.socket() {
            let _ = control(socket.as_raw_fd(), F_SETFL, 0);
            change_mask(SIG_SETMASK, change_mask(SIG_BLOCK, bit(SIGSYS)));
        }
    }

    /// For good. A child that `shares_descriptors` must leave the connection to its parent.
    pub fn leave(&self, shares_descriptors: bool) {
        self.has_left.store(true, SeqCst);
        disown_descriptions();
        let socket = self.socket().take();
        if shares_descriptors {
            std::mem::forget(socket);
        }
    }

    /// In a forked child. Returns as [`join`](Self::join) does.
    pub fn rejoin(&self, run_key: RunKey, host: Host) -> bool {
        self.main_has_ended.store(false, SeqCst);
        self.socket().take().is_some() && self.join(run_key, host)
    }
}

/// Its number is one that the program is unlikely to come to.
pub fn cover(run_key: RunKey) -> Option<OwnedFd> {
    let socket = connect(run_key, Request::Cover)?;
    let _ = control(socket.as_raw_fd(), F_SETSIG, OPENED_IN_RUN);
    Some(guarded::copy_high(&socket).unwrap_or(socket))
}
