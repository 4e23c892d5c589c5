//! The memory that a run's processes have been granted. A process uses only what it is charged for, and no
//! charge is granted that would take the sum above the limit.
//!
//! It lies in shared memory and has no lock, so a process may be stopped or killed at any step, and the
//! supervisor too. That works by three rules:
//!
//! 1. Only its owner changes an account. Once the owner is dead, anyone may [clear](Ledger::clear) it.
//! 2. A process first raises its charge and then adds all up. If the sum is too much, it takes the raise back.
//!    Of two that do so at once, one at least sees the other.
//! 3. What passes from one place to another is added before it is taken away, and the move is counted in
//!    between. Whoever adds up while that count changes starts again.
//!
//! Pages that relatives share since a fork are *borrowed*: they are in no charge, but in one *pool*. That
//! holds no more than was put in, and no more than the borrowers still have, all added up. So a page that one
//! of them drops is free for others only once that sum shows it.
//!
//! Any process of the run can write here, so no number is trusted to be small. Sizes are bytes.

pub mod charge;
#[cfg(test)]
mod simulation;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytemuck::Zeroable;

/// A process that finds them all taken keeps to its share alone.
const ACCOUNTS: usize = 8192;
/// The pool's word has its size in these bits, and above them a count of the times that it has grown.
const POOL_BYTES: u64 = (1 << 48) - 1;
/// How often to try what other processes keep disturbing.
const ATTEMPTS: usize = 4;

/// An atomic integer. The simulation has its own, to stop or kill a process at each use.
pub trait Word {
    fn get(&self) -> u64;
    fn set(&self, value: u64);
    fn add(&self, amount: u64);
    fn replace(&self, old: u64, new: u64) -> bool;
}

impl Word for AtomicU64 {
    fn get(&self) -> u64 {
        self.load(SeqCst)
    }

    fn set(&self, value: u64) {
        self.store(value, SeqCst);
    }

    fn add(&self, amount: u64) {
        self.fetch_add(amount, SeqCst);
    }

    fn replace(&self, old: u64, new: u64) -> bool {
        self.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccountId(pub usize);

#[derive(Zeroable)]
#[repr(C)]
struct Entry<W> {
    /// For frames, buffers and their records.
    charge: W,
    borrowed: W,
    /// What its fork took of the kernel's memory, until the supervisor has measured that.
    overhead: W,
    /// What its pager will take outside the cap, if it has none yet and could not wait for room to start one.
    for_pager: W,
}

/// One account, or the sum of several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    pub charge: u64,
    pub borrowed: u64,
    pub overhead: u64,
}

/// What the supervisor allows.
#[derive(Clone, Copy, Debug)]
#[cfg(any(feature = "cli", test))]
pub struct Limits {
    pub cap: u64,
    /// What the cgroup's limit leaves, beside the reserve and all that has been measured outside the cap.
    pub room: u64,
    /// How much of the reserve may be taken by memory that has yet to be measured.
    pub slack: u64,
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Ledger<W = AtomicU64> {
    cap: W,
    room: W,
    slack: W,
    pool: W,
    moves: W,
    /// Changes whenever more may have become free.
    releases: W,
    /// All that was ever announced, and how much of that has since been measured.
    announced: W,
    measured: W,
    /// 1 while waiting for room has proved to be in vain.
    is_stuck: W,
    /// No account from here on has been used.
    opened: W,
    /// See [`SharedMemory`].
    shared: [W; 4],
    /// What the keeper has been charged for in advance, for any process to spend on small objects.
    credit: W,
    accounts: [Entry<W>; ACCOUNTS],
}

/// What the keeper's charge is for.
#[derive(Clone, Copy, Debug, Default)]
#[cfg(feature = "cli")]
pub struct SharedMemory {
    /// Whether the run has had any.
    pub is_used: bool,
    /// The objects that are in RAM, and the pages of those on the disk that were last seen there.
    pub in_ram: u64,
    pub cached: u64,
    /// What those take of the disk.
    pub on_disk: u64,
}

/// The ledger as it was at one time, or above that.
#[derive(Clone, Copy, Debug)]
pub struct Totals {
    pub all: Balance,
    pub pool: u64,
    /// What charges and the pool may add up to.
    pub limit: u64,
}

impl Totals {
    pub fn used(self) -> u64 {
        self.all.charge.saturating_add(self.pool.min(self.all.borrowed))
    }

    pub fn free(self) -> u64 {
        self.limit.saturating_sub(self.used())
    }

