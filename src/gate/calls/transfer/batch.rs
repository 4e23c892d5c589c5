//! `sendmmsg` and `recvmmsg`, whose messages together may be too much to hold.
//!
//! One that a kick has cut short goes on from the task's count of messages, the last of which may be incomplete.

use libc::*;
use nix::errno::Errno;

use super::plan::LARGEST_RECORD;
use super::request::{Data, Request, SENDMSG};
use crate::collections::List;
use crate::gate::arch::{RESTART, Sysno};
use crate::gate::calls::arguments::{self, MOST_CONTROL_BYTES};
use crate::gate::calls::call::Call;
use crate::gate::calls::hold;
use crate::gate::calls::shape::{Arg, Buffers, Direction, Shape};
use crate::gate::calls::structs::iovec;
use crate::gate::calls::substitute::{Backing, MOST_IN_MEMORY, Substitute};
use crate::gate::kernel::{self, failure};
use crate::gate::uaccess;
use crate::runtime::holds::Limit;

const RECVMSG: Shape =
    Shape::new(&[Arg::Data(Buffers::Message(1), Direction::Out), Arg::SocketFlags(2)]);
const NAME_BYTES: usize = size_of::<sockaddr_storage>();

/// The address of each message's header.
fn headers(call: &Call) -> impl Iterator<Item = usize> + use<> {
    let [_, at, count, ..] = call.arguments;
    (0..(count as u32).min(UIO_MAXIOV as u32) as usize)
        .map(move |index| at.wrapping_add(index * size_of::<mmsghdr>()))
}

