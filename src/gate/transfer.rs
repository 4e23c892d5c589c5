//! `read`, `write` and their kin, whose buffers may be larger than the cap, or wait for a long time.
//!
//! A small call is made whole, on a copy or with its buffers held. A large one keeps its meaning in one of three ways:
//!
//! | | Input | Output |
//! |---|---|---|
//! | a file | in pieces | in pieces; staged if it is appended |
//! | a pipe, a stream socket or a device | through a buffer | in pieces |
//! | a datagram, or any other record | through a buffer | staged |
//!
//! A buffer takes no memory until data arrives, so small reads go through one too when sleeping threads
//! hold much of the cap. What is staged is first copied to a file, and goes out from there in one call.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use libc::*;
use nix::errno::Errno;

use super::access::{self, PAGE};
use super::call::{Call, failure};
use super::entry::{RESTART, own_call};
use super::hold;
use super::settings::scratch_folder;
use crate::collections::List;
use crate::store::swap::create_unnamed;
use crate::sys::{context, thread, vm};

/// The most that the kernel moves in one call.
const LONGEST: usize = 0x7fff_f000;
const PIECES: std::ops::RangeInclusive<usize> = 64 << 10..=1 << 20;
const SEGMENTS_IN_A_PIECE: usize = 64;
/// The usual buffer, and the largest, which is for one record.
const BUFFER: usize = 1 << 20;
const LARGEST_BUFFER: usize = 64 << 20;

/// Copying up to this much costs less than holding it. It is the size of stdio's buffers.
const COPIED: usize = 8 << 10;

/// Buffers of the usual size that no thread is using, or 0.
static SPARES: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];

/// An `iovec`.
type Segment = [usize; 2];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// A buffer in this argument, and its length in the next.
    Flat(usize),
    Vector,
    Message,
}

#[derive(Clone, Copy)]
pub struct Shape {
    input: bool,
    form: Form,
    /// Whether the fourth argument is an offset.
    positioned: bool,
    /// The argument that has a socket's flags.
    flags: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    File,
    Stream,
    Device,
    Records,
}

fn file_flags(fd: usize) -> i32 {
    // SAFETY: the call takes only numbers.
    unsafe { own_call(SYS_fcntl, [fd, F_GETFL as usize]) }.max(0) as i32
}

#[allow(non_upper_case_globals)]
pub fn shape(call: &Call) -> Option<Shape> {
    let (input, form, positioned, flags) = match call.number {
        SYS_read | SYS_write => (call.number == SYS_read, Form::Flat(1), false, None),
        SYS_pread64 | SYS_pwrite64 => (call.number == SYS_pread64, Form::Flat(1), true, None),
        SYS_readv | SYS_writev => (call.number == SYS_readv, Form::Vector, false, None),
        SYS_preadv | SYS_preadv2 => (true, Form::Vector, true, None),
        SYS_pwritev | SYS_pwritev2 => (false, Form::Vector, true, None),
        SYS_recvfrom | SYS_sendto => (call.number == SYS_recvfrom, Form::Flat(1), false, Some(3)),
        SYS_recvmsg | SYS_sendmsg => (call.number == SYS_recvmsg, Form::Message, false, Some(2)),
        SYS_vmsplice => {
            (file_flags(call.arguments[0]) & O_ACCMODE == O_RDONLY, Form::Vector, false, None)
        }
        SYS_getrandom => (true, Form::Flat(0), false, None),
        _ => return None,
    };
    Some(Shape { input, form, positioned, flags })
}

fn kind(call: &Call) -> Kind {
    let fd = call.arguments[0];
    let (mut socket_type, mut len) = (0, size_of::<i32>() as socklen_t);
    // SAFETY: all are plain data that outlive the calls. A bad descriptor leaves them zeros.
    unsafe {
        let mut found: stat = std::mem::zeroed();
        if call.number == SYS_getrandom {
            return Kind::File;
        }
        own_call(SYS_fstat, [fd, &raw mut found as usize]);
        match found.st_mode & S_IFMT {
            S_IFREG | S_IFBLK => Kind::File,
            S_IFIFO => Kind::Stream,
            S_IFCHR => Kind::Device,
            _ => {
                let (level, name) = (SOL_SOCKET as usize, SO_TYPE as usize);
                own_call(
                    SYS_getsockopt,
                    [fd, level, name, &raw mut socket_type as usize, &raw mut len as usize],
                );
                if socket_type == SOCK_STREAM { Kind::Stream } else { Kind::Records }
            }
        }
    }
}

