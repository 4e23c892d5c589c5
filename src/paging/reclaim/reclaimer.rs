//! Decides what to evict, compress, write and drop, a short step at a time.

use std::io;
use std::time::Duration;

use super::copies::CopyScan;
use super::spiller::{Outcome, Refusal, Spiller};
use super::victims::VictimQueues;
use crate::collections::Queue;
use crate::options::Compress;
use crate::paging::codec::repeated_word;
use crate::paging::compress;
use crate::paging::discard::{Discard, free_page_tables};
use crate::paging::memory::Memory;
use crate::paging::pages::{Levels, State};
use crate::paging::park::{Park, Purpose};
use crate::paging::progress::Progress;
use crate::paging::replacement::Replacement;
use crate::paging::table::{Entry, FrameId, ItemId};
use crate::paging::tenants::{Backing, Share, TenantId};
use crate::paging::ticket::Ticket;
use crate::paging::tier_limit::{STEPS, TierLimit, Waits};
use crate::paging::write::{Write, Written};
use crate::policy::bits::Arrival;
use crate::store::storage::Place;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page};

/// The most separate runs of victims to move in one step, and victims to compress in one ticket. A fault
/// may be waiting for the thread that takes it.
const STEP_RUNS: usize = 8;
const STEP_COMPRESSIONS: usize = 16;
/// The copies that evicting borrowed pages may make above the allowance, when it has no room at all.
pub const LEAST_COPIES: usize = 8;

/// What a step works with.
pub struct Context<'a, V> {
    pub memory: &'a mut Memory,
    pub replacement: &'a mut Replacement,
    pub progress: &'a Progress,
    pub vm: &'a V,
    pub tickets: &'a mut Queue<Ticket>,
}

/// What has been tried since a victim was last evicted. The kernel may have them all pinned.
#[derive(Default)]
struct Futile {
    /// Victims chosen. A choice that found none counts as one.
    choices: usize,
    /// The victims last asked of every tenant, once the one that should pay had nothing to give.
    asked_of_all: usize,
}

pub struct Reclaimer {
    victims: VictimQueues,
    tier_limit: TierLimit,
    spiller: Spiller,
    copies: CopyScan,
    /// Whether a refusal is news.
    newly_full: bool,
    /// The store's last refusal, until the pager is back under its cap. `Memory::is_store_full` ends sooner, so that
    /// new victims can be tried.
    refusal: Option<Refusal>,
    /// Whether the compressed tier stands in for a store. It then has no limit, and while even so nothing
    /// more can be evicted, `exhausted` says so.
    tier_only: bool,
    exhausted: Option<Refusal>,
    /// Whether to write now, though the store was full.
    probing: bool,
    futile: Futile,
    /// Whether a fault has looked for a victim since the last tick.
    searching: bool,
    /// Nothing can be evicted, so one fault may go over the cap: right bytes come first.
    overdraft: bool,
    /// Since the tracker was last told.
    evicted: usize,
}

impl Reclaimer {
    pub fn new(compress: Compress, has_store: bool) -> Self {
        let tier_only = !has_store && compress != Compress::Off;
        Self {
            victims: VictimQueues::default(),
            tier_limit: TierLimit::new(if tier_only { Compress::On } else { compress }),
            spiller: Spiller::default(),
            copies: CopyScan::default(),
            newly_full: false,
            refusal: None,
            tier_only,
            exhausted: None,
            probing: false,
            futile: Futile::default(),
            searching: false,
            overdraft: false,
            evicted: 0,
        }
    }

    /// Whether faults may go over the cap, as pages have nowhere to go.
    #[cfg(test)]
    pub fn is_full(&self, memory: &Memory) -> bool {
        memory.is_store_full || self.exhausted.is_some()
    }

