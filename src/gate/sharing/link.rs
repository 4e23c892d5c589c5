//! The connection on which the keeper gives orders. The kernel raises a SIGBUS for each, which the program never sees.
//!
//! Every process of the run that has shared memory is known to the keeper at all times: a child or a new program
//! inherits a *cover*, and closes that once it has joined. All but [`Link::is_joined`] needs the heap's lock.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use libc::{F_SETFL, O_ASYNC, POLLIN, SIG_BLOCK, SIG_SETMASK, SIGBUS};

use super::watched;
use crate::gate::kernel::{change_mask, poll_now, process_id};
use crate::gate::signals::set::bit;
use crate::sys::fds;
use crate::sys::files::{F_GETSIG, F_SETSIG, control, set_signal_owner};
use crate::sys::guarded::{self, Fd};
use crate::sys::host::Host;
use crate::tenancy::link::RunKey;
use crate::tenancy::sharing::marks::OPENED_IN_RUN;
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
}

impl Link {
    pub const fn new() -> Self {
        Self {
            socket: Mutex::new(None),
            is_joined: AtomicBool::new(false),
            has_left: AtomicBool::new(false),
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

    /// Returns whether an order has come already. `listener` is the thread that is to be told of those.
    pub fn join(&self, run_key: RunKey, host: Host, listener: i32) -> bool {
        self.is_joined.store(true, SeqCst);
        let Some(socket) = connect(run_key, Request::Join) else { return false };
        let _ = control(socket.as_raw_fd(), F_SETSIG, SIGBUS);
        *self.socket() = Some(host.keep(socket));
        self.direct_to(listener);
        self.listen()
    }

    pub fn direct_to(&self, listener: i32) {
        self.socket().as_ref().inspect(|socket| set_signal_owner(socket.as_raw_fd(), listener));
    }

    /// It needs no lock and no context, and never waits.
    #[inline]
    pub fn may_have_order(&self) -> bool {
        let has_input = |socket: &Fd| poll_now(socket.as_raw_fd(), POLLIN) == POLLIN;
        self.is_joined()
            && self.socket.try_lock().map_or(true, |it| it.as_ref().is_some_and(has_input))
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
            change_mask(SIG_SETMASK, change_mask(SIG_BLOCK, bit(SIGBUS)));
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
        self.socket().take().is_some() && self.join(run_key, host, process_id())
    }
}

/// Its number is one that the program is unlikely to come to.
pub fn cover(run_key: RunKey) -> Option<OwnedFd> {
    let socket = connect(run_key, Request::Cover)?;
    let _ = control(socket.as_raw_fd(), F_SETSIG, OPENED_IN_RUN);
    Some(guarded::copy_high(&socket).unwrap_or(socket))
}