impl Shape {
    fn socket_flags(&self, call: &Call) -> i32 {
        self.flags.map_or(0, |index| call.arguments[index] as i32)
    }

    /// Whether the kernel would go on until all is moved, if nothing interrupted it.
    pub fn is_exhaustive(&self, call: &Call) -> bool {
        !self.input || self.socket_flags(call) & (MSG_WAITALL | MSG_PEEK) == MSG_WAITALL
    }
}

/// A call, with its buffers listed.
struct Transfer {
    call: Call,
    shape: Shape,
    header: Option<msghdr>,
    segments: List<Segment>,
    total: usize,
}

impl Transfer {
    /// `None` if the kernel is going to refuse it.
    fn new(call: Call, shape: Shape) -> Option<Self> {
        let list = |at: usize, count: usize| {
            let each = (0..count)
                .map(|index| access::read(at.wrapping_add(index * size_of::<Segment>())).ok());
            (count <= UIO_MAXIOV as usize).then(|| each.collect::<Option<List<Segment>>>())?
        };
        let [_, second, third, ..] = call.arguments;
        let header = if shape.form == Form::Message {
            Some(access::read::<msghdr>(second).ok()?)
        } else {
            None
        };
        let segments = match (shape.form, header) {
            (Form::Flat(index), _) => {
                [[call.arguments[index], call.arguments[index + 1]]].into_iter().collect()
            }
            (_, Some(header)) => list(header.msg_iov as usize, header.msg_iovlen)?,
            _ => list(second, third)?,
        };
        let valid = |[at, len]: &Segment| at.checked_add(*len).is_some_and(|end| end < 1 << 56);
        let total = segments.iter().try_fold(0usize, |sum, segment| {
            valid(segment).then(|| sum.saturating_add(segment[1]))
        })?;
        Some(Self { call, shape, header, segments, total: total.min(LONGEST) })
    }

    /// The parts of the buffers that hold `len` bytes from `from` on.
    fn part(&self, mut from: usize, mut len: usize) -> impl Iterator<Item = Segment> {
        self.segments.iter().filter_map(move |&[at, whole]| {
            let skipped = from.min(whole);
            let taken = (whole - skipped).min(len);
            (from, len) = (from - skipped, len - taken);
            (taken > 0).then_some([at + skipped, taken])
        })
    }

    /// Makes the call on other buffers, which stand for `len` bytes from `from` on. Returns its result, and
    /// whether control data came, which ends a message.
    fn make(
        &self,
        segments: &[Segment],
        (from, len): (usize, usize),
        interruptible: bool,
    ) -> (isize, bool) {
        let (mut call, mut header) = (self.call, self.header);
        match (self.shape.form, &mut header) {
            (Form::Flat(index), _) => {
                call.arguments[index..index + 2].copy_from_slice(&segments[0])
            }
            (_, Some(header)) => {
                (header.msg_iov, header.msg_iovlen) =
                    (segments.as_ptr().cast_mut().cast(), segments.len());
                if from > 0 && !self.shape.input {
                    header.msg_controllen = 0;
                }
                call = call.pointing(1, std::ptr::from_mut(header));
            }
            _ => call = call.pointing(1, segments.as_ptr()).with(2, segments.len()),
        }
        if self.shape.positioned && call.arguments[3] as isize >= 0 {
            call.arguments[3] += from;
        }
        if let Some(index) =
            self.shape.flags.filter(|_| !self.shape.input && from + len < self.total)
        {
            call.arguments[index] &= !((MSG_OOB | MSG_EOR) as usize);
        }
        let held = hold::arguments(call, 0);
        let result = if interruptible { held.make() } else { held.force() };
        hold::release(call.task);
        let Some((got, given)) =
            header.zip(self.header).filter(|_| self.shape.input && result >= 0)
        else {
            return (result, false);
        };
        let header = msghdr { msg_iov: given.msg_iov, msg_iovlen: given.msg_iovlen, ..got };
        let written = access::write(self.call.arguments[1], &header);
        (written.map_or_else(failure, |()| result), got.msg_controllen > 0)
    }

    /// Moves up to `most` bytes in place. Returns how many it asked for too.
    fn in_place(&self, from: usize, most: usize, interruptible: bool) -> (usize, (isize, bool)) {
        let segments: List<Segment> =
            self.part(from, most.min(self.total - from)).take(SEGMENTS_IN_A_PIECE).collect();
        let len = segments.iter().map(|[_, len]| len).sum();
        (len, self.make(&segments, (from, len), interruptible))
    }

