//! Carries out the keeper's orders, while no other thread runs.

use std::fs;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering::SeqCst;

use libc::*;

use super::watched::{self, Entry};
use crate::gate::arch::{Sysno, own_call};
use crate::gate::heap_lock::{stop_others, with_heap, without_vm_sharers};
use crate::gate::kernel::checked;
use crate::gate::process::process;
use crate::gate::task::Task;
use crate::sys::files::{FileId, Status, control};
use crate::sys::guarded::Fd;
use crate::sys::numbered::entries_in;
use crate::sys::stderr::{fatal, must};
use crate::sys::{maps, vm};
use crate::tenancy::sharing::MOST_DESCRIPTORS;
use crate::tenancy::sharing::messages::{self, Answer, Order};

struct Mapping {
    bytes: Range<usize>,
    prot: i32,
    offset: usize,
    may_write: bool,
    advice: Vec<i32>,
}

/// A lock that would end with its descriptor.
#[derive(Debug, PartialEq, Eq)]
struct Lock {
    /// For `fcntl`, or `None` for `flock`.
    command: Option<i32>,
    is_exclusive: bool,
    start: i64,
    /// 0 is to the end.
    len: i64,
}

impl Lock {
    /// For a line of `fdinfo`.
    fn parse(line: &str) -> Option<Self> {
        let words: Vec<&str> = line.strip_prefix("lock:")?.split_whitespace().collect();
        let [_, kind, _, access, _, _, start, end] = words[..] else { return None };
        let command = match kind {
            "FLOCK" => None,
            "POSIX" => Some(F_SETLK),
            "OFDLCK" => Some(F_OFD_SETLK),
            _ => return None,
        };
        let start = start.parse().ok()?;
        let len = end.parse().map_or(0, |end: i64| end - start + 1);
        Some(Self { command, is_exclusive: access == "WRITE", start, len })
    }

    fn take(&self, fd: RawFd) {
        let kind = if self.is_exclusive { F_WRLCK } else { F_RDLCK };
        let range = flock {
            l_type: kind as _,
            l_whence: SEEK_SET as _,
            l_start: self.start,
            l_len: self.len,
            l_pid: 0,
        };
        let how = LOCK_NB | if self.is_exclusive { LOCK_EX } else { LOCK_SH };
        // SAFETY: the range outlives the call.
        unsafe {
            match self.command {
                Some(command) => own_call(
                    Sysno::fcntl,
                    [fd as usize, command as usize, &raw const range as usize],
                ),
                None => own_call(Sysno::flock, [fd as usize, how as usize]),
            }
        };
    }
}

/// All that this process has of one file.
#[derive(Default)]
struct Holdings {
    descriptors: Vec<(RawFd, Vec<Lock>)>,
    mappings: Vec<Mapping>,
    /// A private mapping cannot be made again, as it may have been written.
    has_private_mapping: bool,
}

impl Holdings {
    /// `None` without `/proc`.
    fn find(file: FileId, mapped: FileId) -> Option<Self> {
        let is_it = |fd: &RawFd| {
            Status::of(*fd).id == file && control(*fd, F_GETFL, 0).is_ok_and(|it| it & O_PATH == 0)
        };
        let with_locks = |fd: RawFd| {
            let text =
                fs::read_to_string(format!("/proc/thread-self/fdinfo/{fd}")).unwrap_or_default();
            (fd, text.lines().filter_map(Lock::parse).collect())
        };
        let descriptors =
            entries_in("/proc/thread-self/fd")?.into_iter().filter(is_it).map(with_locks);
        let mut found = Self { descriptors: descriptors.collect(), ..Self::default() };
        // For the flags, the kernel walks all page tables.
        if maps::lines(&maps::own()?).any(|line| line.file == mapped) {
            let text = fs::read("/proc/thread-self/smaps").ok()?;
            for (line, flags) in maps::with_flags(&text).filter(|(line, _)| line.file == mapped) {
                let maps::Line { bytes, prot, offset, is_shared, .. } = line;
                let advice = [("dc", MADV_DONTFORK), ("dd", MADV_DONTDUMP), ("rr", MADV_RANDOM)];
                let advice =
                    advice.into_iter().filter(|it| flags.has(it.0)).map(|it| it.1).collect();
                found.has_private_mapping |= !is_shared;
                found.mappings.extend(is_shared.then(|| Mapping {
                    bytes,
                    prot,
                    offset,
                    may_write: flags.has("mw"),
                    advice,
                }));
            }
        }
        Some(found)
    }

    fn numbers(&self) -> Vec<RawFd> {
        self.descriptors.iter().map(|(fd, _)| *fd).collect()
    }

    /// Whether the descriptors that would replace these can be received.
    fn has_room(&self, socket: BorrowedFd<'_>) -> bool {
        let copies = (0..self.descriptors.len() + 2).map(|_| socket.try_clone_to_owned());
        self.descriptors.len() <= MOST_DESCRIPTORS && copies.collect::<Result<Vec<_>, _>>().is_ok()
    }

