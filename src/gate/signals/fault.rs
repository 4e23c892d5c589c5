//! Takes a page fault to the pager that it belongs to.

use std::sync::atomic::Ordering::SeqCst;

use crate::gate::arch::{SigInfo, UContext};
use crate::gate::process::{in_context, process};
use crate::gate::task::{ForeignFault, Task};
use crate::runtime::driver::Verdict;
use crate::runtime::inline;
use crate::runtime::on_demand::OnDemand;
use crate::sys::paged_map::may_be_paged;
use crate::sys::signal::is_paging_code;

/// Returns whether the fault was a pager's.
pub fn serve(task: &Task, info: &SigInfo, context: &UContext) -> bool {
    let (signal, address, write) = (info.signal(), info.address(), context.is_write());
    let fetches = signal == libc::SIGSEGV && context.is_instruction_fetch();
    if !is_paging_code(signal, info.code()) {
        return false;
    }
    if inline::pager_of(address).is_some() {
        return !fetches && in_context(|| inline::on_signal(signal, address, write));
    }
    let may_be_its = |pager: &&OnDemand| {
        (signal == libc::SIGBUS || pager.shared.takes_sigsegv) && may_be_paged(address, 1)
    };
    let Some(pager) = process().pager().filter(may_be_its) else { return false };
    let remaps = pager.shared.remaps.load(SeqCst);
    let thread = task.id.load(SeqCst) as u32;
    let verdict = inline::handle(&pager.shared, (address, write), thread, |fault, stall| {
        in_context(|| {
            if fetches && !pager.shared.allows_execution(address) {
                return Verdict::Foreign;
            }
            pager.serve(fault, stall)
        })
    });
    match verdict {
        Verdict::Retry | Verdict::Sleep(_) => true,
        // The mapping may have changed since the fault. It is the program's only if it comes again.
        Verdict::Foreign => {
            let instruction = context.program_counter();
            let this = ForeignFault { signal, address, instruction, remaps };
            task.last_foreign_fault.replace(this) != this
        }
    }
}