    /// Copies between a buffer and the program's. Returns how much it could.
    fn copy(&self, buffer: usize, (from, len): (usize, usize), to_program: bool) -> usize {
        let mut done = 0;
        for [at, len] in self.part(from, len) {
            let (to, source) = if to_program { (at, buffer + done) } else { (buffer + done, at) };
            // SAFETY: the buffer is the gate's, and the call would have written to the program's.
            let copied = unsafe { access::copy_some(to, source, len) };
            done += copied;
            if copied < len {
                break;
            }
        }
        done
    }

    /// Reads up to `most` bytes through a buffer.
    fn buffered(&self, from: usize, most: usize) -> (usize, (isize, bool)) {
        let len = most.min(self.total - from);
        let size = len.max(BUFFER);
        let spare = || SPARES.iter().map(|spare| spare.swap(0, SeqCst)).find(|start| *start != 0);
        // SAFETY: the mapping is new.
        let fresh = || unsafe { vm::map((0, size), vm::READ_WRITE, vm::OWN, (-1, 0)) }.ok();
        // Data must not be taken that has nowhere to go.
        let is_valid = self.part(from, len).next().is_some_and(|[at, _]| access::is_writable(at));
        let Some(buffer) =
            is_valid.then(|| (size == BUFFER).then(spare).flatten().or_else(fresh)).flatten()
        else {
            return self.in_place(from, *PIECES.start(), true);
        };
        // With this flag a stream counts bytes that it does not store.
        if self.shape.socket_flags(&self.call) & MSG_TRUNC != 0 && kind(&self.call) == Kind::Stream
        {
            self.copy(buffer, (from, len), false);
        }
        let (mut result, ended) = self.make(&[[buffer, len]], (from, len), true);
        let arrived = (result.max(0) as usize).min(len);
        if self.copy(buffer, (from, arrived), true) < arrived {
            result = failure(Errno::EFAULT);
        }
        let keeps = |spare: &AtomicUsize| spare.compare_exchange(0, buffer, SeqCst, SeqCst).is_ok();
        if size != BUFFER || !SPARES.iter().any(keeps) {
            // SAFETY: the buffer is this call's.
            let _ = unsafe { vm::unmap(buffer, size) };
        }
        (len, (result, ended))
    }

    /// Writes everything in one call, from a copy in a file. `None` if there can be no such copy.
    fn staged(&self, piece: usize) -> Option<isize> {
        let open = || {
            crate::sys::process::check_file_limit(self.total as u64).ok()?;
            create_unnamed(scratch_folder()).ok()
        };
        let file: File = context::run(open)?;
        let arguments = [file.as_raw_fd() as usize, 0, 0, 0, 0, 0];
        let shape = Shape { input: false, form: Form::Vector, positioned: false, flags: None };
        let call = Call { number: SYS_writev, arguments, ..self.call };
        let (copy, mut done) =
            (Self { call, shape, header: None, segments: self.segments.clone(), ..*self }, 0);
        while done < self.total
            && let (_, (moved @ 1.., _)) = copy.in_place(done, piece, false)
        {
            done += moved as usize;
        }
        // SAFETY: the mapping is new.
        let map =
            || unsafe { vm::map((0, done), PROT_READ, MAP_SHARED, (file.as_raw_fd(), 0)) }.ok();
        let start = (done == self.total).then(map).flatten();
        context::run(|| drop(file));
        let (start, finished) = (start?, context::run(|| Arc::new(AtomicBool::new(false))));
        // The kernel maps each page as it reads it. This keeps them from adding up in the process's RSS.
        let theirs = finished.clone();
        let trim = move || {
            while !theirs.load(SeqCst) {
                // SAFETY: the pages are the file's, so their bytes stay.
                let _ = unsafe { vm::advise(start..start + done, MADV_DONTNEED) };
                std::thread::sleep(Duration::from_micros(200));
            }
        };
        let trimmer = context::run(|| thread::spawn("pagecap-trim", trim).ok());
        let (result, _) = self.make(&[[start, done]], (0, done), true);
        finished.store(true, SeqCst);
        context::run(move || (trimmer.into_iter().for_each(thread::Thread::join), drop(finished)));
        // SAFETY: the mapping is this call's.
        let _ = unsafe { vm::unmap(start, done) };
        Some(result)
    }

    fn appends(&self) -> bool {
        let by_flag =
            self.call.number == SYS_pwritev2 && self.call.arguments[5] as i32 & RWF_APPEND != 0;
        by_flag || file_flags(self.call.arguments[0]) & O_APPEND != 0
    }

