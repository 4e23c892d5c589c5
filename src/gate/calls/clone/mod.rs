//! Starting threads and processes.
//!
//! The kernel is never told of a child's stack. The child starts inside the gate, with every signal
//! blocked, and takes that stack only as it leaves.

mod arguments;

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use libc::*;
use nix::errno::Errno;

use self::arguments::CloneArgs;
use super::call::Call;
use super::hold;
use super::shape::Direction;
use super::signal::with_all_blocked;
use crate::gate::arch::{self, CloneArguments, ThreadState};
use crate::gate::attach::attach;
use crate::gate::heap::Heap;
use crate::gate::heap_lock::{forget_pager, unpage, with_heap, with_pager_if};
use crate::gate::kernel::{failure, swap_mask};
use crate::gate::process::process;
use crate::gate::sharing::link;
use crate::gate::spawning::{THREAD_BYTES, make_room};
use crate::gate::task::{Startup, Task};
use crate::runtime::on_demand::{Forked, OnDemand};
use crate::sys::tasks::Stat;
use crate::sys::vm;
use crate::tenancy::account::PROCESS_BYTES;

/// The kernel's `MAX_PID_NS_LEVEL`.
const MOST_NAMESPACES: usize = 32;

/// Where the kernel is to find the flags.
#[derive(Clone, Copy)]
enum Flags {
    Implied,
    InRegister,
    InStructure,
}

#[derive(Clone, Copy)]
struct Request {
    call: Call,
    args: CloneArgs,
    flags: Flags,
    /// The child's stack pointer, or 0 for the parent's.
    stack: usize,
}

pub fn fork(call: Call) -> isize {
    Request { call, args: CloneArgs::default(), flags: Flags::Implied, stack: 0 }.run()
}

pub fn vfork(call: Call) -> isize {
    let args = CloneArgs::with_flags(CLONE_VM | CLONE_VFORK);
    Request { call, args, flags: Flags::Implied, stack: 0 }.run()
}

pub fn clone(mut call: Call) -> isize {
    let (args, stack) = CloneArgs::of_clone(&call.arguments);
    call.arguments[CloneArguments::STACK] = 0;
    Request { call, args, flags: Flags::InRegister, stack }.run()
}

pub fn clone3(call: Call) -> isize {
    match CloneArgs::of_clone3(call.arguments[0], call.arguments[1]) {
        Ok((args, stack)) => Request { call, args, flags: Flags::InStructure, stack }.run(),
        Err(cause) => failure(cause),
    }
}

impl Request {
    fn run(&self) -> isize {
        if self.args.has(CLONE_VM) { share_memory(self) } else { copy_memory(self) }
    }

    fn call(&self) -> Call {
        match self.flags {
            Flags::Implied => self.call,
            Flags::InRegister => self.call.with(CloneArguments::FLAGS as u8, self.args.flags),
            Flags::InStructure => self.call.pointing(0, &self.args),
        }
    }

    /// Makes sure of the words that the kernel will write.
    fn hold(&self) {
        let (task, args, len) = (self.call.task, &self.args, size_of::<pid_t>());
        if args.has(CLONE_CHILD_SETTID) || args.has(CLONE_CHILD_CLEARTID) {
            unpage(task, args.child_tid, len);
        }
        for (flag, at) in [(CLONE_PIDFD, args.pidfd), (CLONE_PARENT_SETTID, args.parent_tid)] {
            if args.has(flag) {
                hold::bytes(task, at, len, Direction::Out);
            }
        }
        hold::bytes(
            task,
            args.set_tid,
            args.set_tid_size.min(MOST_NAMESPACES) * len,
            Direction::In,
        );
    }

    fn give_stack(&self, child: &ThreadState) {
        if self.stack != 0 {
            child.set_stack_pointer(self.stack);
        }
    }
}

/// A new task's first steps.
extern "C" fn start_task(cpu: &'static ThreadState) {
    let task = Task::of(cpu);
    // SAFETY: the record was made for this task. If a filter forbids this, only patched calls come here.
    unsafe {
        cpu.claim_register();
        let _ = attach(task);
    }
    let Startup { mask, clears_handlers } = task.startup.get();
    if clears_handlers {
        process().actions.lock(task.actions.get()).clear_handlers();
    }
    swap_mask(mask);
}

/// Fills in the record of a task that will share its parent's memory.
fn prepare(child: &'static Task, request: &Request, mask: u64) {
    let (parent, args) = (request.call.task, &request.args);
    child.cpu.inherit(&parent.cpu);
    child.cpu.set_result(0);
    request.give_stack(&child.cpu);
    child.startup.set(Startup { mask, clears_handlers: args.clears_handlers() });
    child.signals.set_blocked(parent.signals.blocked());
    if args.has(CLONE_VFORK) {
        child.keeps_record.set(true);
        child.signals.alt_stack.set(parent.signals.alt_stack.get());
    }
    if args.has(CLONE_SIGHAND) {
        child.actions.set(parent.actions.get());
        parent.keeps_record.set(parent.keeps_record.get() || parent.has_own_actions());
    } else {
        process().actions.lock(parent.actions.get()).copy_to(child.own_actions());
        child.actions.set(Some(child.own_actions()));
    }
}

