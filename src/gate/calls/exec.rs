//! `execve`. Its strings can be larger than the cap, so the kernel gets a copy, which a run may amend.

use std::ffi::CStr;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use super::call::Call;
use super::ptrace;
use crate::collections::List;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::heap::Heap;
use crate::gate::heap_lock::with_heap;
use crate::gate::kernel::{change_mask, failure, swap_action};
use crate::gate::process::{in_context, process};
use crate::gate::seccomp::FORBIDS_PAGING;
use crate::gate::settings::Strings;
use crate::gate::signals::set::RESERVED;
use crate::gate::task::{Task, Tracing};
use crate::gate::uaccess;

/// More than the kernel takes.
const MOST_BYTES: usize = 8 << 20;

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
}

impl Exec {
    /// The argument that has the path. The arguments and the environment follow it.
    fn path(&self) -> u8 {
        self.folder.is_some().into()
    }

    /// The environment that the run wants the program to have, if that is not the one given.
    fn amended(&self, path: &[u8], given: Strings) -> Option<List<u8>> {
        let hook = process().settings().on_exec?;
        let uncappable = if process().filters.kill_pager() {
            // It would inherit the filter, and be killed as the library starts.
            Some(FORBIDS_PAGING)
        } else {
            (self.call.task.tracing.get() != Tracing::Off).then_some("is being debugged")
        };
        let (folder, mut amended) = (self.folder.unwrap_or(libc::AT_FDCWD), None);
        // SAFETY: all are lists of C strings, which last for as long as they are used.
        in_context(|| unsafe {
            hook(folder, path.as_ptr().cast(), given, uncappable, &mut |all| {
                let entries = (0..).map(|index| *all.add(index)).take_while(|it| !it.is_null());
                let bytes = entries.flat_map(|entry| CStr::from_ptr(entry).to_bytes_with_nul());
                amended = (all != given).then(|| bytes.copied().collect());
            });
        });
        amended
    }

    /// The same call, on copies of its strings.
    fn copied(self, [path, arguments, variables]: &mut [List<u8>; 3]) -> nix::Result<Self> {
        let (call, first) = (self.call, self.path());
        let too_long = |cause| if cause == Errno::E2BIG { Errno::ENAMETOOLONG } else { cause };
        uaccess::read_text(call.argument(first), path, libc::PATH_MAX as usize)
            .map_err(too_long)?;
        let list = copy_list(call.argument(first + 1), arguments)?;
        let mut environment = copy_list(call.argument(first + 2), variables)?;
        if let Some(amended) = self.amended(path, environment) {
            *variables = amended;
            environment = append_pointers(variables);
        }
        let call = call.pointing(first, path.as_ptr()).pointing(first + 1, list);
        Ok(Self { call: call.pointing(first + 2, environment), ..self })
    }

    /// An exec is tried in each folder of a search path, and most fail.
    fn may_succeed(&self) -> bool {
        let check = [self.call.arguments[0], libc::X_OK as usize];
        // SAFETY: the path is the gate's copy.
        self.folder.is_some() || unsafe { own_call(Sysno::access, check) } == 0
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
        let result = self.call.make();
        ignored
            .into_iter()
            .flatten()
            .for_each(|(signal, ours)| _ = swap_action(signal, Some(&ours)));
        change_mask(libc::SIG_UNBLOCK);
        result
    }

    fn run(self) -> isize {
        let (task, mut strings) = (self.call.task, Default::default());
        let copied = self.copied(&mut strings);
        task.exec_strings.set(strings);
        let result = match copied {
            Err(cause) => failure(cause),
            // It would leave the lock taken, and is never kicked.
            Ok(exec) if task.is_vm_sharer.get() => exec.make(),
            Ok(exec) => with_heap(task, |heap| {
                let kicks = process().status_page.get().map(|status_page| &status_page.kick);
                kicks.inspect(|kicks| kicks.disable());
                if let Heap::Dormant(dormant) = heap
                    && dormant.membership.is_some()
                    && exec.may_succeed()
                {
                    dormant.count_touched();
                }
                let result = exec.make();
                kicks.inspect(|kicks| kicks.enable());
                result
            }),
        };
        task.exec_strings.take();
        result
    }
}

pub fn execve(call: Call) -> isize {
    Exec { call, folder: None }.run()
}

pub fn execveat(call: Call) -> isize {
    Exec { call, folder: Some(call.arguments[0] as i32) }.run()
}

#[cfg(test)]
mod tests {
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