    /// An output that must be one call.
    fn undivided(&self, kind: Kind, cap: usize, piece: usize) -> isize {
        // A socket refuses a record that is too long before it reads any.
        let refusal = || Some(self.call.make()).filter(|result| *result != failure(Errno::EFAULT));
        let large =
            || (kind == Kind::Records).then(refusal).flatten().or_else(|| self.staged(piece));
        (self.total > cap / 4).then(large).flatten().unwrap_or_else(|| hold::make(self.call))
    }
}

/// A small `read` or `write` on paged memory, made on a copy. `None` for any other, or for a bad address.
#[inline(never)]
#[allow(non_upper_case_globals)]
fn on_copy(call: Call, input: bool) -> Option<isize> {
    let [_, at, len, ..] = call.arguments;
    let is_plain = matches!(call.number, SYS_read | SYS_write | SYS_pread64 | SYS_pwrite64);
    (is_plain && len <= COPIED).then(|| hold::pager_of(at, len))??;
    // Direct I/O judges the alignment, so the copy has the same. It is not had from an aligned type,
    // as rustc 1.95 gives such a function a wrong prologue.
    let mut room = MaybeUninit::<[u8; COPIED + PAGE]>::uninit();
    let start = room.as_mut_ptr() as usize;
    let copy = start + at.wrapping_sub(start) % PAGE;
    if !input {
        // SAFETY: it fits.
        let whole = unsafe { access::copy_some(copy, at, len) } == len;
        return whole.then(|| call.with(1, copy).make());
    }
    // Data must not be taken that has nowhere to go.
    let mut firsts = (at / PAGE..(at + len).div_ceil(PAGE)).map(|page| (page * PAGE).max(at));
    let result = firsts.all(access::is_writable).then(|| call.with(1, copy).make())?;
    let arrived = (result.max(0) as usize).min(len);
    // SAFETY: the call would have written there.
    let whole = unsafe { access::copy_some(at, copy, arrived) } == arrived;
    Some(if whole { result } else { failure(Errno::EFAULT) })
}

/// The result of a call that was made whole. If only a kick cut it short, it is to go on.
fn or_go_on(call: Call, shape: Shape, (result, total): (isize, usize), done: &mut usize) -> isize {
    if (1..total as isize).contains(&result)
        && shape.is_exhaustive(&call)
        && call.task.was_disturbed_in_vain()
    {
        *done = result as usize;
        return RESTART;
    }
    result
}

/// Makes a call, of which `done` bytes have been moved already. It keeps that count, and if it is not 0,
/// that is the call's result whatever this returns.
pub fn run(call: Call, shape: Shape, done: &mut usize) -> isize {
    if let Some(result) = (*done == 0).then(|| on_copy(call, shape.input)).flatten() {
        return or_go_on(call, shape, (result, call.arguments[2]), done);
    }
    let Some(transfer) = Transfer::new(call, shape) else { return call.make() };
    let pager = transfer.segments.iter().find_map(|&[at, len]| hold::pager_of(at, len));
    let (cap, pinned) = pager.map_or((usize::MAX, 0), |shared| shared.pinned_share());
    let (piece, total) =
        ((cap / 16).clamp(*PIECES.start(), *PIECES.end()) / PAGE * PAGE, transfer.total);
    let (crowded, exhaustive) = (pinned > cap / 8, shape.is_exhaustive(&call));
    if *done == 0 && (pager.is_none() || total == 0 || (total <= piece && !crowded)) {
        return or_go_on(call, shape, (hold::make(call), total), done);
    }
    let kind = kind(&call);
    let is_record =
        kind == Kind::Records || (kind == Kind::Device && !shape.input && total <= cap / 4);
    if *done == 0 && !shape.input && (is_record || (kind == Kind::File && transfer.appends())) {
        return transfer.undivided(kind, cap, piece);
    }
    while *done < total && !(*done > 0 && kind == Kind::Records) {
        let peeks = shape.socket_flags(&call) & MSG_PEEK != 0;
        let (asked, (result, ended)) = match kind {
            Kind::File => transfer.in_place(*done, piece, *done == 0),
            // No more than a pipe writes at once, so that a blocked writer holds little.
            _ if !shape.input => transfer.in_place(*done, if crowded { PAGE } else { piece }, true),
            _ => transfer.buffered(*done, if is_record || peeks { LARGEST_BUFFER } else { BUFFER }),
        };
        if result <= 0 {
            return result;
        }
        *done += result as usize;
        let goes_on = !ended && (exhaustive || matches!(kind, Kind::File | Kind::Device));
        if result as usize != asked || !goes_on {
            return if goes_on && exhaustive && call.task.was_disturbed_in_vain() {
                RESTART
            } else {
                0
            };
        }
    }
    0
}