fn share_memory(request: &Request) -> isize {
    let (task, tasks, waits) = (request.call.task, &process().tasks, request.args.has(CLONE_VFORK));
    let is_vm_sharer = task.is_vm_sharer.get() || !request.args.has(CLONE_THREAD | CLONE_FILES);
    let counter = if is_vm_sharer { &tasks.vm_sharers } else { &tasks.threads };
    make_room(task, if is_vm_sharer { PROCESS_BYTES } else { THREAD_BYTES });
    if is_vm_sharer {
        let count = |_: &mut Heap| {
            process().pager().inspect(|pager| pager.prepare_store());
            counter.fetch_add(1, SeqCst)
        };
        // One that may stay would keep the heap from getting its pager.
        with_pager_if(task, |_| !waits, count);
    } else {
        counter.fetch_add(1, SeqCst);
    }
    request.hold();
    let result = with_all_blocked(task, |mask| {
        let Ok(child) = tasks.create() else { return failure(Errno::ENOMEM) };
        hold::release(child);
        child.is_vm_sharer.set(is_vm_sharer);
        prepare(child, request, mask);
        let call = request.call();
        // SAFETY: the program asked for it, and the child's record is complete.
        let result =
            unsafe { arch::clone_task(call.number, &call.arguments, &child.cpu, start_task) };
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
fn fork_sharing_descriptors(pager: &'static OnDemand, fork: impl Fn() -> isize) -> (isize, Forked) {
    let flags = MAP_SHARED | MAP_ANONYMOUS;
    // SAFETY: the mapping is new.
    let Ok(page) = (unsafe { vm::map((0, 1), vm::READ_WRITE, flags, (-1, 0)) }) else {
        return (failure(Errno::ENOMEM), Forked::Parent);
    };
    // SAFETY: it is zeros, and stays mapped until the end of this function.
    let (loaded, result) = (unsafe { &*(page as *const AtomicU32) }, Cell::new(0));
    let is_alive = || {
        let id = result.get();
        id > 0 && Stat::read(&id.to_string()).is_some_and(|stat| !stat.is_exiting())
    };
    let wait_until_loaded = |in_child: bool| {
        loaded.fetch_or(in_child.into(), SeqCst);
        while loaded.load(SeqCst) == 0 && is_alive() {
            std::thread::sleep(Duration::from_micros(200));
        }
    };
    let side = pager.fork(false, || (result.set(fork()), result.get() == 0).1, wait_until_loaded);
    // SAFETY: it is no longer used.
    let _ = unsafe { vm::unmap(page, 1) };
    (result.get(), side)
}

/// Makes the call, and in the child drops what was the other threads'.
fn fork_now(request: &Request) -> isize {
    let (task, process) = (request.call.task, process());
    let actions = process.actions.lock(task.actions.get());
    let result = request.call().force();
    if result == 0 {
        process.tasks.after_fork(task);
        process.direct_reads.clear();
        process.patcher.after_fork();
        if request.args.clears_handlers() {
            actions.clear_handlers();
        }
        // SAFETY: no other thread is left. If a filter forbids this, only patched calls come here.
        let _ = unsafe { attach(task) };
        if let Some(run_key) = process.settings().run_key.filter(|_| !process.filters.any()) {
            run_key.report_start();
        }
    }
    result
}

fn copy_memory(request: &Request) -> isize {
    let (task, shares_descriptors) = (request.call.task, request.args.has(CLONE_FILES));
    // The child of one that has joined the run gets an account instead.
    if process().status_page.get().is_none() {
        make_room(task, PROCESS_BYTES);
    } else if !shares_descriptors {
        with_pager_if(task, |dormant| !dormant.can_be_copied(), |_| ());
    }
    request.hold();
    // The fork is made with the gate's thread pointer, which the child must keep until it leaves.
    let mut without_tls = *request;
    without_tls.args.flags &= !(CLONE_SETTLS as usize);
    let fork = || fork_now(&without_tls);
    let in_heap = |heap: &mut Heap| {
        let (result, side) = match heap {
            Heap::Unpaged => return fork(),
            Heap::Dormant(dormant) => {
                let account = (!shares_descriptors).then(|| dormant.charge_child()).flatten();
                let result = fork();
                match result {
                    0 => dormant.after_fork(shares_descriptors, account),
                    1.. if !shares_descriptors => dormant.count_fork(),
                    _ => {}
                }
                return result;
            }
            Heap::Paged(pager) if shares_descriptors => fork_sharing_descriptors(pager, fork),
            Heap::Paged(pager) if !pager.may_fork() => return failure(Errno::ENOMEM),
            Heap::Paged(pager) => {
                let mut result = 0;
                let side = pager.fork(true, || (result = fork(), result == 0).1, |_| ());
                (result, side)
            }
        };
        if side == Forked::UnpagedChild {
            forget_pager(heap);
        }
        result
    };
    let covered = |heap: &mut Heap| {
        let (process, keeper) = (process(), &process().keeper);
        let run_key = process.shares_in().filter(|_| keeper.is_joined() && !shares_descriptors);
        let _cover = run_key.and_then(link::cover);
        let result = in_heap(heap);
        if result == 0 && shares_descriptors {
            keeper.leave(true);
        } else if result == 0 && run_key.is_some_and(|it| keeper.rejoin(it, process.host())) {
            task.note_order();
        }
        result
    };
    let result = with_all_blocked(task, |_| with_heap(task, covered));
    if result == 0 {
        request.give_stack(&task.cpu);
        if request.args.has(CLONE_SETTLS) {
            // SAFETY: the gate does not use the program's thread pointer.
            unsafe { arch::set_thread_pointer(request.args.tls) };
        }
    }
    result
}