    /// Why pages could not leave, until the pager has recovered from that.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.refusal.as_ref().or(self.exhausted.as_ref())
    }

    /// The latest refusal, if there has been one since the last call.
    pub fn take_refusal(&mut self) -> Option<Refusal> {
        std::mem::take(&mut self.newly_full).then(|| self.refusal().cloned()).flatten()
    }

    pub fn take_evicted(&mut self) -> usize {
        std::mem::take(&mut self.evicted)
    }

    /// Whether a fault may take a frame now. If so, it must.
    pub fn grants_frame(&mut self, memory: &Memory) -> bool {
        self.grants(memory.available_frames(), memory)
    }

    /// The same, for the copy of a borrowed page.
    pub fn grants_copy(&mut self, memory: &Memory) -> bool {
        self.grants(memory.room_for_faults(), memory)
    }

    fn grants(&mut self, room: usize, memory: &Memory) -> bool {
        let nothing_to_drop = memory.pages.levels().buffered + memory.pages.surplus() == 0;
        let granted = room > 0 || self.overdraft || (memory.is_store_full && nothing_to_drop);
        if granted {
            (self.overdraft, self.futile) = (false, Futile::default());
        }
        granted
    }

    /// Whether free frames have fallen to the low watermark.
    pub fn is_short(memory: &Memory) -> bool {
        2 * memory.free_frames() <= 3 * memory.budget.batch
    }

    /// Frames that are on their way to being free.
    fn leaving(memory: &Memory) -> usize {
        let Levels { evicting, unwritten, writing, buffered, .. } = memory.pages.levels();
        evicting
            + unwritten
            + writing
            + buffered
            + memory.pages.surplus()
            + memory.tier.spilling_frames()
    }

    /// How many borrowed pages may be parked now, each of which makes a copy.
    fn room_for_copies(memory: &Memory) -> usize {
        // Victims on their way may yet be added to the tier.
        let room = memory.own_room().saturating_sub(2 * memory.pages.levels().evicting);
        room.max(if Self::leaving(memory) == 0 { LEAST_COPIES } else { 0 })
    }

    /// Whether the tier has left so few pages open that the program could hardly run on fewer.
    fn is_squeezed(&self, context: &Context<'_, impl Vm>) -> bool {
        let budget = &context.memory.budget;
        self.tier_only && context.replacement.len() <= (budget.frames / 16).max(budget.recent())
    }

    /// The most frames that the compressed tier should take.
    fn tier_frames(&self, memory: &Memory) -> usize {
        if self.tier_only {
            return usize::MAX / 2;
        }
        let budget = &memory.budget;
        // Pins and the pages that instructions need come first.
        let spoken_for = memory.areas.pinned() + 2 * budget.recent() + 2 * budget.headroom();
        self.tier_limit
            .frames(budget.frames, budget.readahead_bytes > 0, self.spiller.refusal.is_some())
            .min(budget.frames.saturating_sub(spoken_for))
    }

    /// Whether the tier is so far over its limit that nothing is added. It may be over by a step, which the limit
    /// has just fallen by.
    fn is_tier_backed_up(limit: usize, memory: &Memory) -> bool {
        memory.tier.frames() > limit + memory.budget.frames / STEPS + memory.budget.batch
    }

    /// A fault is about to take an item from the tier.
    pub fn on_tier_hit(&mut self, item: ItemId, memory: &Memory) {
        if memory.tier.is_evicted(item) {
            let (newest, oldest) = memory.tier.rank(item, memory.budget.frames / STEPS);
            self.tier_limit.count_hit(newest, oldest);
        }
    }

    pub fn time_codec(&mut self, compress: &compress::Compress) {
        compress
            .took
            .inspect(|took| self.tier_limit.time_codec(compress.codec, *took, compress.len()));
    }

    /// The periodic work.
    pub fn tick(&mut self, memory: &Memory) {
        let (counters, frames) = (memory.tenants.totals(), memory.budget.frames);
        let waits = Waits {
            for_store: Duration::from_nanos(counters.io_stall_ns.get()),
            in_all: Duration::from_nanos(counters.stall_ns.get()),
            pages_read: counters.pages_read.get(),
        };
        self.tier_limit.adjust(waits, (memory.tier.frames() * STEPS) as f64 / frames as f64);
        self.copies.on_tick();
        // Pins may have gone, so the background tries again. But a fault's search can take longer than a
        // tick, and must come to an end.
        if !std::mem::take(&mut self.searching) {
            self.futile = Futile::default();
        }
    }

    /// Tries the refused pages again. Meanwhile clean pages can still go.
    pub fn retry_full_store(&mut self, context: &mut Context<'_, impl Vm>) {
        let levels = context.memory.pages.levels();
        self.exhausted.take_if(|_| context.memory.free_frames() > 0 && !self.overdraft);
        let excess = context.memory.used_frames().saturating_sub(context.memory.frame_limit());
        self.spiller.refusal = None;
        context.memory.pages.swap_mut().lift_confinement();
        context.memory.is_store_full &= levels.writing + levels.unwritten > 0;
        if !context.memory.is_store_full {
            self.refusal.take_if(|_| excess == 0);
        } else if levels.writing == 0 {
            self.evict(Self::payer(context), (excess, usize::MAX), None, context);
            self.probing = true;
        }
    }

    /// Whose page should go next: the tenant that is furthest over its share.
    fn payer(context: &Context<'_, impl Vm>) -> TenantId {
        let Context { memory, replacement, .. } = context;
        let limit = |share: Share| Some(memory.frames_in_share(share.bytes));
        let found = replacement
            .is_per_tenant()
            .then(|| memory.tenants.furthest_over(|id| replacement.len_for(id), limit));
        found.flatten().map_or(TenantId(0), |(id, _)| id)
    }

    /// A tenant that has more frames than its maximum, and how many more.
    fn over_its_maximum(context: &Context<'_, impl Vm>) -> Option<(TenantId, usize)> {
        let Context { memory, replacement, .. } = context;
        let limit = |share: Share| {
            (share.max_bytes < memory.budget.cap_bytes)
                .then(|| memory.frames_in_share(share.max_bytes))
        };
        let (id, excess) = replacement
            .is_per_tenant()
            .then(|| memory.tenants.furthest_over(|id| replacement.len_for(id), limit))??;
        (excess > 0).then_some((id, excess as usize))
    }

    /// One step towards a frame for a fault that has found none. Returns whether it took any.
    pub fn make_room(&mut self, page: Page, context: &mut Context<'_, impl Vm>) -> bool {
        let (levels, batch) = (context.memory.pages.levels(), context.memory.budget.batch);
        if self.drop_buffered(true, context) {
            return true;
        }
        if context.memory.is_store_full
            || levels.writing + levels.evicting + context.memory.pages.surplus() > 0
        {
            return false;
        }
        if levels.unwritten > 0 {
            return self.write_back(context);
        }
        if self.is_squeezed(context) {
            self.give_up_on_tier();
            return true;
        }
        let limit = self.tier_frames(context.memory);
        // Writing victims whole instead would only give a busy disk more to do.
        if Self::is_tier_backed_up(limit, context.memory) {
            match self.spill(limit, context) {
                Outcome::Idle => {}
                outcome => return outcome == Outcome::Worked,
            }
        }
        self.searching = true;
        // Charge the tenant whose turn it is for a few tries, before the others are asked.
        if self.futile.choices <= 2 * context.replacement.len() / batch {
            // A policy may keep choosing the same pages, which the kernel has pinned.
            let count = batch + self.futile.choices;
            self.evict(Self::payer(context), (count, usize::MAX), Some(page), context);
            return true;
        }
        if self.futile.asked_of_all < context.replacement.len() && self.ask_all(page, context) {
            return true;
        }
        if levels.busy > 0 {
            // What is on its way in can be evicted next.
            self.futile = Futile::default();
            return false;
        }
        if self.tier_only {
            self.give_up_on_tier();
            return true;
        }
        let outcome = self.spill(0, context);
        if outcome == Outcome::Idle {
            self.overdraft = true;
            self.refuse(self.spiller.refusal.clone(), context.memory);
        }
        outcome != Outcome::Waiting
    }

    /// Lets one fault go over the cap, for want of a store.
    fn give_up_on_tier(&mut self) {
        let refusal = Refusal::of_swap("there is none, and the compressed pages fill the cap");
        self.newly_full |= self.exhausted.replace(refusal).is_none();
        self.overdraft = true;
    }

    /// Takes victims from every tenant, twice as many each time, and returns whether any had one. It is
    /// one step, as pins and tenants come and go between steps.
    fn ask_all(&mut self, page: Page, context: &mut Context<'_, impl Vm>) -> bool {
        let payers: Vec<TenantId> = if context.replacement.is_per_tenant() {
            context.memory.tenants.ids().collect()
        } else {
            vec![TenantId(0)]
        };
        self.futile.asked_of_all = (2 * self.futile.asked_of_all).max(context.memory.budget.batch);
        let wanted = (self.futile.asked_of_all, usize::MAX);
        payers
            .into_iter()
            .map(|payer| self.evict(payer, wanted, Some(page), context))
            .sum::<usize>()
            > 0
    }

    /// One step of background work. Returns whether it took any.
    pub fn step(&mut self, context: &mut Context<'_, impl Vm>) -> bool {
        let memory = &*context.memory;
        let (budget, storing) = (memory.budget, !memory.is_store_full);
        let Levels { evicting, compressing, unwritten, writing, .. } = memory.pages.levels();
        // Victims that the tier takes are never buffered, and a free frame holds nothing.
        let has_enough_free =
            2 * (memory.free_frames() + evicting + memory.pages.surplus()) >= 7 * budget.batch;
        let short = memory.used_frames() + budget.headroom()
            > memory.frame_limit() + Self::leaving(memory)
            && !has_enough_free;
        // With no room for a batch of copies, those that have been made must leave before there are more.
        let is_cramped = short
            && memory.pages.loan().len() > 0
            && Self::room_for_copies(memory) < budget.batch.max(LEAST_COPIES + 1);
        let batch = if is_cramped { 1 } else { budget.batch };
        let should_drop = is_cramped || memory.free_frames() < 2 * budget.batch;
        let has_stale =
            memory.pages.stale() >= batch || memory.reserve.is_over_by(2 * budget.batch);
        if std::mem::take(&mut self.probing) && self.write_back(context) {
            return true;
        }
        if budget.exact {
            return false;
        }
        if storing && unwritten >= batch && self.write_back(context) {
            return true;
        }
        if has_stale {
            context.tickets.extend(
                Discard::begin_stale(&[], is_cramped, context.memory, context.vm)
                    .map(Ticket::Discard),
            );
            return true;
        }
        if should_drop && self.drop_buffered(is_cramped, context) {
            return true;
        }
        let limit = self.tier_frames(context.memory);
        match self.spill(limit, context) {
            Outcome::Worked => return true,
            Outcome::Waiting if Self::is_tier_backed_up(limit, context.memory) => return false,
            _ => {}
        }
        // Bounded, so that shrinking the cap does not queue the whole excess at once.
        // And the next victims are parked as late as keeps the codec busy, in the slots of the last.
        if !storing
            || evicting + writing + unwritten >= budget.headroom()
            || 2 * compressing > budget.batch
        {
            return false;
        }
        match Self::over_its_maximum(context) {
            _ if self.futile.choices > 0 || self.is_squeezed(context) => false,
            _ if is_cramped && Self::leaving(context.memory) > 0 => false,
            Some((tenant, excess)) => {
                // What it gives up must leave memory too, though there may be frames to spare.
                self.write_back(context);
                self.drop_buffered(true, context);
                self.evict(tenant, (excess.min(budget.batch), STEP_RUNS), None, context);
                true
            }
            None if short => {
                self.evict(Self::payer(context), (budget.batch, STEP_RUNS), None, context);
                true
            }
            None => false,
        }
    }

    /// Whether a victim should be offered to the compressed tier.
    fn should_compress(&self, id: FrameId, limit: usize, memory: &mut Memory) -> bool {
        let frame = &memory.pages[id];
        let sourced = memory.tenants.backing(frame.tenant) == Backing::SharedSource
            || (!frame.dirty && frame.copy.is_none());
        let has_room = limit > 0 && !Self::is_tier_backed_up(limit, memory);
        // Dropping a page that has a copy costs nothing, until it has to be read.
        let is_cheap = frame.copy.is_some() && !self.tier_limit.is_above_least();
        has_room && !is_cheap && !sourced && (self.tier_only || memory.tier.is_worth_trying())
    }

    /// Asks a tenant's policy for up to `count` victims, in up to `most_runs` runs of neighbours, and
    /// sends them on their way. Returns how many there were.
    fn evict(
        &mut self,
        payer: TenantId,
        (count, most_runs): (usize, usize),
        incoming: Option<Page>,
        context: &mut Context<'_, impl Vm>,
    ) -> usize {
        let Context { memory, replacement, progress, vm, tickets } = context;
        let (mut victims, mut kept) = (Vec::<(FrameId, Purpose)>::new(), Vec::new());
        let (limit, mut runs, mut copies) =
            (self.tier_frames(memory), 0, Self::room_for_copies(memory));
        while victims.len() < count && runs < most_runs && replacement.len_for(payer) > 0 {
            let id = replacement.pick_victim(payer, incoming);
            memory.pages.mark_victim(id);
            let frame = memory.pages[id];
            if frame.state.is_busy()
                || memory.areas.is_pinned(frame.page)
                || progress.needs(frame.page)
                || (frame.dirty && memory.is_store_full)
            {
                kept.push(id);
                continue;
            }
            // Adding an item to a borrowed tier copies up to two of its slots, and those copies stay.
            let for_tier = if memory.pages.loan().len() > 0 { 2 } else { 0 };
            let compress = (self.tier_only || for_tier == 0 || copies > LEAST_COPIES)
                && self.should_compress(id, limit, memory);
            let for_parking = memory.pages.loan().has_frame(id) && (frame.dirty || compress);
            let Some(left) =
                copies.checked_sub(usize::from(for_parking) + for_tier * usize::from(compress))
            else {
                kept.push(id);
                break;
            };
            copies = left;
            let last = victims.last().map(|(last, _)| memory.pages[*last].page);
            // One that is parked already costs no system call of its own.
            let apart = last.is_none_or(|last| last.0.abs_diff(frame.page.0) != 1);
            runs += usize::from(apart && frame.state == State::Mapped);
            victims.push((id, if compress { Purpose::Compress } else { Purpose::Evict }));
        }
        kept.into_iter().for_each(|id| memory.pages.readmit(id));
        // Each refusal costs a system call, so a search through pinned pages doubles its step.
        self.futile.choices += victims.len().max(1);
        victims.sort_unstable_by_key(|(id, _)| memory.pages[*id].page);
        let (mut parked, mut to_park, mut to_drop) = (Vec::new(), Vec::new(), Vec::new());
        for &(id, purpose) in &victims {
            let frame = &memory.pages[id];
            let readable = || memory.areas.get(frame.page).is_some_and(|area| area.is_readable());
            let is_wanted = Self::suits_reserve(id, memory);
            match frame.state {
                State::Parked(_) => parked.push((id, purpose)),
                _ if frame.dirty || ((purpose == Purpose::Compress || is_wanted) && readable()) => {
                    to_park.push((id, purpose))
                }
                _ => to_drop.push(id),
            }
        }
        if !to_drop.is_empty() {
            to_drop.iter().for_each(|id| self.count_eviction(*id, memory));
            tickets.push(Ticket::Discard(Discard::begin_mapped(to_drop, memory)));
        }
        tickets.extend(Park::begin(to_park, memory, *vm).map(Ticket::Park));
        self.on_parked(parked, memory, *vm, tickets);
        victims.len()
    }

    /// Whether a clean victim should go to the reserve. The kernel frees no shared page lazily. A stream would
    /// push out what is likelier to be wanted again, and is served as fast by the disk. So is the log.
    fn suits_reserve(id: FrameId, memory: &Memory) -> bool {
        let frame = &memory.pages[id];
        memory.reserve.limit > 0
            && frame.copy.is_some_and(|copy| copy.whole().is_some())
            && !frame.shared
            && frame.arrival != Arrival::Streamed
    }

    fn count_eviction(&mut self, id: FrameId, memory: &Memory) {
        memory.tenants.count(memory.pages[id].tenant, |counters| counters.evictions.add(1));
        (self.evicted, self.futile) = (self.evicted + 1, Futile::default());
    }

    /// Frees the parked victims that need no write, and sends the rest on.
    pub fn on_parked(
        &mut self,
        victims: Vec<(FrameId, Purpose)>,
        memory: &mut Memory,
        vm: &impl Vm,
        tickets: &mut Queue<Ticket>,
    ) {
        let (mut settled, mut to_compress) = (Vec::new(), Vec::new());
        for (id, purpose) in victims {
            self.count_eviction(id, memory);
            let frame = memory.pages[id];
            let (slot, backing) = (
                frame.state.parked_at().expect("it is parked"),
                memory.tenants.backing(frame.tenant),
            );
            let goes_to_swap = frame.dirty && backing != Backing::SharedSource;
            match goes_to_swap.then(|| vm.read(Location::Parked(slot), repeated_word)).flatten() {
                Some(0) if backing == Backing::Zeros => {
                    memory.tenants.count(frame.tenant, |counters| counters.zero_evictions.add(1));
                    memory.pages.mark_clean(id);
                    settled.push((id, false));
                }
                Some(word) if self.tier_limit.mode() != Compress::Off => {
                    memory.pages.compress(id, Entry::Filled(word));
                    memory.pages.mark_stale(slot);
                    settled.push((id, true));
                }
                _ if purpose == Purpose::Compress => to_compress.push(id),
                _ => settled.push((id, false)),
            }
        }
        self.on_compressed(settled, memory, vm);
        let begin =
            |ids| Ticket::Compress(compress::Compress::begin(ids, self.tier_limit.codec(), memory));
        tickets.extend(to_compress.chunks(STEP_COMPRESSIONS).map(begin));
    }

    /// Counts the victims whose frames compression has just freed, and lines up the others.
    pub fn on_compressed(
        &mut self,
        victims: Vec<(FrameId, bool)>,
        memory: &mut Memory,
        vm: &impl Vm,
    ) {
        let mut vacated = Vec::new();
        for (id, freed) in victims {
            let frame = memory.pages[id];
            if freed {
                memory.tenants.count(frame.tenant, |counters| counters.compressions.add(1));
                vacated.push(frame.page);
            } else if self.tier_only
                && frame.dirty
                && memory.tenants.backing(frame.tenant) != Backing::SharedSource
            {
                memory.pages.strand(id);
            } else {
                memory.pages.queue_victim(id);
                self.victims.push(id, &memory.pages);
            }
        }
        free_page_tables(vacated.into_iter(), memory, vm);
    }

    /// A flush has cleaned an unwritten victim.
    pub fn on_cleaned(&mut self, id: FrameId, memory: &Memory) {
        self.victims.push(id, &memory.pages);
    }

    /// Frees the oldest batch of buffered pages, and the stale slots. Returns whether there were any. Unless
    /// it `is_urgent`, a few stale slots are left for the next victims.
    fn drop_buffered(&mut self, is_urgent: bool, context: &mut Context<'_, impl Vm>) -> bool {
        let memory = &mut *context.memory;
        let ids = self.victims.take_buffered(memory.budget.batch, &memory.pages);
        let (kept, dropped): (Vec<FrameId>, Vec<FrameId>) =
            ids.into_iter().partition(|id| Self::suits_reserve(*id, memory));
        dropped.iter().for_each(|id| memory.pages.drop_buffered(*id));
        free_page_tables(dropped.iter().map(|id| memory.pages[*id].page), memory, context.vm);
        let before = memory.pages.stale();
        let discard = Discard::begin_stale(&kept, is_urgent, memory, context.vm);
        let any = discard.is_some() || memory.pages.stale() < before || !dropped.is_empty();
        context.tickets.extend(discard.map(Ticket::Discard));
        any
    }

    fn spill(&mut self, limit: usize, context: &mut Context<'_, impl Vm>) -> Outcome {
        self.spiller.step(limit, &mut self.copies, context.memory, (context.vm, context.tickets))
    }

    pub fn on_spilled(&mut self, place: Place, error: Option<io::Error>, memory: &Memory) {
        self.spiller.refusal = error.and_then(|error| Refusal::of_write(place, &error, memory));
    }

    /// Starts writing as many unwritten victims as half of the buffers hold. Returns whether it did.
    fn write_back(&mut self, context: &mut Context<'_, impl Vm>) -> bool {
        let memory = &mut *context.memory;
        let Levels { unwritten, writing, .. } = memory.pages.levels();
        let room = memory
            .budget
            .buffers
            .div_ceil(2)
            .saturating_sub(writing)
            .min(memory.buffers.available());
        if writing > 0 && room < unwritten.min(memory.budget.batch / 2) {
            return false;
        }
        let ids = self.victims.take_unwritten(room, &memory.pages);
        self.copies.free_until(ids.len(), memory);
        let (writes, refused) = Write::begin_all(ids, memory, context.vm);
        refused.iter().for_each(|id| self.victims.push(*id, &memory.pages));
        if !refused.is_empty() {
            self.refuse(Refusal::of_slots(memory), memory);
        }
        let any = !writes.is_empty();
        context.tickets.extend(writes.into_iter().map(Ticket::Write));
        any
    }

    fn refuse(&mut self, refusal: Option<Refusal>, memory: &mut Memory) {
        if refusal.is_some() {
            (self.refusal, memory.is_store_full, self.newly_full) = (refusal, true, true);
        }
    }

    pub fn on_written(&mut self, Written { ids, place, error }: Written, memory: &mut Memory) {
        ids.into_iter().for_each(|id| self.victims.push(id, &memory.pages));
        match error {
            Some(error) => match Refusal::of_write(place, &error, memory) {
                None => self.probing = true,
                refusal => self.refuse(refusal, memory),
            },
            None if memory.pages.levels().unwritten == 0 => memory.is_store_full = false,
            // The store has room again, perhaps for all.
            None => self.probing = memory.is_store_full,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mappings::area::Area;
    use crate::paging::fixture::{PAGES, map_zeros, memory};
    use crate::paging::pages::Event;
    use crate::policy::catalogue::live;
    use crate::vm::fake::{FakeVm, contents};
    use crate::vm::page::PageRange;

    /// A full memory of dirty pages under FIFO, and a store that takes them, or does not.
    struct Bench {
        vm: FakeVm,
        memory: Memory,
        replacement: Replacement,
        reclaimer: Reclaimer,
        store_works: bool,
    }

    impl Bench {
        fn new(compress: Compress, distinct_bytes: usize) -> Self {
            let vm = FakeVm::default();
            let mut memory = memory(512, &vm);
            let frames = memory.budget.frames as u64;
            map_zeros(0..frames, &mut memory, &vm);
            (0..frames).for_each(|page| vm.store(Page(page), contents(page, distinct_bytes)));
            let replacement = Replacement::new(live("fifo").unwrap().1(), None);
            Self {
                vm,
                memory,
                replacement,
                reclaimer: Reclaimer::new(compress, true),
                store_works: true,
            }
        }

        /// Takes steps until there is nothing to do.
        fn run(&mut self, mut step: impl FnMut(&mut Reclaimer, &mut Context<'_, FakeVm>) -> bool) {
            let (Self { vm, memory, replacement, reclaimer, store_works }, progress) =
                (self, &Progress::default());
            let mut tickets = Queue::default();
            loop {
                for event in memory.pages.drain_events() {
                    if let Event::Admitted { id, page, tenant, dirty, arrival } = event {
                        replacement.insert(id, page, tenant, (dirty, arrival));
                    }
                }
                if !step(
                    reclaimer,
                    &mut Context { memory, replacement, progress, vm, tickets: &mut tickets },
                ) {
                    return;
                }
                while let Some(mut ticket) = tickets.pop() {
                    ticket.prepare(vm);
                    ticket.complete(
                        store_works.then_some(()).ok_or(std::io::ErrorKind::StorageFull.into()),
                        vm,
                    );
                    match ticket {
                        Ticket::Park(park) => {
                            reclaimer.on_parked(park.finish(memory, vm), memory, vm, &mut tickets)
                        }
                        Ticket::Compress(compress) => {
                            reclaimer.on_compressed(compress.finish(memory, vm), memory, vm)
                        }
                        Ticket::Write(write) => {
                            reclaimer.on_written(write.finish(memory, vm), memory)
                        }
                        Ticket::Spill(spill) => {
                            let place = spill.transfer().place;
                            reclaimer.on_spilled(place, spill.finish(memory, vm), memory)
                        }
                        Ticket::Discard(discard) => discard.finish(memory, vm),
                        _ => unreachable!("reclaim brings nothing in"),
                    }
                }
            }
        }
    }

    #[test]
    fn background_work_stops_between_the_watermarks() {
        let mut bench = Bench::new(Compress::Off, usize::MAX);
        assert!(Reclaimer::is_short(&bench.memory));
        bench.run(|reclaimer, context| reclaimer.step(context));
        let (memory, batch) = (&bench.memory, bench.memory.budget.batch);
        assert!(
            (2 * batch..=5 * batch).contains(&memory.free_frames()) && !Reclaimer::is_short(memory)
        );
        assert!(
            memory.pages.levels().buffered > 0
                && memory.pages.swap().used() >= memory.free_frames()
        );
    }

    #[test]
    fn pages_of_zeros_need_no_write_and_text_is_compressed() {
        for (compress, distinct_bytes) in [(Compress::Off, 0), (Compress::On, 4)] {
            let mut bench = Bench::new(compress, distinct_bytes);
            bench.run(|reclaimer, context| reclaimer.step(context));
            let stats = bench.memory.tenants.totals().snapshot();
            assert!(stats.evictions > 0 && stats.writebacks == 0, "{stats:?}");
            assert_eq!(
                stats.evictions,
                if distinct_bytes == 0 { stats.zero_evictions } else { stats.compressions }
            );
        }
    }

    #[test]
    fn a_full_store_keeps_its_victims_and_lets_faults_go_over_the_cap() {
        let mut bench = Bench { store_works: false, ..Bench::new(Compress::Off, usize::MAX) };
        bench.run(|reclaimer, context| reclaimer.step(context));
        assert!(
            bench.reclaimer.take_refusal().is_some() && bench.reclaimer.take_refusal().is_none()
        );
        assert!(bench.memory.free_frames() == 0 && bench.reclaimer.grants_frame(&bench.memory));
        assert_eq!(bench.memory.pages.swap().used(), 0);
    }

    #[test]
    fn a_refusal_is_reported_until_the_pager_is_back_under_its_cap() {
        let mut bench = Bench::new(Compress::Off, usize::MAX);
        let retry = |reclaimer: &mut Reclaimer, context: &mut Context<'_, FakeVm>| {
            reclaimer.retry_full_store(context);
            false
        };
        // As if the program had taken every refused page back, and more.
        bench.reclaimer.refuse(Some(Refusal::of_swap("no room")), &mut bench.memory);
        bench.memory.budget.frames -= 1;
        bench.run(retry);
        assert!(!bench.reclaimer.is_full(&bench.memory) && bench.reclaimer.refusal().is_some());
        bench.run(|reclaimer, context| reclaimer.step(context));
        bench.run(retry);
        assert!(bench.memory.free_frames() > 0 && bench.reclaimer.refusal().is_none());
    }

    #[test]
    fn with_no_store_the_tier_makes_room_and_what_does_not_shrink_goes_over_the_cap() {
        for (distinct_bytes, fits) in [(4, true), (usize::MAX, false)] {
            let mut bench = Bench::new(Compress::Auto, distinct_bytes);
            bench.reclaimer = Reclaimer::new(Compress::Auto, false);
            bench.run(|reclaimer, context| {
                !reclaimer.grants_frame(context.memory) && reclaimer.make_room(Page(999), context)
            });
            assert_eq!(bench.memory.free_frames() > 0, fits);
            assert_eq!(bench.reclaimer.take_refusal().is_none(), fits);
            assert_eq!(bench.memory.pages.swap().used(), 0);
            bench.memory.pages.check();
        }
    }

    #[test]
    fn a_search_for_a_victim_ends_however_many_ticks_it_takes() {
        let (mut bench, mut steps) = (Bench::new(Compress::Off, usize::MAX), 0);
        bench.memory.areas.pin(PageRange::new(Page(0), bench.memory.budget.frames));
        bench.run(|reclaimer, context| {
            steps += 1;
            assert!(steps < 10_000, "it never gives up");
            reclaimer.tick(context.memory);
            !reclaimer.grants_frame(context.memory) && reclaimer.make_room(Page(999), context)
        });
    }

    #[test]
    fn a_frame_that_is_unpinned_at_the_end_of_a_search_is_still_found() {
        let mut bench = Bench::new(Compress::Off, usize::MAX);
        bench.reclaimer.futile.choices = bench.memory.budget.frames;
        bench.run(|reclaimer, context| {
            !reclaimer.grants_frame(context.memory) && reclaimer.make_room(Page(999), context)
        });
        assert!(bench.memory.free_frames() > 0);
    }

    #[test]
    fn every_tenant_is_asked_however_long_the_search_has_been() {
        let mut bench = Bench::new(Compress::Off, usize::MAX);
        let (memory, make) = (&mut bench.memory, live("fifo").unwrap().1);
        let pages = PageRange::new(PAGES.end, 2 * memory.budget.batch);
        let other = memory.tenants.add(pages, Backing::Zeros).unwrap();
        memory.areas.set(pages, Area::new(other));
        memory.areas.pin(PageRange::new(Page(0), memory.budget.frames));
        memory.budget.frames += pages.len();
        map_zeros(pages.start.0..pages.end.0, memory, &bench.vm);
        bench.replacement = Replacement::new(make(), Some(std::sync::Arc::new(make)));
        bench.replacement.split(other, memory.budget.frames);
        bench.reclaimer.futile.choices = memory.budget.frames;
        bench.run(|reclaimer, context| {
            !reclaimer.grants_frame(context.memory) && reclaimer.make_room(Page(999), context)
        });
        assert!(bench.memory.free_frames() > 0);
    }

    #[test]
    fn a_fault_goes_over_the_cap_only_once_every_frame_has_been_tried() {
        for unpinned in [0, 1] {
            let mut bench = Bench::new(Compress::Off, usize::MAX);
            bench.memory.areas.pin(PageRange::new(Page(0), bench.memory.budget.frames - unpinned));
            bench.run(|reclaimer, context| {
                !reclaimer.grants_frame(context.memory) && reclaimer.make_room(Page(999), context)
            });
            assert_eq!(bench.memory.free_frames(), unpinned);
            assert_eq!(bench.reclaimer.grants_frame(&bench.memory), unpinned == 1);
        }
    }
}