    pub fn excess(self) -> u64 {
        self.used().saturating_sub(self.limit)
    }
}

/// Questions.
impl<W: Word> Ledger<W> {
    /// Those that have ever been used.
    pub fn accounts(&self) -> impl Iterator<Item = AccountId> + use<W> {
        (0..(self.opened.get() as usize).min(ACCOUNTS)).map(AccountId)
    }

    pub fn balance(&self, id: AccountId) -> Balance {
        self.accounts.get(id.0).map_or_else(Balance::default, |entry| Balance {
            charge: entry.charge.get(),
            borrowed: entry.borrowed.get(),
            overhead: entry.overhead.get().saturating_add(entry.for_pager.get()),
        })
    }

    pub fn is_empty(&self, id: AccountId) -> bool {
        self.balance(id) == Balance::default()
    }

    /// Those that may be free, lowest first.
    pub fn empty_accounts(&self) -> impl Iterator<Item = AccountId> {
        (0..ACCOUNTS).map(AccountId).filter(|id| self.is_empty(*id))
    }

    pub fn releases(&self) -> u64 {
        self.releases.get()
    }

    /// What has been announced, and not yet measured.
    pub fn pending(&self) -> u64 {
        let measured = self.measured.get();
        self.announced.get().saturating_sub(measured)
    }

    fn add_up(&self) -> Totals {
        let add = |sum: Balance, one: Balance| Balance {
            charge: sum.charge.saturating_add(one.charge),
            borrowed: sum.borrowed.saturating_add(one.borrowed),
            overhead: sum.overhead.saturating_add(one.overhead),
        };
        // A fork adds to the pool after it has added to what is borrowed, so the pool never seems too large.
        let pool = self.pool.get() & POOL_BYTES;
        let all = self.accounts().map(|id| self.balance(id)).fold(Balance::default(), add);
        let unmeasured = all.overhead.saturating_add(self.pending());
        let room = self.room.get().saturating_sub(unmeasured.saturating_sub(self.slack.get()));
        Totals { all, pool, limit: room.min(self.cap.get()) }
    }

    /// `None` if memory kept passing between accounts meanwhile.
    pub fn totals(&self) -> Option<Totals> {
        (0..4 * ATTEMPTS).find_map(|_| {
            let (moves, totals) = (self.moves.get(), self.add_up());
            (self.moves.get() == moves).then_some(totals)
        })
    }

    pub fn free(&self) -> u64 {
        self.totals().map_or(0, Totals::free)
    }
}

/// What an account's owner does.
impl<W: Word> Ledger<W> {
    /// Call it on becoming the owner.
    pub fn open(&self, id: AccountId) {
        let mut opened = self.opened.get();
        while opened <= id.0 as u64 && !self.opened.replace(opened, id.0 as u64 + 1) {
            opened = self.opened.get();
        }
        self.clear(id);
    }

    pub fn clear(&self, id: AccountId) {
        if !self.is_empty(id) {
            let Entry { charge, borrowed, overhead, for_pager } = &self.accounts[id.0];
            [charge, borrowed, overhead, for_pager].into_iter().for_each(|word| word.set(0));
            self.releases.add(1);
        }
    }

    /// Raises a charge to as much as there is room for, from `least` to `most`. Returns the new one.
    fn raise(&self, id: AccountId, least: u64, most: u64) -> Option<u64> {
        let charge = &self.accounts[id.0].charge;
        let before = charge.get();
        for _ in 0..ATTEMPTS {
            let wanted = before.saturating_add(self.free()).min(most);
            if wanted < least {
                break;
            }
            charge.set(wanted);
            if self.totals().is_some_and(|totals| totals.excess() == 0) {
                return Some(wanted);
            }
            self.lower(id, before);
        }
        None
    }

    fn lower(&self, id: AccountId, charge: u64) {
        self.accounts[id.0].charge.set(charge);
        self.releases.add(1);
    }

    /// Raises a charge whatever the limit, for memory that cannot be done without.
    fn overdraw(&self, id: AccountId, charge: u64) {
        self.accounts[id.0].charge.set(charge);
    }

    /// It has copied or dropped some of what it borrowed. Its charge must cover the copies.
    fn lower_borrowed(&self, id: AccountId, borrowed: u64) {
        self.moves.add(1);
        self.accounts[id.0].borrowed.set(borrowed);
        self.releases.add(1);
    }

    /// Forgets what is in the pool, and that no borrower can have any more.
    fn shrink_pool(&self) {
        let word = self.pool.get();
        if let Some(Totals { all, .. }) = self.totals()
            && all.borrowed < word & POOL_BYTES
        {
            self.pool.replace(word, word & !POOL_BYTES | all.borrowed);
        }
    }

