//! Descriptors that pass over a socket, or to a new program.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use libc::*;

use crate::collections::List;
use crate::gate::calls::call::Call;
use crate::gate::calls::transfer;
use crate::gate::kernel::socket_option;
use crate::gate::process::{in_context, process};
use crate::gate::sharing::descriptors::{Shared, adopt, inspect};
use crate::gate::sharing::requests::ask;
use crate::gate::sharing::{link, watched};
use crate::gate::task::Task;
use crate::gate::uaccess;
use crate::sys::files::{F_GETSIG, F_SETSIG, control};
use crate::tenancy::sharing::marks::{OPENED_IN_RUN, SENT};
use crate::tenancy::sharing::messages::Request;

/// The kernel's `SCM_MAX_FD`.
const MOST_RIGHTS: usize = 253;

/// The descriptors in the control data of the message that a call names.
fn descriptors_in(call: &Call) -> List<RawFd> {
    const HEADER: usize = size_of::<cmsghdr>();
    let (mut found, Ok(message)) = (List::default(), uaccess::read::<msghdr>(call.arguments[1]))
    else {
        return List::default();
    };
    let (mut at, mut left) = (message.msg_control as usize, message.msg_controllen);
    while left >= HEADER
        && let Ok(cmsghdr { cmsg_len: len, cmsg_level, cmsg_type }) = uaccess::read(at)
        && (HEADER..=left).contains(&len)
    {
        if (cmsg_level, cmsg_type) == (SOL_SOCKET, SCM_RIGHTS) {
            found.extend(uaccess::elements::<RawFd>(
                at + HEADER,
                ((len - HEADER) / size_of::<RawFd>()).min(MOST_RIGHTS),
            ));
        }
        let step = len.next_multiple_of(size_of::<usize>());
        (at, left) = (at.wrapping_add(step), left.saturating_sub(step));
    }
    found
}

fn retag(fd: RawFd, old: i32, new: i32) -> bool {
    control(fd, F_GETSIG, 0) == Ok(old) && control(fd, F_SETSIG, new).is_ok()
}

pub fn sendmsg(call: Call) -> isize {
    let (task, mut tagged) = (call.task, List::default());
    let has_any = process().keeper.is_joined() && task.transferred.get() == 0;
    for fd in has_any.then(|| descriptors_in(&call)).into_iter().flatten() {
        if let Some(Shared::OnDisk(file)) = inspect(task, fd)
            && let Some([peer, ..]) = socket_option::<[i32; 3]>(call.arguments[0], SO_PEERCRED)
        {
            ask(task, Request::Send { file: file.id, peer }, &[]);
        }
        tagged.extend(
            inspect(task, fd).is_some().then_some(fd).filter(|fd| retag(*fd, OPENED_IN_RUN, SENT)),
        );
    }
    let result = transfer::run(call);
    if result < 0 && task.transferred.get() == 0 {
        tagged.iter().for_each(|fd| _ = retag(*fd, SENT, OPENED_IN_RUN));
    }
    result
}

pub fn recvmsg(call: Call) -> isize {
    let before = call.task.transferred.get();
    let result = transfer::run(call);
    if (result >= 0 || call.task.transferred.get() > before) && process().shares_in().is_some() {
        descriptors_in(&call).into_iter().for_each(|fd| adopt(call.task, fd, None));
    }
    result
}

/// Before an exec: a cover for the new program, if that inherits any shared memory.
pub fn cover_for_program(task: &Task) -> Option<OwnedFd> {
    let run_key = process().shares_in()?;
    let is_inherited = |fd: RawFd| control(fd, F_GETFD, 0) == Ok(0) && inspect(task, fd).is_some();
    watched::all().any(is_inherited).then(|| in_context(|| link::cover(run_key)))?
}

/// Call it just before the exec. Until then, a program that another thread starts must not get the cover.
pub fn pass_on(cover: &OwnedFd) {
    let _ = control(cover.as_raw_fd(), F_SETFD, 0);
}
