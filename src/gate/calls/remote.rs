//! Memory that a call names by a process's id. That process's pager must bring it in.

use std::time::{Duration, Instant};

use super::hold;
use super::shape::Direction;
use super::structs::iovec;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::heap::{Heap, in_space, pages_over};
use crate::gate::heap_lock::with_heap;
use crate::gate::kernel::{self, failure};
use crate::gate::process::{in_context, process};
use crate::gate::task::Task;
use crate::gate::threads::count_stopped;
use crate::sys::tasks::process_of;
use crate::tenancy::peer::{Access, Peer, Request};

/// Before it asks a busy pager again.
const NAP: Duration = Duration::from_micros(200);

/// For how long an answer is awaited: while the process is stopped, while one thread is, which may have the
/// pager's lock, and in any case. A tracer such as strace stops threads only for moments.
const TIMEOUTS: [Duration; 3] =
    [Duration::from_millis(200), Duration::from_secs(5), Duration::from_secs(60)];

pub struct Remote {
    task: &'static Task,
    process: i32,
    direction: Direction,
    access: Access,
    peer: Option<Peer>,
}

/// How many of some bytes the kernel can now reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// All, as there is no pager.
    Unpaged,
    Held(usize),
    /// The pager does not answer, as when its process is stopped.
    Unknown,
}

impl Remote {
    /// `thread` is any of the process's threads.
    pub fn new(task: &'static Task, thread: i32, direction: Direction, is_forced: bool) -> Self {
        // SAFETY: signal 0 is never sent.
        let probe = unsafe { own_call(Sysno::tgkill, [thread as usize, thread as usize, 0]) };
        let is_first = probe != failure(nix::Error::ESRCH);
        let process = if is_first { None } else { in_context(|| process_of(thread)) };
        let access = match direction {
            Direction::In if !is_forced => Access::Read,
            Direction::Out if !is_forced => Access::Write,
            Direction::In => Access::ForcedRead,
            Direction::Out => Access::ForcedWrite,
        };
        Self { task, process: process.unwrap_or(thread), direction, access, peer: None }
    }

    fn hold_own(&self, [at, len]: iovec) -> Reach {
        let Some(shared) = hold::pager_of(at, len) else { return Reach::Unpaged };
        let len = len.min(in_context(|| shared.piece_to_hold()));
        if self.access.is_forced() {
            let (pages, write) = (pages_over(at, len), self.access == Access::ForcedWrite);
            with_heap(self.task, |heap| {
                if let Heap::Paged(pager) = heap {
                    in_space(pager, move |space| space.unpage_protected(pages, write));
                }
            });
        }
        hold::bytes(self.task, at, len, self.direction);
        Reach::Held(len)
    }

    fn ask_peer(&mut self, request: Request) -> Reach {
        let connect = |id: i32| Peer::connect(process().settings().run_key, id, process().host());
        let (id, mut since) = (self.process, [None; 3]);
        let mut is_stuck = || {
            let (stopped, all) = count_stopped(id);
            let seen = [all > 0 && stopped == all, stopped > 0, true];
            let now = Instant::now();
            since = [0, 1, 2].map(|kind| since[kind].or(Some(now)).filter(|_| seen[kind]));
            since.iter().zip(TIMEOUTS).any(|(since, most)| since.is_some_and(|it| now - it >= most))
        };
        loop {
            let mut peer =
                match self.peer.take().map_or_else(|| connect(self.process), |it| Ok(Some(it))) {
                    Ok(Some(peer)) => peer,
                    Ok(None) => return Reach::Unpaged,
                    Err(_) => return Reach::Unknown,
                };
            match peer.hold(request, &mut is_stuck) {
                None => return Reach::Unknown,
                Some(0) => std::thread::sleep(NAP),
                Some(len) => {
                    self.peer = Some(peer);
                    return Reach::Held(len);
                }
            }
        }
    }

    /// Has a pager that has no thread start one, while it still can.
    pub fn wake(&mut self) {
        self.hold([0, 1]);
    }

    /// Has `access` read or write the first of some bytes. If the process got its pager meanwhile, that may
    /// have taken them away, so it is called again.
    pub fn with<T>(&mut self, bytes: iovec, mut access: impl FnMut(Reach) -> T) -> T {
        let reach = self.hold(bytes);
        let result = access(reach);
        match (reach == Reach::Unpaged).then(|| self.hold(bytes)) {
            None | Some(Reach::Unpaged) => result,
            Some(reach) => access(reach),
        }
    }

    /// Brings in the first of some bytes. They stay until the next are asked for, or the task's holds end.
    fn hold(&mut self, [at, len]: iovec) -> Reach {
        let (task, request) = (self.task, Request { at, len, access: self.access });
        // SAFETY: the call has no arguments.
        let is_parent = || self.process == unsafe { own_call(Sysno::getppid, []) } as i32;
        if self.process == kernel::process_id() || (task.is_vm_sharer.get() && is_parent()) {
            self.hold_own([at, len])
        } else if at.checked_add(len).is_none() || process().filters.kill_pager() {
            Reach::Unpaged
        } else {
            in_context(|| process().safepoint.during(task, || self.ask_peer(request)))
        }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        if let Some(peer) = self.peer.take() {
            in_context(|| drop(peer));
        }
    }
}
