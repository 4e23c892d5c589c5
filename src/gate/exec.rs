//! `execve`. Its strings can be larger than the cap, so the kernel gets a copy, which a run may amend.

use std::ffi::{CStr, c_char};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::access;
use super::actions::{Actions, swap_real};
use super::call::{Call, failure};
use super::clone::THREADS;
use super::dormant::STATUS_PAGE;
use super::entry::own_call;
use super::heap::{self, Heap};
use super::task::{RESERVED, Task, Tracing};
use super::{filter, ptrace};
use crate::collections::List;
use crate::sys::context;
use crate::tenancy::link::MUTED;

/// More than the kernel takes.
const MOST_BYTES: usize = 8 << 20;

/// C strings, and a null pointer after them.
pub type Strings = *const *const c_char;
/// Is given a folder's descriptor, a path from there, an environment, and any reason why the program must
/// not have the gate. It calls the last argument with the environment that the program is to have.
pub type Amend = unsafe fn(i32, *const c_char, Strings, Option<&str>, &mut dyn FnMut(Strings));

pub static AMEND: OnceLock<Amend> = OnceLock::new();

/// Puts a list of pointers to the strings in `text` at its end, and returns the list's address.
fn index(text: &mut List<u8>) -> Strings {
    let (len, count) = (text.len(), text.iter().filter(|byte| **byte == 0).count());
    let list = len.next_multiple_of(size_of::<usize>());
    text.resize(list + (count + 1) * size_of::<usize>(), 0);
    let (strings, pointers) = text.split_at_mut(list);
    let starts =
        strings[..len].split_inclusive(|byte| *byte == 0).map(|string| string.as_ptr() as usize);
    pointers
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(starts)
        .for_each(|(place, start)| *place = start.to_ne_bytes());
    pointers.as_ptr().cast()
}

fn read_list(at: usize, text: &mut List<u8>) -> nix::Result<Strings> {
    for place in (at..).step_by(size_of::<usize>()).take_while(|_| at != 0) {
        match access::read::<usize>(place)? {
            0 => break,
            string => access::read_text(string, text, MOST_BYTES)?,
        }
    }
    Ok(index(text))
}

/// The call, on copies of its strings.
fn copy_strings(call: Call, [path, arguments, variables]: &mut [List<u8>; 3]) -> nix::Result<Call> {
    let first = usize::from(call.number == libc::SYS_execveat);
    let too_long = |cause| if cause == Errno::E2BIG { Errno::ENAMETOOLONG } else { cause };
    access::read_text(call.arguments[first], path, libc::PATH_MAX as usize).map_err(too_long)?;
    let list = read_list(call.arguments[first + 1], arguments)?;
    let mut environment = read_list(call.arguments[first + 2], variables)?;
    if let Some(amend) = AMEND.get() {
        let (folder, given) =
            (if first == 1 { call.arguments[0] as i32 } else { libc::AT_FDCWD }, environment);
        let mut amended = List::default();
        let barred = if MUTED.load(SeqCst) {
            // It would inherit the filter, and be killed as the library starts.
            Some(filter::FORBIDS_PAGING)
        } else {
            (call.task.tracing.get() != Tracing::Off).then_some("is being debugged")
        };
        // SAFETY: all are lists of C strings, which last for as long as they are used.
        context::run(|| unsafe {
            amend(folder, path.as_ptr().cast(), given, barred, &mut |all| {
                let entries = (0..)
                    .map(|index| *all.add(index))
                    .take_while(|entry| all != given && !entry.is_null());
                entries.for_each(|entry| {
                    amended.extend_from_slice(CStr::from_ptr(entry).to_bytes_with_nul())
                });
                environment = if all == given { given } else { index(&mut amended) };
            });
        });
        if environment != given {
            *variables = amended;
        }
    }
    Ok(call
        .pointing(first, path.as_ptr())
        .pointing(first + 1, list)
        .pointing(first + 2, environment))
}

/// An exec is tried in each folder of a search path, and most fail.
fn may_succeed(call: Call) -> bool {
    let arguments = [call.arguments[0], libc::X_OK as usize, 0, 0, 0, 0];
    call.number == libc::SYS_execveat
        || Call { number: libc::SYS_access, arguments, ..call }.force() == 0
}

/// The new program inherits what is blocked and what is ignored, so for the call the pretence is made real.
fn make(call: Call) -> isize {
    let task: &Task = call.task;
    let blocked = task.blocked.get();
    // SAFETY: the set outlives the call.
    let change_mask = |how: i32| unsafe {
        (blocked != 0).then(|| {
            own_call(libc::SYS_rt_sigprocmask, [how as usize, &raw const blocked as usize, 0, 8])
        })
    };
    // Another thread would die of an ignored trap.
    let alone = task.actions.get() == task.own_actions()
        || (!task.guest.get() && THREADS.load(SeqCst) == 1);
    let ignore = |signal: i32| {
        let action = Some(Actions::of(task).get(signal))
            .filter(|action| alone && action.handler == libc::SIG_IGN)?;
        Some((signal, swap_real(signal, Some(&action)).ok()?))
    };
    let ignored = RESERVED.map(ignore);
    change_mask(libc::SIG_BLOCK);
    if task.tracing.get() == Tracing::PutOff && may_succeed(call) {
        ptrace::before_exec(call);
    }
    let result = call.make();
    ignored.into_iter().flatten().for_each(|(signal, ours)| _ = swap_real(signal, Some(&ours)));
    change_mask(libc::SIG_UNBLOCK);
    result
}

pub fn exec(call: Call) -> isize {
    let (task, mut strings) = (call.task, Default::default());
    let copied = copy_strings(call, &mut strings);
    task.exec_strings.set(strings);
    let result = match copied {
        Err(cause) => failure(cause),
        // It would leave the lock taken, and is never kicked.
        Ok(call) if task.guest.get() => make(call),
        Ok(call) => heap::with(task, |heap| {
            STATUS_PAGE.get().inspect(|status_page| status_page.kick.bar());
            if let Heap::Dormant(dormant) = heap
                && dormant.membership.is_some()
                && may_succeed(call)
            {
                dormant.count_touched();
            }
            let result = make(call);
            STATUS_PAGE.get().inspect(|status_page| status_page.kick.allow());
            result
        }),
    };
    task.exec_strings.take();
    result
}
