//! Faults that arrive as signals: every one under `--serve inline` or without userfaultfd, and the `mprotect`
//! tracker's traps.
//!
//! All of this runs in the faulting thread's handler, with every signal blocked. It never uses the
//! program's allocator, and calls no policy and no store of the user's.
#![allow(unsafe_code)]

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::Signal;

use super::driver::Verdict;
use super::registry;
use super::server::Server;
use super::shared::Shared;
use super::stall::Stall;
use crate::paging::machine::Next;
use crate::paging::waiting::{Fault, Origin};
use crate::store::Store;
use crate::store::layers::Backend;
use crate::sys::{signal, stack, thread};
use crate::vm::page::Location;

/// A running pager, as a signal handler needs it.
pub struct Runtime {
    pub shared: Arc<Shared>,
    pub server: Arc<Server>,
}

/// Has a signal that is raised in a listed region come here.
pub fn catch(number: Signal) {
    signal::catch(number, on_signal);
}

/// The running pager of the region that holds an address.
pub fn pager_of(address: usize) -> Option<&'static Runtime> {
    // SAFETY: a region's listing ends before its pager does, and the caller is using the region.
    let runtime = registry::owner_of(address).map(|owner| unsafe { &*(owner as *const Runtime) });
    runtime.filter(|runtime| runtime.server.is_running())
}

/// Returns whether the signal was the pager's.
pub fn on_signal(signal: i32, address: usize, write: bool) -> bool {
    let Some(Runtime { shared, server }) = pager_of(address) else { return false };
    let verdict = handle(shared, (address, write), thread::number(), |fault, stall| {
        if shared.is_inline() {
            // The thread's own may be a small alternate stack.
            return stack::on_unpaged_stack(|| serve(shared, fault, stall));
        }
        let (verdict, cause) = server.mailbox.call(move |engine| engine.on_trap(fault));
        stall.attribute(cause);
        verdict
    });
    // A lost page that was closed has just been made to raise SIGBUS instead.
    let is_lost = || {
        let state = shared.lock();
        state.is_lost(state.vm.page_at(address))
    };
    !matches!(verdict, Verdict::Foreign) || (signal == libc::SIGSEGV && is_lost())
}

/// Has `serve` take a touch of an address as far as it can, sleeps if it must, and times all of that.
pub fn handle(
    shared: &Shared,
    (address, write): (usize, bool),
    thread: u32,
    serve: impl FnOnce(Fault, &mut Stall) -> Verdict,
) -> Verdict {
    let fault = Fault { page: shared.page_at(address), write, origin: Origin::Handler, thread };
    let Some(mut stall) = shared.meter.begin_fault(fault, true) else { return Verdict::Retry };
    let verdict = serve(fault, &mut stall);
    // Whatever ends the sleep, the access is tried again, and faults again if it must.
    if let Verdict::Sleep(token) = verdict {
        shared.meter.fall_asleep(&mut stall);
        shared.sleep(token);
        shared.doorbell.ring_again();
    }
    shared.meter.end(stall);
    verdict
}

/// `begin`, the ticket with no lock held, and `finish`.
pub(super) fn serve(shared: &Shared, fault: Fault, stall: &mut Stall) -> Verdict {
    let mut state = shared.lock();
    if state.turns_faults_away() {
        return Verdict::Sleep(state.wait_token(fault.page));
    }
    let area = state.paging.memory().areas.get(fault.page);
    if area.is_some_and(|area| fault.write && !area.is_writable()) {
        return Verdict::Foreign;
    }
    let (next, cause) = state.begin(fault);
    stall.attribute(cause);
    let verdict = match next {
        Next::Retry => Verdict::Retry,
        Next::Foreign => Verdict::Foreign,
        Next::Wait => Verdict::Sleep(state.wait_token(fault.page)),
        Next::Run(mut ticket) => {
            match ticket.transfer().map(|it| (it, state.stores.locate(it.place))) {
                Some((_, (Backend::Remote(_) | Backend::Other(_), _))) => {
                    state.paging.hand_over(fault, ticket);
                    Verdict::Sleep(state.wait_token(fault.page))
                }
                read => {
                    // The background work can be done while this waits for the disk.
                    let (vm, has_work) =
                        (state.vm.clone(), read.is_some() && state.paging.needs_step());
                    drop(state);
                    if has_work {
                        shared.doorbell.ring();
                    }
                    let outcome = match read {
                        Some((transfer, (Backend::Swap(swap), offset))) => {
                            let buffer =
                                vm.bytes_at(Location::Buffer(transfer.buffer), transfer.pages);
                            stall.transfer(|| {
                                vm.memory().fill(buffer, |bytes| swap.read(&mut [(offset, bytes)]))
                            })
                        }
                        _ => Ok(()),
                    };
                    ticket.complete(outcome, &*vm);
                    state = shared.lock();
                    let (paging, env) = state.split();
                    paging.finish(ticket, &env);
                    Verdict::Retry
                }
            }
        }
    };
    let has_work = state.paging.needs_step();
    drop(state);
    // The first fault after a tick makes sure that there will be another.
    if has_work
        | !(shared.faulted_since_tick.load(SeqCst) || shared.faulted_since_tick.swap(true, SeqCst))
    {
        shared.doorbell.ring();
    }
    verdict
}
