//! Takes a page fault to the pager that it belongs to.

use std::sync::atomic::Ordering::SeqCst;

use crate::gate::arch::{SigInfo, UContext};
use crate::gate::deferred::may_be_deferred;
use crate::gate::first_touch;
use crate::gate::process::{in_context, process};
use crate::gate::task::{ForeignFault, Task};
use crate::runtime::driver::Verdict;
use crate::runtime::inline;
use crate::runtime::on_demand::OnDemand;
use crate::sys::paged_map::may_be_paged;
use crate::sys::signal::{SEGV_ACCERR, SEGV_MAPERR, is_paging_code};

/// Returns whether the fault was a pager's, or the first touch of memory that is to be paged.
pub fn serve(task: &Task, info: &SigInfo, context: &UContext, is_inside: bool) -> bool {
    let (signal, address, write) = (info.signal(), info.address(), context.is_write());
    let fetches = signal == libc::SIGSEGV && context.is_instruction_fetch();
    let may_be_paging = is_paging_code(signal, info.code());
    if may_be_paging && inline::pager_of(address).is_some() {
        return !fetches && in_context(|| inline::on_signal(signal, address, write));
    }
    let may_be_its = |pager: &&OnDemand| {
        may_be_paging
            && (signal == libc::SIGBUS || pager.shared.takes_sigsegv)
            && may_be_paged(address, 1)
    };
    let (pager, mut changes) = (process().pager().filter(may_be_its), 0u32);
    if let Some(pager) = pager {
        changes = pager.shared.remaps.load(SeqCst);
        let thread = task.id.load(SeqCst) as u32;
        let verdict = inline::handle(&pager.shared, (address, write), thread, |fault, stall| {
            in_context(|| {
                if fetches && !pager.shared.allows_execution(address) {
                    return Verdict::Foreign;
                }
                pager.serve(fault, stall)
            })
        });
        if matches!(verdict, Verdict::Retry | Verdict::Sleep(_)) {
            return true;
        }
    }
    let is_segv = |code: i32| (signal, info.code()) == (libc::SIGSEGV, code) && !fetches;
    let is_deferred = is_segv(SEGV_ACCERR) && may_be_deferred(address, 1);
    let is_stack = is_segv(SEGV_MAPERR) && process().main_stack.may_reach(address);
    changes = changes.wrapping_add(process().deferred.changes.load(SeqCst));
    if (is_deferred && write && first_touch::copy_files(task, address, 1))
        || (is_deferred && first_touch::grow_stack(task, address, is_inside))
        || (is_stack && first_touch::grow_main_stack(task, address, is_inside))
    {
        return true;
    }
    // The mapping may have changed since the fault. It is the program's only if it comes again.
    let this = ForeignFault { signal, address, instruction: context.program_counter(), changes };
    (pager.is_some() || is_deferred || is_stack) && task.last_foreign_fault.replace(this) != this
}
