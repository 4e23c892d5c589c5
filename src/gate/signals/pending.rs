//! A reserved signal that the program has blocked waits in the gate, until a thread takes it.
//!
//! A `signalfd` cannot see it there. So while one that the program watches is pending, the kernel has a
//! *stand-in* pending, and a read puts the real signal in its place. Each thread that the stand-in comes to
//! blocks it and sends it on.

use std::sync::atomic::Ordering::SeqCst;

use libc::{SI_TKILL, signalfd_siginfo, timespec};

use super::set::{RESERVED_MASK, bit};
use crate::gate::arch::{SigInfo, Sysno, UContext, own_call};
use crate::gate::kernel::{SIGSET_BYTES, process_id, thread_id};
use crate::gate::process::process;
use crate::gate::routes::Level;
use crate::gate::safepoint::kick;
use crate::gate::task::Task;

/// A real-time signal, away from both ends of the range, where runtimes take theirs.
const STAND_IN: i32 = 57;

/// Keeps a signal. Returns false if it is not a reserved one.
pub fn add(task: &Task, info: &SigInfo) -> bool {
    let (tasks, signal) = (&process().tasks, bit(info.signal()));
    let is_refused = signal & RESERVED_MASK & !task.signals.accepted() != 0;
    if is_refused && info.code() <= 0 && info.code() != SI_TKILL && !task.is_vm_sharer.get() {
        tasks.signals.add(info);
        let takers = tasks.others(task).filter(|other| other.signals.accepted() & signal != 0);
        takers.for_each(|other| _ = kick(other));
    } else if !task.signals.add_pending(info) {
        return false;
    }
    if is_refused {
        renew_stand_in(task);
    }
    true
}

/// Makes the process's signals that a thread would take its own.
pub fn claim(task: &Task) {
    while !task.is_vm_sharer.get()
        && let Some(info) = process().tasks.signals.take(task.signals.accepted())
    {
        task.signals.add_pending(&info);
    }
}

/// The thread's signals and the process's.
pub fn all(task: &Task) -> u64 {
    task.signals.pending() | process().tasks.signals.pending()
}

/// Takes one of those, if it is in a set.
pub fn take(task: &Task, set: u64) -> Option<SigInfo> {
    let info = task.signals.take_pending(set).or_else(|| process().tasks.signals.take(set))?;
    renew_stand_in(task);
    Some(info)
}

/// What a call's own mask must block, and its set of awaited signals leave out.
pub fn stand_in_mask() -> u64 {
    if process().tasks.signals.has_stand_in.load(SeqCst) { bit(STAND_IN) } else { 0 }
}

fn send_stand_in(to_this_thread: bool) {
    let (process, signal) = (process_id() as usize, STAND_IN as usize);
    // SAFETY: the calls take only numbers, and the signal comes to the gate.
    unsafe {
        match to_this_thread {
            true => own_call(Sysno::tgkill, [process, thread_id() as usize, signal]),
            false => own_call(Sysno::kill, [process, signal]),
        }
    };
}

/// Has the stand-in pending just if a signal is that it stands for.
fn renew_stand_in(task: &Task) {
    let signals = &process().tasks.signals;
    let (set, now) = (stand_in_mask(), timespec { tv_sec: 0, tv_nsec: 0 });
    let words = [&raw const set as usize, 0, &raw const now as usize, SIGSET_BYTES];
    // SAFETY: both outlive the call.
    while set != 0 && unsafe { own_call(Sysno::rt_sigtimedwait, words) } > 0 {}
    let watched = signals.watched.load(SeqCst);
    if all(task) & watched != 0 {
        if !signals.has_stand_in.swap(true, SeqCst) {
            process().routes.raise(Level::Paging);
        }
        send_stand_in(signals.pending() & watched == 0);
    }
}

/// Returns the set that the kernel is to have, for a `signalfd` with this one.
pub fn watch(task: &Task, set: u64) -> u64 {
    if set & RESERVED_MASK == 0 {
        return set;
    }
    if process().tasks.signals.watched.fetch_or(set & RESERVED_MASK, SeqCst) == 0 {
        process().actions.lock(task.actions.get()).borrow(STAND_IN, true);
    }
    renew_stand_in(task);
    set & !RESERVED_MASK | bit(STAND_IN)
}

/// Returns false if a signal that has arrived is not the stand-in.
pub fn pass_stand_in_on(info: &SigInfo, context: &mut UContext) -> bool {
    let is_it = stand_in_mask() == bit(info.signal()) && [0, process_id()].contains(&info.sender());
    if is_it {
        context.mask |= bit(STAND_IN);
        send_stand_in(info.code() == SI_TKILL);
    }
    is_it
}

/// The record that the program is to get in place of one that it has read, if that is the stand-in's.
pub fn in_place_of(task: &Task, mut record: signalfd_siginfo) -> Option<signalfd_siginfo> {
    if (record.ssi_signo, record.ssi_pid) != (STAND_IN as u32, process_id() as u32) {
        return None;
    }
    let info = take(task, process().tasks.signals.watched.load(SeqCst))?;
    let [_, _, sender, value, ..] = info.0;
    (record.ssi_signo, record.ssi_code) = (info.signal() as u32, info.code());
    (record.ssi_pid, record.ssi_uid) = (sender as u32, (sender >> 32) as u32);
    (record.ssi_int, record.ssi_ptr) = (value as i32, value);
    Some(record)
}
