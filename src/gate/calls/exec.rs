//! `execve`. Its strings can be larger than the cap, so the kernel gets a copy, which a run may amend.

use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::call::Call;
use super::path::Path;
use super::ptrace;
use super::shared::{names, rights};
use crate::collections::List;
use crate::gate::arch::{RESTART, Sysno, own_call};
use crate::gate::heap::Heap;
use crate::gate::heap_lock::with_heap;
use crate::gate::kernel::{change_mask, failure, swap_action};
use crate::gate::process::{in_context, process};
use crate::gate::seccomp::FORBIDS_PAGING;
use crate::gate::settings::{Amendment, ExecHook, Invocation, Strings};
use crate::gate::sharing::requests::ask;
use crate::gate::sharing::watched;
use crate::gate::signals::set::RESERVED;
use crate::gate::task::{Task, Tracing};
use crate::gate::uaccess;
use crate::tenancy::sharing::messages::Request;

/// More than the kernel takes.
const MOST_BYTES: usize = 8 << 20;
/// Why a program is outside the cap. It reads on from "it".
const LOADER_REFUSED: &str = "needs pagecap's loader, which may not be run there";

/// Puts a list of pointers to the strings in `text` at its end, and returns the list's address.
fn append_pointers(text: &mut List<u8>) -> Strings {
    let (len, count) = (text.len(), text.iter().filter(|byte| **byte == 0).count());
    let list = len.next_multiple_of(size_of::<usize>());
    text.resize(list + (count + 1) * size_of::<usize>(), 0);
    let (strings, pointers) = text.split_at_mut(list);
    let starts = strings[..len].split_inclusive(|byte| *byte == 0).map(|it| it.as_ptr() as usize);
    for (place, start) in pointers.as_chunks_mut().0.iter_mut().zip(starts) {
        *place = start.to_ne_bytes();
    }
    pointers.as_ptr().cast()
}

fn copy_list(at: usize, text: &mut List<u8>) -> nix::Result<Strings> {
    for place in (at..).step_by(size_of::<usize>()).take_while(|_| at != 0) {
        match uaccess::read::<usize>(place)? {
            0 => break,
            string => uaccess::read_text(string, text, MOST_BYTES)?,
        }
    }
    Ok(append_pointers(text))
}

/// Either call.
#[derive(Clone, Copy)]
struct Exec {
    call: Call,
    /// What the path is relative to, if the call takes that as its first argument.
    folder: Option<i32>,
    /// The program's file, if it is the loader that is to be run.
    handed_over: Option<i32>,
}

impl Exec {
    /// The argument that has the path. The arguments and the environment follow it.
    fn path(&self) -> u8 {
        self.folder.is_some().into()
    }

