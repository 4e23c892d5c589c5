//! Keeps one process's charge a little ahead of what it uses. Sizes are bytes.

use super::{AccountId, Ledger, Word};

/// The ledger hears of no smaller change than this, unless it matters.
const GRAIN: u64 = 128 << 10;

/// What a pager has, and would like.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    pub own: u64,
    pub borrowed: u64,
    /// How much more it needs to work well, until it next asks.
    pub ahead: u64,
    /// What the supervisor wants both to add up to.
    pub share: u64,
    /// What it may have of its own whatever the limit, or it could not run.
    pub least: u64,
}

/// What a pager is to keep to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// What it may have of its own.
    pub allowance: u64,
    /// The cap to plan for, with what it has borrowed.
    pub cap: u64,
    /// If not, all that it had borrowed is now its own.
    pub borrows: bool,
    /// Whether it has been refused some of its share.
    pub is_denied: bool,
}

/// One account, as its owner knows it.
pub struct Charge {
    pub id: AccountId,
    granted: u64,
    borrowed: u64,
    /// What was free at the last look, and the ledger's count of releases then.
    free: (u64, Option<u64>),
    is_denied: bool,
}

impl Charge {
    pub fn open(id: AccountId, ledger: &Ledger<impl Word>) -> Self {
        ledger.open(id);
        Self { id, granted: 0, borrowed: 0, free: (0, None), is_denied: false }
    }

    pub fn granted(&self) -> u64 {
        self.granted
    }

    /// Makes it at least so much, if there is room.
    pub fn try_raise(&mut self, bytes: u64, ledger: &Ledger<impl Word>) -> bool {
        if bytes > self.granted {
            self.granted = ledger.raise(self.id, bytes, bytes).unwrap_or(self.granted);
        }
        bytes <= self.granted
    }

    /// Makes it at least so much, whatever the limit.
    pub fn overdraw(&mut self, bytes: u64, ledger: &Ledger<impl Word>) {
        if bytes > self.granted {
            self.granted = bytes;
            ledger.overdraw(self.id, bytes);
        }
    }

    pub fn lower(&mut self, bytes: u64, ledger: &Ledger<impl Word>) {
        if bytes + GRAIN < self.granted {
            self.granted = bytes;
            ledger.lower(self.id, bytes);
        }
    }

    /// Before a fork: charges the child for a whole copy, if the parent borrows nothing and there is room.
    pub fn try_copy_to(&self, child: &mut Self, own: u64, ledger: &Ledger<impl Word>) -> bool {
        self.borrowed == 0 && child.try_raise(own, ledger)
    }

    /// Otherwise. `before` and `after` are what the parent borrows, before and after it has lent its own.
    pub fn lend_to(
        &mut self,
        child: &mut Self,
        [before, after]: [u64; 2],
        ledger: &Ledger<impl Word>,
    ) {
        if before < self.borrowed {
            self.borrowed = before;
            ledger.lower_borrowed(self.id, before);
        }
        let lent = after.saturating_sub(self.borrowed);
        ledger.lend(self.id, child.id, lent);
        (self.granted, self.borrowed) = (self.granted.saturating_sub(lent), self.borrowed + lent);
        child.borrowed = self.borrowed;
    }

    /// Follows what is still borrowed, and makes that its own as soon as it can.
    fn follow_loan(&mut self, borrowed: u64, has_news: bool, ledger: &Ledger<impl Word>) {
        let has_shrunk = borrowed + GRAIN < self.borrowed || borrowed == 0;
        if has_shrunk {
            self.borrowed = borrowed;
            ledger.lower_borrowed(self.id, borrowed);
        }
        if (has_news || has_shrunk) && self.borrowed > 0 && ledger.repay(self.id) {
            self.granted += std::mem::take(&mut self.borrowed);
        }
    }

    /// Call it whenever the demand may have changed. Most calls only read one word of the ledger.
    pub fn update(&mut self, demand: Demand, ledger: &Ledger<impl Word>) -> Terms {
        let Demand { ahead, share, least, .. } = demand;
        let (releases, all) = (ledger.releases(), demand.own + demand.borrowed);
        let has_news = self.free.1 != Some(releases);
        if self.borrowed > 0 {
            self.overdraw(demand.own, ledger);
            self.follow_loan(demand.borrowed, has_news, ledger);
        }
        let (borrows, borrowed) = (self.borrowed > 0, demand.borrowed.min(self.borrowed));
        let own = all - borrowed;
        self.overdraw(own.max(least), ledger);
        // A borrower that is over its share keeps the room that it has, as evicting takes copies.
        let most = share.saturating_sub(borrowed).max(self.granted.min(share) * u64::from(borrows));
        let wanted = (own + ahead).min(most).max(own).max(least);
        if self.granted > most && wanted <= most {
            // However little it is over its share, another may be waiting for just that.
            self.granted = wanted;
            ledger.lower(self.id, wanted);
        } else if self.granted > most || self.granted > own + 2 * ahead {
            self.lower(wanted, ledger);
        }
        let allowance = self.granted;
        let runs_low = allowance - own <= (ahead / 2).min(allowance / 4) && wanted > allowance;
        let asks = runs_low && (has_news || !self.is_denied);
        if asks {
            self.granted = ledger.raise(self.id, self.granted + 1, wanted).unwrap_or(self.granted);
        }
        let allowance = self.granted;
        self.is_denied = runs_low && allowance < wanted;
        if asks || (has_news && allowance + self.free.0 < share) || self.free.1.is_none() {
            self.free.0 = ledger.free();
        }
        self.free.1 = Some(releases);
        // What a borrower evicts may free nothing, so it does that only when it must.
        let cap = if borrows { share } else { share.min(allowance.saturating_add(self.free.0)) };
        Terms { allowance, cap: cap.max(least), borrows, is_denied: self.is_denied }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::memory::MmapBox;
    use crate::tenancy::ledger::Limits;

    #[test]
    fn a_charge_comes_down_to_its_share_however_small_the_last_step() {
        let ledger = MmapBox::<Ledger>::new().unwrap();
        ledger.set_limits(Limits { cap: 64 * GRAIN, room: u64::MAX, slack: 0 });
        let mut charge = Charge::open(AccountId(0), &ledger);
        for (own, share) in
            [(40 * GRAIN, 64 * GRAIN), (32 * GRAIN + 1, 32 * GRAIN), (31 * GRAIN, 32 * GRAIN)]
        {
            charge.update(Demand { own, borrowed: 0, ahead: 4 * GRAIN, share, least: 0 }, &ledger);
        }
        assert_eq!(ledger.balance(AccountId(0)).charge, 32 * GRAIN);
    }
}