/// The call that would move one of the messages by itself.
fn single(call: Call, (number, shape): (Sysno, &'static Shape), at: usize, flags: i32) -> Call {
    let flags = call.arguments[3] | flags as usize;
    Call { number, shape, arguments: [call.arguments[0], at, flags, 0, 0, 0], ..call }
}

fn request(call: Call) -> Option<Request> {
    Request::new(call, Data::of(&call)?)
}

/// Moves one message by itself, or the rest of one that `is_begun`, and notes its length. Returns whether
/// it is complete, or else the call's result if nothing at all has moved.
fn move_one(one: Call, is_begun: bool) -> Result<bool, isize> {
    let place = one.arguments[1].wrapping_add(std::mem::offset_of!(mmsghdr, msg_len));
    let before = is_begun.then(|| uaccess::read::<u32>(place).ok()).flatten().unwrap_or(0) as usize;
    let total = request(one).map_or(0, |request| request.segments.total());
    if is_begun && before >= total {
        return Ok(true);
    }
    one.task.transferred.set(before);
    let result = super::run(one);
    hold::release(one.task);
    let len = match one.task.transferred.take() {
        0 if result < 0 => return Err(result),
        0 => result as usize,
        moved => moved,
    };
    uaccess::write(place, &(len as u32)).map(|()| len >= total).map_err(failure)
}

/// The result of a call that has begun so many messages, and else has this one.
fn outcome(call: &Call, begun: usize, result: isize) -> isize {
    call.task.transferred.set(begun);
    if begun > 0 && call.task.has_spurious_interrupt() { RESTART } else { result }
}

/// The kernel too sends one after another, and drops the error of any but the first.
pub fn send(call: Call) -> isize {
    let mut begun = call.task.transferred.take();
    if begun == 0 && arguments::hold_within(Limit::MaySleep, &call).is_ok() {
        let result = call.make_prepared();
        return outcome(&call, result.max(0) as usize, result);
    }
    for (nth, at) in headers(&call).enumerate().skip(begun.saturating_sub(1)) {
        let own_flags = uaccess::read::<msghdr>(at).map_or(0, |header| header.msg_flags & MSG_EOR);
        match move_one(single(call, (Sysno::sendmsg, &SENDMSG), at, own_flags), nth < begun) {
            Ok(true) => begun = nth + 1,
            Ok(false) => return outcome(&call, nth + 1, 0),
            Err(result) => return outcome(&call, begun, result),
        }
    }
    begun as isize
}

/// Where one message's parts are in the copy: the sender's name, then the control data, then the data.
struct Slot {
    request: Request,
    given: msghdr,
    start: usize,
    control_len: usize,
    data_len: usize,
}

impl Slot {
    /// `None` if the kernel would find a bad address in it.
    fn new(request: Request, start: usize) -> Option<Self> {
        let (given, data_len) = (request.header?, request.segments.total().min(LARGEST_RECORD));
        let control_len = given.msg_controllen.min(MOST_CONTROL_BYTES);
        let is_valid = request.segments.accessible(0, data_len, Direction::Out) == data_len;
        is_valid.then_some(Self { request, given, start, control_len, data_len })
    }

    fn control(&self) -> usize {
        self.start + NAME_BYTES
    }

    fn data(&self) -> usize {
        self.control() + self.control_len
    }

    fn end(&self) -> usize {
        (self.data() + self.data_len).next_multiple_of(size_of::<usize>())
    }

    fn header(&self, base: usize, data: &iovec) -> mmsghdr {
        let moved = |given: *mut c_void, offset: usize| match given.is_null() {
            true => given,
            false => (base + offset) as *mut c_void,
        };
        let msg_hdr = msghdr {
            msg_name: moved(self.given.msg_name, self.start),
            msg_control: moved(self.given.msg_control, self.control()),
            msg_controllen: self.control_len,
            msg_iov: std::ptr::from_ref(data).cast_mut().cast(),
            msg_iovlen: 1,
            ..self.given
        };
        mmsghdr { msg_hdr, msg_len: 0 }
    }

    /// Gives the program what has arrived. Returns false if it meets a bad address.
    fn deliver(&self, copy: &Substitute, got: &mmsghdr) -> bool {
        let (given, msghdr { msg_namelen, msg_controllen, msg_flags, .. }) =
            (self.given, got.msg_hdr);
        let name_len =
            if given.msg_name.is_null() { 0 } else { msg_namelen.min(given.msg_namelen) };
        let stored =
            if self.request.discards() { 0 } else { self.data_len.min(got.msg_len as usize) };
        let flat = |from: usize, to: *mut c_void, len: usize| {
            copy.write_back(from, [[to as usize, len]]) == len
        };
        let msg_hdr = msghdr { msg_namelen, msg_controllen, msg_flags, ..given };
        flat(self.start, given.msg_name, name_len as usize)
            && flat(self.control(), given.msg_control, msg_controllen)
            && copy.write_back(self.data(), self.request.segments.part(0, stored)) == stored
            && uaccess::write(self.request.call.arguments[1], &msg_hdr).is_ok()
            && uaccess::write(self.request.call.arguments[1] + size_of::<msghdr>(), &got.msg_len)
                .is_ok()
    }
}

/// Whether the kernel waits for every message.
fn waits_for_all(call: &Call) -> bool {
    call.arguments[3] as i32 & (MSG_WAITFORONE | MSG_DONTWAIT) == 0
        && kernel::file_flags(call.arguments[0]) & O_NONBLOCK == 0
}

pub fn receive(call: Call) -> isize {
    let (begun, [fd, .., flags, _, _]) = (call.task.transferred.take(), call.arguments);
    let left = headers(&call).count().saturating_sub(begun);
    if let Some(last) = begun.checked_sub(1).and_then(|nth| headers(&call).nth(nth)) {
        if left > 0 && waits_for_all(&call) {
            // The kernel has left the interruption there for the next call.
            kernel::socket_option::<i32>(fd, SO_ERROR);
        }
        let fills = flags as i32 & (MSG_WAITALL | MSG_PEEK) == MSG_WAITALL
            && kernel::socket_option(fd, SO_TYPE) == Some(SOCK_STREAM);
        let one = single(
            call.with(3, flags & !(MSG_WAITFORONE as usize)),
            (Sysno::recvmsg, &RECVMSG),
            last,
            0,
        );
        if (fills && move_one(one, true) != Ok(true)) || left == 0 || !waits_for_all(&call) {
            return outcome(&call, begun, 0);
        }
    }
    let rest = call.arguments[1].wrapping_add(begun * size_of::<mmsghdr>());
    let result = receive_afresh(call.with(1, rest).with(2, left));
    outcome(&call, begun + result.max(0) as usize, result)
}

/// It is one call on a copy, which takes memory only for what arrives.
fn receive_afresh(call: Call) -> isize {
    let one = |at: usize| request(single(call, (Sysno::recvmsg, &RECVMSG), at, 0));
    let lengths =
        headers(&call).map_while(one).map(|it| it.pager.map_or(0, |_| it.segments.total()));
    if lengths.sum::<usize>() <= MOST_IN_MEMORY
        && arguments::hold_within(Limit::MaySleep, &call).is_ok()
    {
        return call.make();
    }
    let mut size = 0;
    let slot = |at: usize| Slot::new(one(at)?, size).inspect(|slot| size = slot.end());
    let slots: List<Slot> = headers(&call).map_while(slot).collect();
    let [_, at, _, _, timeout, _] = call.arguments;
    let may_fill = waits_for_all(&call) && hold::cap_for(at).is_some_and(|cap| size > cap / 8);
    let backing = if may_fill { Backing::File } else { Backing::Memory };
    let Some(copy) = (size > 0).then(|| Substitute::new([0, size], size, backing)).flatten() else {
        return arguments::make(call.with(2, 1));
    };
    let data: List<iovec> =
        slots.iter().map(|it| [copy.start() + it.data(), it.data_len]).collect();
    let pairs = slots.iter().zip(data.iter());
    let mut copies: List<mmsghdr> =
        pairs.map(|(slot, data)| slot.header(copy.start(), data)).collect();
    hold::bytes(call.task, timeout, size_of::<timespec>(), Direction::Out);
    let result = call.pointing(1, copies.as_mut_ptr()).with(2, slots.len()).make_prepared();
    let arrived = slots.iter().zip(copies.iter()).take(result.max(0) as usize);
    match arrived.take_while(|(slot, got)| slot.deliver(&copy, got)).count() {
        0 if result > 0 => failure(Errno::EFAULT),
        0 => result,
        delivered => delivered as isize,
    }
}
