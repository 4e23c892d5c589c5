//! Keeps a pager within what its run's ledger has granted, and divides that with a child at a fork.

use crate::options::minimum_cap;
use crate::paging::budget::Budget;
use crate::paging::machine::Paging;
use crate::paging::memory::Memory;
use crate::tenancy::account::Account;
use crate::tenancy::ledger::charge::Demand;
use crate::tenancy::link::StatusPage;
use crate::vm::interface::Vm;

#[derive(Default)]
pub struct Charging {
    pub account: Option<Account>,
    /// During a fork.
    pub childs_account: Option<Account>,
    /// The most that the pager is to have, however much is free.
    pub share: usize,
    /// Whether the supervisor has said so.
    pub is_counted: bool,
}

fn borrowed_bytes(memory: &Memory) -> u64 {
    (memory.borrowed_frames() * memory.budget.frame_bytes()) as u64
}

impl Charging {
    /// Brings the charge, the allowance and the cap up to date. A fault may call it.
    pub fn follow_ledger(&mut self, paging: &mut Paging, vm: &impl Vm, status_page: &StatusPage) {
        let Some(Account { ledger, charge, .. }) = &mut self.account else { return };
        let memory = paging.memory();
        let (budget, borrowed) = (memory.budget, borrowed_bytes(memory));
        // A heap that had no pager keeps its charge until this one has taken its pages over.
        let unadopted =
            Budget::cap_for(status_page.counters.mapped_bytes.get() as usize, budget.page_size);
        let own = memory.own_bytes().max(unadopted);
        let missing_buffers = budget.buffers.saturating_sub(memory.buffers.count());
        // A new child would otherwise start by evicting, as its parent was about to.
        let leeway = if self.is_counted { 0 } else { borrowed / 8 };
        let demand = Demand {
            own: own as u64,
            borrowed,
            ahead: ((budget.headroom() + missing_buffers) * budget.frame_bytes() + own / 32) as u64,
            share: self.share as u64 + leeway,
            least: minimum_cap(budget.page_size) as u64,
        };
        let (terms, allowance) = (charge.update(demand, ledger), memory.allowance);
        if borrowed > 0 && !terms.borrows {
            paging.end_loan();
        }
        if allowance != Some(terms.allowance as usize) {
            paging.set_allowance(Some(terms.allowance as usize), vm);
        }
        if budget.cap_bytes as u64 != terms.cap {
            paging.resize(terms.cap as usize, vm);
        }
        status_page
            .reserve_used
            .set((paging.memory().reserve.slots_used() * budget.page_size) as u64);
        if status_page.denied.get() != u64::from(terms.is_denied) {
            status_page.denied.set(terms.is_denied.into());
            status_page.notify_at.set(0);
        }
    }

    /// Takes a new share. Without an account, that is the cap.
    pub fn set_share(&mut self, share: usize, is_counted: bool, paging: &mut Paging, vm: &impl Vm) {
        (self.share, self.is_counted) = (share, is_counted);
        if self.account.is_none() {
            paging.end_loan();
            paging.set_allowance(None, vm);
            paging.resize(share, vm);
        }
    }

    /// Just before a fork, with all settled: charges the child for a copy, or else lends it the pages.
    pub fn charge_child(&mut self, paging: &mut Paging, vm: &impl Vm, status_page: &StatusPage) {
        self.follow_ledger(paging, vm, status_page);
        let (Some(Account { ledger, charge, .. }), Some(child)) =
            (&mut self.account, &mut self.childs_account)
        else {
            return;
        };
        let before = borrowed_bytes(paging.memory());
        if !charge.try_copy_to(&mut child.charge, paging.memory().own_bytes() as u64, ledger) {
            paging.lend(vm);
            charge.lend_to(&mut child.charge, [before, borrowed_bytes(paging.memory())], ledger);
        }
    }
}