    /// Why the new program must not have the gate, if that is so.
    fn obstacle(&self) -> Option<&'static str> {
        if process().filters.kill_pager() {
            // It would inherit the filter, and be killed as the library starts.
            return Some(FORBIDS_PAGING);
        }
        (self.call.task.tracing.get() != Tracing::Off).then_some("is being debugged")
    }

    /// The same call, on copies of its strings, which the run has amended.
    fn copied(self, strings: &mut [List<u8>; 3], uncappable: Option<&str>) -> nix::Result<Self> {
        let (mut call, first, [path, arguments, variables]) = (self.call, self.path(), strings);
        let too_long = |cause| if cause == Errno::E2BIG { Errno::ENAMETOOLONG } else { cause };
        uaccess::read_text(call.argument(first), path, libc::PATH_MAX as usize)
            .map_err(too_long)?;
        let invocation = Invocation {
            folder: self.folder.unwrap_or(libc::AT_FDCWD),
            path: &path[..path.len() - 1],
            arguments: copy_list(call.argument(first + 1), arguments)?,
            environment: copy_list(call.argument(first + 2), variables)?,
            flags: self.folder.map_or(0, |_| call.argument(first + 3) as i32),
            uncappable,
        };
        // SAFETY: both are lists of C strings, which outlive the call.
        let amend = |hook: ExecHook| in_context(|| unsafe { hook(&invocation) });
        let Amendment { strings: [new_path, new_arguments, new_variables], handed_over } =
            process().settings().on_exec.map(amend).unwrap_or_default();
        let replace = |list: Strings, old: &mut List<u8>, new: Option<List<u8>>| {
            new.map_or(list, |new| (*old = new, append_pointers(old)).1)
        };
        call = call.pointing(first + 1, replace(invocation.arguments, arguments, new_arguments));
        call = call.pointing(first + 2, replace(invocation.environment, variables, new_variables));
        if let Some(new) = new_path {
            *path = new;
            if self.folder.is_some() {
                call = call.with(0, libc::AT_FDCWD as usize).with(first + 3, 0);
            }
        }
        Ok(Self { call: call.pointing(first, path.as_ptr()), handed_over, ..self })
    }

    /// An exec is tried in each folder of a search path, and most fail.
    fn may_succeed(&self) -> bool {
        let check = [libc::AT_FDCWD as usize, self.call.arguments[0], libc::X_OK as usize];
        // SAFETY: the path is the gate's copy.
        self.folder.is_some() || unsafe { own_call(Sysno::faccessat, check) } == 0
    }

    /// The new program inherits what is blocked and what is ignored, so for the call those are made real.
    fn make(&self) -> isize {
        let task: &Task = self.call.task;
        let blocked = task.signals.blocked();
        let change_mask = |how: i32| (blocked != 0).then(|| change_mask(how, blocked));
        // Another thread would die of an ignored trap.
        let is_alone = task.has_own_actions()
            || (!task.is_vm_sharer.get() && process().tasks.threads.load(SeqCst) == 1);
        let ignore = |signal: i32| {
            let action = process().actions.lock(task.actions.get()).get(signal);
            let is_ignored = is_alone && action.handler == libc::SIG_IGN;
            Some((signal, is_ignored.then(|| swap_action(signal, Some(&action)))?.ok()?))
        };
        let ignored = RESERVED.map(ignore);
        change_mask(libc::SIG_BLOCK);
        if task.tracing.get() == Tracing::Deferred && self.may_succeed() {
            ptrace::make_deferred_request(task);
        }
        if let Some(fd) = self.handed_over {
            // SAFETY: the descriptor is the gate's. Until now, a child of another thread would have lost it.
            unsafe { own_call(Sysno::fcntl, [fd as usize, libc::F_SETFD as usize, 0]) };
        }
        let stack = &process().main_stack;
        stack.restore_limit();
        let result = self.call.make();
        if stack.is_watched() && !task.is_vm_sharer.get() {
            stack.lower_limit();
        }
        ignored
            .into_iter()
            .flatten()
            .for_each(|(signal, ours)| _ = swap_action(signal, Some(&ours)));
        change_mask(libc::SIG_UNBLOCK);
        result
    }

    /// A disk file cannot be run, so the keeper is to put it back in RAM.
    fn bring_back_program(&self) {
        let (folder, at) = (self.folder.unwrap_or(libc::AT_FDCWD), self.call.argument(self.path()));
        if let Some(file) = Path::at(folder, at, self.path(), |path| names::kept_at(path, true)) {
            ask(self.call.task, Request::Run { file }, &[]);
        }
    }

    fn run(self, uncappable: Option<&str>) -> isize {
        self.bring_back_program();
        let (task, mut strings) = (self.call.task, Default::default());
        let copied = self.copied(&mut strings, uncappable.or(self.obstacle()));
        task.exec_strings.set(strings);
        let cover = copied.is_ok_and(|exec| watched::all().next().is_some() && exec.may_succeed());
        let cover = cover.then(|| rights::cover_for_program(task)).flatten();
        let result = match copied {
            Err(cause) => failure(cause),
            // It would leave the lock taken, and is never kicked.
            Ok(exec) if task.is_vm_sharer.get() => {
                cover.iter().for_each(rights::pass_on);
                exec.make()
            }
            Ok(exec) => with_heap(task, |heap| {
                let kicks = process().status_page.get().map(|status_page| &status_page.kick);
                kicks.inspect(|kicks| kicks.disable());
                if let Heap::Dormant(dormant) = heap
                    && dormant.membership.is_some()
                    && exec.may_succeed()
                {
                    dormant.count_touched();
                }
                process().keeper.stop_listening();
                cover.iter().for_each(rights::pass_on);
                let result = exec.make();
                if process().keeper.listen() {
                    task.note_order();
                }
                kicks.inspect(|kicks| kicks.enable());
                result
            }),
        };
        task.exec_strings.take();
        drop(cover);
        let Ok(Self { handed_over: Some(fd), .. }) = copied else { return result };
        // SAFETY: the descriptor is the gate's.
        unsafe { own_call(Sysno::close, [fd as usize]) };
        // Any other error is about the loader's file, and the program's may yet be run.
        let is_programs = result == RESTART
            || [Errno::E2BIG, Errno::EAGAIN, Errno::EINTR, Errno::ENOMEM]
                .map(failure)
                .contains(&result);
        if is_programs { result } else { self.run(Some(LOADER_REFUSED)) }
    }
}

pub fn execve(call: Call) -> isize {
    Exec { call, folder: None, handed_over: None }.run(None)
}

pub fn execveat(call: Call) -> isize {
    Exec { call, folder: Some(call.arguments[0] as i32), handed_over: None }.run(None)
}

#[cfg(test)]
mod tests {
    use std::ffi::CStr;

    use super::*;

    fn copy_of(list: *const usize) -> Vec<Vec<u8>> {
        let mut text = List::default();
        let copy = copy_list(list as usize, &mut text).unwrap();
        // SAFETY: the copy is a list of C strings in `text`.
        unsafe {
            let strings = (0..).map(|index| *copy.add(index)).take_while(|it| !it.is_null());
            strings.map(|string| CStr::from_ptr(string).to_bytes().into()).collect()
        }
    }

    #[test]
    fn a_list_is_copied_whole_with_its_empty_strings_and_a_null_one_is_empty() {
        let words = b"ls\0\0-l\0".iter().copied().chain([0; 128]).collect::<Vec<u8>>();
        let list = [0, 3, 4].map(|offset| words.as_ptr() as usize + offset);
        assert_eq!(copy_of([&list[..], &[0]].concat().as_ptr()), [&b"ls"[..], b"", b"-l"]);
        assert!(copy_of(std::ptr::null()).is_empty());
    }
}
