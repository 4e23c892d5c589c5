//! Starting and ending threads and processes.
//!
//! The kernel is never told of a child's stack. The child starts inside the gate, with every signal
//! blocked, and takes that stack only as it leaves.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use libc::*;
use nix::errno::Errno;

use super::access;
use super::actions::Actions;
use super::call::{Call, failure};
use super::entry::{self, RESTART};
use super::heap::{self, Heap};
use super::settings::{is_filtered, settings};
use super::table::Way;
use super::task::{Registers, Task, VECTOR_BYTES, VECTORS};
use super::{hold, pins};
use crate::runtime::on_demand::{Forked, GUESTS, OnDemand};
use crate::sys::{context, vm};
use crate::tenancy::link::MUTED;

const CLONE_CLEAR_SIGHAND: u64 = 1 << 32;
/// Fields of `struct clone_args`.
const FLAGS: usize = 0;
const PIDFD: usize = 1;
const CHILD_TID: usize = 2;
const PARENT_TID: usize = 3;
const STACK: usize = 5;
const STACK_SIZE: usize = 6;
const TLS: usize = 7;
const SET_TID: usize = 8;
const SET_TID_SIZE: usize = 9;
const FIRST_SIZE: usize = 64;

/// The program's threads that are not guests.
pub static THREADS: AtomicUsize = AtomicUsize::new(0);

/// Any of the four calls, with its fields as `clone3` has them.
struct Request {
    call: Call,
    fields: [usize; 32],
    /// The child's stack pointer, or 0 for the parent's.
    stack: usize,
}

impl Request {
    #[allow(non_upper_case_globals)]
    fn new(mut call: Call) -> nix::Result<Self> {
        let (mut fields, [first, second, parent_tid, child_tid, tls, _]) =
            ([0usize; 32], call.arguments);
        let stack = match call.number {
            SYS_clone3 if second < FIRST_SIZE => return Err(Errno::EINVAL),
            SYS_clone3 if second > size_of_val(&fields) => return Err(Errno::E2BIG),
            SYS_clone3 => {
                // SAFETY: it fits.
                if unsafe { access::copy_some(fields.as_mut_ptr() as usize, first, second) }
                    < second
                {
                    return Err(Errno::EFAULT);
                }
                let [start, len] =
                    [STACK, STACK_SIZE].map(|field| std::mem::take(&mut fields[field]));
                start
                    .checked_add(len)
                    .filter(|_| (start == 0) == (len == 0))
                    .ok_or(Errno::EINVAL)?
            }
            SYS_clone => {
                fields[FLAGS] = first as u32 as usize;
                (fields[PIDFD], fields[PARENT_TID], fields[CHILD_TID], fields[TLS]) =
                    (parent_tid, parent_tid, child_tid, tls);
                call.arguments[1] = 0;
                second
            }
            number => {
                fields[FLAGS] =
                    if number == SYS_vfork { (CLONE_VM | CLONE_VFORK) as usize } else { 0 };
                0
            }
        };
        Ok(Self { call, fields, stack })
    }

    fn has(&self, flags: i32) -> bool {
        self.fields[FLAGS] & flags as u32 as usize == flags as u32 as usize
    }

    fn clears_handlers(&self) -> bool {
        self.fields[FLAGS] as u64 & CLONE_CLEAR_SIGHAND != 0
    }

    fn call(&self) -> Call {
        if self.call.number == SYS_clone3 { self.call.pointing(0, &self.fields) } else { self.call }
    }

    /// Makes sure of the words that the kernel will write.
    fn hold(&self) {
        let (task, fields) = (self.call.task, &self.fields);
        if self.has(CLONE_CHILD_SETTID) || self.has(CLONE_CHILD_CLEARTID) {
            heap::unpage(task, fields[CHILD_TID], 4);
        }
        for (flag, field) in [(CLONE_PIDFD, PIDFD), (CLONE_PARENT_SETTID, PARENT_TID)] {
            self.has(flag).then(|| hold::bytes(task, fields[field], 4, Way::Out));
        }
        hold::bytes(task, fields[SET_TID], fields[SET_TID_SIZE].min(32) * 4, Way::In);
    }

    fn child_registers(&self) -> Registers {
        let parents = self.call.task.registers.get();
        Registers { rax: 0, rsp: if self.stack == 0 { parents.rsp } else { self.stack }, ..parents }
    }
}