    fn replace(&self, files: Vec<OwnedFd>) {
        let [writable, readable, successors @ ..] = &files[..] else {
            fatal("the keeper has sent no file")
        };
        for Mapping { bytes, prot, offset, may_write, advice } in &self.mappings {
            let from = (if *may_write { writable } else { readable }.as_raw_fd(), *offset as i64);
            // SAFETY: the other file has the same bytes, before any thread goes on.
            unsafe {
                must(
                    vm::map((bytes.start, bytes.len()), *prot, MAP_SHARED | MAP_FIXED, from),
                    "map shared memory again",
                );
                advice.iter().for_each(|advice| _ = vm::advise(bytes.clone(), *advice));
            }
        }
        for ((fd, _), new) in self.descriptors.iter().zip(successors) {
            let flags = if control(*fd, F_GETFD, 0) == Ok(0) { 0 } else { O_CLOEXEC };
            // SAFETY: as above.
            let result = unsafe {
                own_call(Sysno::dup3, [new.as_raw_fd(), *fd, flags].map(|it| it as usize))
            };
            must(checked(result), "replace a descriptor of shared memory");
            watched::set(*fd, Some(Entry::Unknown));
        }
        // Closing any descriptor of a file ends the process's locks on it.
        drop(files);
        self.descriptors
            .iter()
            .for_each(|(fd, locks)| locks.iter().for_each(|lock| lock.take(*fd)));
    }
}

fn unmap_disk_files(device: u64) {
    let text = maps::own().unwrap_or_default();
    for line in maps::lines(&text)
        .filter(|it| it.is_shared && it.file.device == device && it.name.ends_with(b" (deleted)"))
    {
        // SAFETY: the pages are a file's, so their bytes stay.
        let _ = unsafe { vm::advise(line.bytes, MADV_DONTNEED) };
    }
}

/// What to answer to a `Freeze` or a `Pause`.
fn consider(order: Order, socket: &Fd) -> (Answer, Holdings) {
    let Order::Freeze { file, mapped, to_disk, may_run } = order else {
        return (Answer::Stopped, Holdings::default());
    };
    let Some(held) = Holdings::find(file, mapped) else {
        return (Answer::Refused, Holdings::default());
    };
    let has_code = held.mappings.iter().any(|mapping| mapping.prot & PROT_EXEC != 0);
    match () {
        () if to_disk && (held.has_private_mapping || (has_code && !may_run)) => {
            (Answer::Refused, Holdings::default())
        }
        () if held.descriptors.is_empty() && held.mappings.is_empty() => {
            (Answer::Unconcerned, held)
        }
        () if held.has_room(socket.as_fd()) => (Answer::Stopped, held),
        () => (Answer::Refused, Holdings::default()),
    }
}

fn obey(first: Order, socket: &Fd) {
    let ((answer, held), mut has_replaced) = (consider(first, socket), false);
    if messages::send(socket, &answer, &held.numbers()).is_err() {
        // The kernel allows a user only so many descriptors in flight.
        let _ = messages::send(socket, &Answer::Refused, &[]);
        return;
    }
    if answer != Answer::Stopped {
        return;
    }
    loop {
        match messages::wait_for(socket) {
            Some((Order::Replace, files)) => {
                held.replace(files);
                has_replaced = true;
            }
            Some((Order::Unmap { device }, _)) => unmap_disk_files(device),
            None if has_replaced => {
                fatal("pagecap's standby was killed while it was moving shared memory")
            }
            _ => return,
        }
        let _ = messages::send(socket, &Answer::Done, &[]);
    }
}

/// Sees to the orders that have come, if this thread has been told of any.
pub fn answer_if_noted(task: &Task) {
    if !task.kicked_by_keeper.swap(false, SeqCst) {
        return;
    }
    let link = &process().keeper;
    let next = |_: &mut _| {
        messages::receive::<Order>(link.socket().as_ref()?).ok().map(|(order, _)| order)
    };
    while !task.is_vm_sharer.get()
        && let Some(order) = with_heap(task, next)
    {
        without_vm_sharers(
            task,
            |_| true,
            |_, only_threads| match &*link.socket() {
                Some(socket) if only_threads => stop_others(task, || obey(order, socket)),
                Some(socket) => _ = messages::send(socket, &Answer::Refused, &[]),
                None => {}
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_lock_is_read_from_fdinfo() {
        let text = "pos:\t0\nlock:\t1: FLOCK  ADVISORY  READ 7 00:1b:2 0 EOF\n\
                    lock:\t2: POSIX  ADVISORY  WRITE 7 00:1b:2 10 19\nlock:\t3: OFDLCK ADVISORY  READ -1 00:1b:2 5 EOF";
        let lock = |command, is_exclusive, start, len| Lock { command, is_exclusive, start, len };
        let expected = [
            lock(None, false, 0, 0),
            lock(Some(F_SETLK), true, 10, 10),
            lock(Some(F_OFD_SETLK), false, 5, 0),
        ];
        assert!(text.lines().filter_map(Lock::parse).eq(expected));
    }
}
