//! Direct reads and writes through Linux AIO, which containers allow where they refuse io_uring.

use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::guarded::Fd;
use super::host::Host;
use super::ring::Ring;
use super::vm;

/// All processes together may ask for only `fs.aio-max-nr`, which is 65,536 by default.
const DEPTH: usize = 64;
const SIGNAL_EVENTFD: u32 = 1;

/// `struct io_event`: the request's own number, its address, and two results.
pub type Event = [u64; 4];

pub struct Aio {
    context: usize,
    /// Counts the events that wait.
    ended: Fd,
    queued: Vec<libc::iocb>,
    finished: Vec<(u64, Option<usize>)>,
    /// Those that the kernel has.
    flying: usize,
}

impl Aio {
    /// `None` where AIO is missing, forbidden or used up.
    pub fn new(host: Host) -> Option<Self> {
        let ended = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).ok()?;
        let (ended, mut context) = (host.keep(OwnedFd::from(ended)), 0usize);
        // SAFETY: the call only fills in the number.
        unsafe { vm::call(libc::SYS_io_setup, [DEPTH, &raw mut context as usize, 0, 0, 0, 0]) }
            .ok()?;
        Some(Self { context, ended, queued: Vec::new(), finished: Vec::new(), flying: 0 })
    }

    /// Takes the events that the eventfd has counted, and no more, so that it is readable while any wait.
    fn collect(&mut self) {
        let (mut count, mut events) = ([0; 8], [Event::default(); DEPTH]);
        let _ = nix::unistd::read(&self.ended, &mut count);
        let mut count = (u64::from_ne_bytes(count) as usize).min(self.flying);
        while count > 0 {
            let arguments = [self.context, count, count, events.as_mut_ptr() as usize, 0, 0];
            // SAFETY: there is room for all that are in flight.
            let got = match unsafe { vm::call(libc::SYS_io_getevents, arguments) } {
                Err(Errno::EINTR) => 0,
                outcome => super::stderr::must(outcome, "finish swap I/O (try --disable aio)"),
            };
            let outcome = |[id, _, moved, _]: &Event| (*id, usize::try_from(*moved as i64).ok());
            self.finished.extend(events[..got].iter().map(outcome));
            (count, self.flying) = (count - got, self.flying - got);
        }
    }
}

impl Ring for Aio {
    unsafe fn push(
        &mut self,
        id: u64,
        (file, offset): (BorrowedFd<'_>, u64),
        buffer: Range<usize>,
        write: bool,
    ) -> bool {
        if self.flying + self.queued.len() == DEPTH {
            return false;
        }
        // SAFETY: it is plain data.
        let mut request: libc::iocb = unsafe { std::mem::zeroed() };
        (request.aio_data, request.aio_lio_opcode) = (id, write.into());
        (request.aio_fildes, request.aio_offset) = (file.as_raw_fd() as u32, offset as i64);
        (request.aio_buf, request.aio_nbytes) = (buffer.start as u64, buffer.len() as u64);
        (request.aio_flags, request.aio_resfd) = (SIGNAL_EVENTFD, self.ended.as_raw_fd() as u32);
        self.queued.push(request);
        true
    }

    fn submit(&mut self) -> bool {
        let list: Vec<*const libc::iocb> = self.queued.iter().map(std::ptr::from_ref).collect();
        let mut done = 0;
        while done < list.len() {
            let arguments =
                [self.context, list.len() - done, list[done..].as_ptr() as usize, 0, 0, 0];
            // SAFETY: the kernel copies the requests, and the callers of `push` keep the buffers.
            match unsafe { vm::call(libc::SYS_io_submit, arguments) } {
                Ok(started @ 1..) => (done, self.flying) = (done + started, self.flying + started),
                _ => {
                    self.finished.push((self.queued[done].aio_data, None));
                    done += 1;
                }
            }
        }
        self.queued.clear();
        self.finished.is_empty()
    }

    fn reap(&mut self) -> Option<(u64, Option<usize>)> {
        if self.finished.is_empty() && self.flying > 0 {
            self.collect();
        }
        self.finished.pop()
    }
}

impl AsFd for Aio {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ended.as_fd()
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: the context is this one's. The call waits for what is in flight.
        let _ = unsafe { vm::call(libc::SYS_io_destroy, [self.context, 0, 0, 0, 0, 0]) };
    }
}