/// Runs `work` with every signal blocked, unless something needs attention. It is given the mask before.
fn masked(task: &Task, work: impl FnOnce(u64) -> isize) -> isize {
    let mask = entry::swap_mask(u64::MAX);
    let result = if task.attention.load(SeqCst) == 0 { work(mask) } else { RESTART };
    entry::swap_mask(mask);
    result
}

pub fn clone(call: Call) -> isize {
    match Request::new(call) {
        Ok(request) if request.has(CLONE_VM) => share(&request),
        Ok(request) => fork(&request),
        Err(cause) => failure(cause),
    }
}

/// The new task's first steps. Its mask is in `call_mask`, and `tried` says whether to clear handlers.
extern "C" fn start_task(task: &'static Task) {
    // SAFETY: the record was made for this task. If a filter forbids this, only patched calls come here.
    let _ = unsafe { entry::attach(task) };
    if task.tried.take() != 0 {
        Actions::of(task).clear_handlers();
    }
    entry::swap_mask(task.call_mask.take().unwrap_or(0));
}

/// Starts a task in the same memory.
fn share(request: &Request) -> isize {
    let (task, waits) = (request.call.task, request.has(CLONE_VFORK));
    let guest = task.guest.get() || !request.has(CLONE_THREAD | CLONE_FILES);
    let counter = if guest { &GUESTS } else { &THREADS };
    if guest {
        // One that may stay would keep the heap from getting its pager.
        heap::waking(
            task,
            |_| !waits,
            |_| {
                heap::pager().inspect(|pager| pager.prepare_store());
                GUESTS.fetch_add(1, SeqCst)
            },
        );
    } else {
        THREADS.fetch_add(1, SeqCst);
    }
    request.hold();
    let result = masked(task, |mask| {
        let Ok(child) = Task::create() else { return failure(Errno::ENOMEM) };
        hold::release(child);
        child.registers.set(request.child_registers());
        // SAFETY: both records have that room.
        unsafe { access::copy_some(child.this + VECTORS, task.this + VECTORS, VECTOR_BYTES) };
        child.resume.set(task.resume.get());
        child.blocked.set(task.blocked.get());
        child.call_mask.set(Some(mask));
        child.tried.set(request.clears_handlers().into());
        child.guest.set(guest);
        child.lent.set(waits);
        waits.then(|| child.alt_stack.set(task.alt_stack.get()));
        if request.has(CLONE_SIGHAND) {
            child.actions.set(task.actions.get());
            task.lent.set(task.lent.get() || task.actions.get() == task.own_actions());
        } else {
            Actions::of(task).copy_to(child);
        }
        let call = request.call();
        // SAFETY: the program asked for it, and the child's record is complete.
        let result =
            unsafe { entry::clone(call.number as usize, &call.arguments, child.this, start_task) };
        if result < 0 || waits {
            hold::release(child);
            child.free();
        }
        result
    });
    if result < 0 || waits {
        counter.fetch_sub(1, SeqCst);
    }
    result
}

/// A child that shares its parent's descriptors can have no pager, and reads in its whole heap. The parent
/// must leave its swap file alone until then.
fn fork_sharing_descriptors(pager: &OnDemand, fork: impl Fn() -> isize) -> (isize, Forked) {
    // SAFETY: the mapping is new.
    let Ok(page) =
        (unsafe { vm::map((0, 1), vm::READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, (-1, 0)) })
    else {
        return (failure(Errno::ENOMEM), Forked::Parent);
    };
    // SAFETY: it is zeros, and stays mapped until the end of this function.
    let (loaded, result) = (unsafe { &*(page as *const AtomicU32) }, std::cell::Cell::new(0));
    let is_alive = || {
        let id = result.get().to_string();
        result.get() > 0
            && crate::sys::tasks::Stat::read(&id).is_some_and(|stat| !stat.is_exiting())
    };
    let meet = |in_child: bool| {
        loaded.fetch_or(in_child.into(), SeqCst);
        while loaded.load(SeqCst) == 0 && is_alive() {
            std::thread::sleep(Duration::from_micros(200));
        }
    };
    let side = pager.fork(false, || (result.set(fork()), result.get() == 0).1, meet);
    // SAFETY: it is no longer used.
    let _ = unsafe { vm::unmap(page, 1) };
    (result.get(), side)
}