    /// Before a fork: moves so much of the parent's charge to the pool, and has the child borrow all that
    /// the parent does. That takes no more memory.
    fn lend(&self, parent: AccountId, child: AccountId, bytes: u64) {
        self.shrink_pool();
        let Entry { charge, borrowed, .. } = &self.accounts[parent.0];
        borrowed.add(bytes);
        self.pool.add(POOL_BYTES + 1 + bytes);
        self.accounts[child.0].borrowed.set(borrowed.get());
        self.moves.add(1);
        self.lower(parent, charge.get().saturating_sub(bytes));
    }

    /// Moves what it has borrowed to its charge, if that takes no more of the limit. That is so if no other
    /// borrows, or if the pool is large enough for each to have a copy of its own, and fits in the limit.
    fn repay(&self, id: AccountId) -> bool {
        let Entry { charge, borrowed, .. } = &self.accounts[id.0];
        let is_free = self.totals().is_some_and(|totals| {
            let has_copies = totals.all.borrowed <= totals.pool && totals.excess() == 0;
            has_copies || totals.all.borrowed == borrowed.get()
        });
        if is_free {
            charge.add(borrowed.get());
            self.lower_borrowed(id, 0);
        }
        is_free
    }

    pub fn set_overhead(&self, id: AccountId, bytes: u64) {
        self.accounts.get(id.0).inspect(|entry| self.change(&entry.overhead, bytes));
    }

    pub fn set_aside_for_pager(&self, id: AccountId, bytes: u64) {
        self.change(&self.accounts[id.0].for_pager, bytes);
    }

    fn change(&self, word: &W, value: u64) {
        if word.get() != value {
            word.set(value);
            self.releases.add(1);
        }
    }
}

/// Memory that is outside every charge, but can be foreseen.
impl<W: Word> Ledger<W> {
    /// Call it before so much is taken. Returns whether the supervisor should measure soon.
    pub fn announce(&self, bytes: u64) -> bool {
        if self.is_stuck.get() != 0 {
            return false;
        }
        self.announced.add(bytes);
        let (pending, step) = (self.pending(), (self.slack.get() / 2).max(1));
        pending / step != pending.saturating_sub(bytes) / step
    }

    /// How much must be freed before what has been announced may be taken.
    pub fn shortfall(&self) -> u64 {
        let Some(totals) = self.totals() else { return 1 };
        // A new child's least charge is seldom used, so it may come out of the reserve too.
        let over_cap = totals.used().saturating_sub(self.cap.get());
        let excess = totals.excess().saturating_sub(self.slack.get() / 2).max(over_cap);
        if self.is_stuck.get() == 0 {
            return excess;
        }
        self.is_stuck.set((excess > 0).into());
        0
    }

    /// No one is to wait for room again, until there has been some.
    pub fn give_up_waiting(&self) {
        self.is_stuck.set(1);
    }
}

/// What the supervisor does.
#[cfg(any(feature = "cli", test))]
impl<W: Word> Ledger<W> {
    pub fn set_limits(&self, Limits { cap, room, slack }: Limits) {
        for (word, value) in [(&self.cap, cap), (&self.room, room), (&self.slack, slack)] {
            self.change(word, value);
        }
    }

    /// All that has ever been announced.
    pub fn announced(&self) -> u64 {
        self.announced.get()
    }

    /// The limits allow for so much of that.
    pub fn set_measured(&self, announced: u64) {
        self.change(&self.measured, announced);
        if self.is_stuck.get() != 0 {
            self.shortfall();
        }
    }
}

impl Ledger {
    /// It is 1 from before the run's first object of shared memory is placed.
    pub fn sharing_flag(&self) -> &AtomicU64 {
        &self.shared[0]
    }

    /// Returns false if there is not so much.
    pub fn spend_credit(&self, bytes: u64) -> bool {
        self.credit.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(bytes)).is_ok()
    }
}

#[cfg(feature = "cli")]
impl Ledger {
    pub fn shared_memory(&self) -> SharedMemory {
        let [is_used, in_ram, cached, on_disk] = self.shared.each_ref().map(Word::get);
        SharedMemory { is_used: is_used != 0, in_ram, cached, on_disk }
    }

    pub fn change_credit(&self, change: impl Fn(u64) -> u64) {
        let _ = self.credit.fetch_update(SeqCst, SeqCst, |left| Some(change(left)));
    }

    pub fn set_shared_memory(&self, new: SharedMemory) {
        let values = [new.is_used.into(), new.in_ram, new.cached, new.on_disk];
        self.shared.iter().zip(values).for_each(|(word, value)| word.set(value));
    }
}