/// Starts a process with a copy of the memory.
fn fork(request: &Request) -> isize {
    let task = request.call.task;
    request.hold();
    // The fork is made with the gate's thread pointer, which the child must keep until it leaves.
    let mut plain = Request { call: request.call, ..*request };
    plain.fields[FLAGS] &= !(CLONE_SETTLS as usize);
    if plain.call.number == SYS_clone {
        plain.call.arguments[0] = plain.fields[FLAGS];
    }
    let fork = || {
        let actions = Actions::of(task);
        let result = plain.call().force();
        if result == 0 {
            task.forget_others();
            task.holding.take();
            task.tracing.take();
            task.guest.set(false);
            task.waiting.iter().for_each(|slot| slot.set(None));
            pins::forget_requests();
            GUESTS.store(0, SeqCst);
            THREADS.store(1, SeqCst);
            request.clears_handlers().then(|| actions.clear_handlers());
            // SAFETY: no other thread is left. If a filter forbids this, only patched calls come here.
            let _ = unsafe { entry::attach(task) };
            settings().run_key.filter(|_| !is_filtered()).inspect(|run| run.report_start());
        }
        result
    };
    let shares_descriptors = request.has(CLONE_FILES);
    let in_heap = |heap: &mut Heap| {
        let (result, side) = match heap {
            Heap::Unpaged => return fork(),
            Heap::Dormant(dormant) => {
                let result = fork();
                match result {
                    0 => dormant.after_fork(shares_descriptors),
                    1.. if !shares_descriptors => dormant.count_fork(),
                    _ => {}
                }
                return result;
            }
            Heap::Paged(pager) if shares_descriptors => fork_sharing_descriptors(pager, fork),
            Heap::Paged(pager) => {
                let mut result = 0;
                let side = pager.fork(true, || (result = fork(), result == 0).1, |_| ());
                (result, side)
            }
        };
        (side == Forked::UnpagedChild).then(|| heap.abandon());
        result
    };
    let result = masked(task, |_| heap::with(task, in_heap));
    if result == 0 {
        task.registers.set(request.child_registers());
        // SAFETY: the gate does not use the program's thread pointer.
        request.has(CLONE_SETTLS).then(|| unsafe { context::swap_fs(request.fields[TLS]) });
    }
    result
}

/// The kernel goes through these once the thread has ended. They stay held until its record is reused.
fn hold_robust_mutexes(task: &Task) {
    const MOST: usize = 2048;
    let head = task.robust_list.get();
    let Ok(Some([first, offset, pending])) = access::read_optional::<[usize; 3]>(head) else {
        return;
    };
    let next = |entry: &usize| access::read::<usize>(*entry & !1).ok();
    let entries =
        std::iter::successors(Some(first), next).take_while(|entry| *entry != head).take(MOST);
    for entry in entries.chain([pending]).map(|entry| entry & !1).filter(|entry| *entry != 0) {
        hold::bytes(task, entry, 8, Way::In);
        hold::bytes(task, entry.wrapping_add(offset), 4, Way::Out);
    }
}

/// `exit_group` too.
pub fn exit(call: Call) -> isize {
    let task = call.task;
    hold_robust_mutexes(task);
    let leave = |_| {
        let (guest, spare) = (task.guest.get(), AtomicU32::new(0));
        if !guest && (THREADS.fetch_sub(1, SeqCst) == 1 || call.number == SYS_exit_group) {
            heap::with(task, |heap| match heap {
                Heap::Dormant(dormant) => dormant.count_touched(),
                // Its thread would keep the process alive.
                Heap::Paged(pager) if call.number == SYS_exit => pager.stop_thread_for_good(),
                _ => {}
            });
        }
        if guest && !task.lent.get() {
            GUESTS.fetch_sub(1, SeqCst);
        }
        task.quiet.store(true, SeqCst);
        // SAFETY: the program asked for it, and the record is not used again.
        unsafe {
            entry::exit(
                call.number as usize,
                call.arguments[0],
                if task.lent.get() { &spare } else { &task.state },
            )
        }
    };
    // A filter that kills may allow little else than this call.
    if MUTED.load(SeqCst) { leave(0) } else { masked(task, leave) }
}
