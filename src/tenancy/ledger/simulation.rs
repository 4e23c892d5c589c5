//! Several processes, their supervisor and the real ledger, against a plain model of memory.
//!
//! Time is the count of steps. Before any use of a word of the ledger, the process that uses it may be killed,
//! or be kept waiting while others run. The supervisor is one of them, and also stops for long.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::panic::catch_unwind;
use std::rc::Rc;
use std::sync::atomic::AtomicU64;

use bytemuck::Zeroable;
use fastrand::Rng;

use super::charge::{Charge, Demand};
use super::{AccountId, Ledger, Limits, Word};

const PAGE: u64 = 256 << 10;
const CAP: u64 = 48 * PAGE;
const SLACK: u64 = 4 * PAGE;
const PROCESSES: usize = 5;
const SUPERVISOR: usize = PROCESSES;
/// The most that can be waiting in the middle of a step.
const DEPTH: usize = 3;
const STEPS: usize = 3000;
/// Seeds in the tests' own run.
const SEEDS: u64 = 300;

#[derive(Zeroable)]
struct SimulatedWord(AtomicU64);

impl Word for SimulatedWord {
    fn get(&self) -> u64 {
        interrupt();
        self.0.get()
    }

    fn set(&self, value: u64) {
        if interrupt() {
            self.0.set(value);
        }
    }

    fn add(&self, amount: u64) {
        if interrupt() {
            self.0.add(amount);
        }
    }

    fn replace(&self, old: u64, new: u64) -> bool {
        !interrupt() || self.0.replace(old, new)
    }
}

/// A process's memory. Each page is a number, which relatives have in common for as long as they share it.
#[derive(Clone, Default)]
struct Heap {
    own: Vec<u64>,
    borrowed: Vec<u64>,
    allowance: u64,
    cap: u64,
}

fn bytes(pages: &[u64]) -> u64 {
    pages.len() as u64 * PAGE
}

struct World {
    random: Rng,
    /// By account. `None` if it is dead.
    heaps: [Option<Heap>; PROCESSES],
    /// A process has its own out while it takes a step.
    charges: [Option<Charge>; PROCESSES],
    /// Who has each account's lock.
    owners: [Option<usize>; PROCESSES],
    shares: [u64; PROCESSES],
    /// Those that are in the middle of a step, the one that runs last.
    running: Vec<usize>,
    pages: u64,
    /// The forks at which pages were lent.
    loans: u64,
    /// What has been announced and then taken.
    outside: u64,
    announced_before: u64,
    /// One use of a word in so many is interrupted, and one interruption in so many is a kill.
    odds: Option<(u32, u32)>,
}

type Simulated = Ledger<SimulatedWord>;

thread_local! {
    static WORLD: RefCell<Option<(World, Rc<Simulated>)>> = const { RefCell::new(None) };
}

fn world<T>(work: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| work(&mut world.as_mut().unwrap().0))
}

fn ledger() -> Rc<Simulated> {
    WORLD.with_borrow(|world| world.as_ref().unwrap().1.clone())
}

fn below(most: usize) -> usize {
    world(|world| world.random.usize(..most))
}

/// Returns whether the process that runs is still alive.
fn interrupt() -> bool {
    let (Some(current), Some((odds, kill_odds))) =
        world(|world| (world.running.last().copied(), world.odds))
    else {
        return true;
    };
    if below(odds as usize) == 0 {
        if current != SUPERVISOR && below(kill_odds as usize) == 0 {
            world(|world| world.kill(current));
        } else if world(|world| world.running.len()) < DEPTH {
            (0..=below(6)).for_each(|_| step(below(PROCESSES + 1)));
        }
    }
    current == SUPERVISOR || world(|world| world.heaps[current].is_some())
}

impl World {
    fn kill(&mut self, process: usize) {
        (self.heaps[process], self.charges[process]) = (None, None);
        self.owners.iter_mut().for_each(|owner| _ = owner.take_if(|owner| *owner == process));
    }

    fn new_page(&mut self) -> u64 {
        self.pages += 1;
        self.pages
    }

    /// Touches a new page, writes one that is borrowed, or evicts.
    fn use_memory(&mut self, process: usize) {
        let (page, choice, index) = (self.new_page(), self.random.u8(..8), self.random.usize(..));
        let Some(heap) = &mut self.heaps[process] else { return };
        let has_room = bytes(&heap.own) + PAGE <= heap.allowance;
        let is_full = bytes(&heap.own) + bytes(&heap.borrowed) + PAGE > heap.cap;
        let remove = |pages: &mut Vec<u64>| {
            (!pages.is_empty()).then(|| pages.swap_remove(index % pages.len()))
        };
        match choice {
            0..4 if has_room && !is_full => heap.own.push(page),
            4 | 5 if has_room => heap.own.extend(remove(&mut heap.borrowed).map(|_| page)),
            0 | 1 | 6 => _ = remove(&mut heap.borrowed),
            _ => _ = remove(&mut heap.own),
        }
    }

    /// Fails unless all could use what they have been granted at once.
    fn check(&self) {
        let heaps =
            || self.heaps.iter().enumerate().filter_map(|(id, it)| Some((id, it.as_ref()?)));
        let shared: BTreeSet<&u64> = heaps().flat_map(|(_, heap)| &heap.borrowed).collect();
        // One that is in the middle of a step takes no more until it has been told how much it may.
        let own = heaps().map(|(id, heap)| {
            bytes(&heap.own).max(if self.running.contains(&id) { 0 } else { heap.allowance })
        });
        let most = own.sum::<u64>() + shared.len() as u64 * PAGE;
        assert!(most <= CAP, "the processes could have {most} bytes, and the cap is {CAP}");
        let limit = CAP + SLACK * 3 / 2 + DEPTH as u64 * PAGE;
        assert!(most + self.outside <= limit, "{} bytes were let in beside {most}", self.outside);
    }
}

/// Takes a free account's lock for `owner`.
fn open_account(owner: usize) -> Option<Charge> {
    let id = world(|world| {
        let is_free = |id: &usize| world.owners[*id].is_none() && !world.running.contains(id);
        let id = (0..PROCESSES).find(is_free)?;
        world.owners[id] = Some(owner);
        Some(id)
    })?;
    Some(Charge::open(AccountId(id), &*ledger()))
}

fn update(process: usize, charge: &mut Charge) {
    let demand = world(|world| {
        let heap = world.heaps[process].as_ref()?;
        let (own, borrowed, share) =
            (bytes(&heap.own), bytes(&heap.borrowed), world.shares[process]);
        Some(Demand { own, borrowed, ahead: 6 * PAGE, share, least: 0 })
    });
    let Some(terms) = demand.map(|demand| charge.update(demand, &*ledger())) else { return };
    world(|world| {
        let Some(heap) = &mut world.heaps[process] else { return };
        (heap.allowance, heap.cap) = (terms.allowance, terms.cap);
        if !terms.borrows {
            heap.own.append(&mut heap.borrowed);
        }
    });
}

fn fork(process: usize, charge: &mut Charge) {
    let heap = || world(|world| world.heaps[process].clone());
    let Some(mut child) = heap().and_then(|_| open_account(process)) else { return };
    let Some(before) = heap() else { return };
    if !charge.try_copy_to(&mut child, bytes(&before.own), &*ledger()) {
        world(|world| {
            world.loans += u64::from(!before.own.is_empty());
            let heap = world.heaps[process].as_mut();
            heap.into_iter().for_each(|heap| heap.borrowed.append(&mut heap.own));
        });
        let borrowed = [bytes(&before.borrowed), bytes(&before.borrowed) + bytes(&before.own)];
        charge.lend_to(&mut child, borrowed, &*ledger());
    }
    let (Some(heap), id) = (heap(), child.id.0) else { return };
    world(|world| {
        world.heaps[id] = Some(Heap { allowance: child.granted(), ..heap });
        (world.owners[id], world.charges[id], world.shares[id]) = (Some(id), Some(child), CAP);
    });
}

fn supervise() {
    let (ledger, outside) = (ledger(), world(|world| world.outside));
    ledger.set_limits(Limits { cap: CAP, room: CAP.saturating_sub(outside), slack: SLACK });
    let announced = ledger.announced();
    ledger.set_measured(world(|world| std::mem::replace(&mut world.announced_before, announced)));
    for id in 0..PROCESSES {
        if world(|world| *world.owners[id].get_or_insert(SUPERVISOR) == SUPERVISOR) {
            ledger.clear(AccountId(id));
            world(|world| world.owners[id] = None);
        }
    }
    // Shares are only advice, so any will do.
    world(|world| world.shares[world.random.usize(..PROCESSES)] = world.random.u64(..2 * CAP));
}

fn act(process: usize) {
    let Some(mut charge) = world(|world| world.charges[process].take()) else { return };
    match below(40) {
        0..3 => fork(process, &mut charge),
        3 => world(|world| world.kill(process)),
        4 | 5 => {
            ledger().announce(PAGE);
            if ledger().shortfall() == 0 {
                world(|world| world.outside += PAGE * u64::from(world.heaps[process].is_some()));
            }
        }
        6 => world(|world| world.outside /= 2),
        _ => (0..=below(8)).for_each(|_| world(|world| world.use_memory(process))),
    }
    update(process, &mut charge);
    world(|world| world.charges[process] = world.heaps[process].as_ref().map(|_| charge));
}

fn step(process: usize) {
    if world(|world| world.running.contains(&process)) {
        return;
    }
    let starts = process != SUPERVISOR && world(|world| world.owners[process].is_none());
    if starts && below(8) > 0 {
        return;
    }
    world(|world| world.running.push(process));
    if process == SUPERVISOR {
        supervise();
    } else if starts {
        world(|world| {
            (world.heaps[process], world.owners[process]) = (Some(Heap::default()), Some(process));
        });
        let charge = Charge::open(AccountId(process), &*ledger());
        world(|world| world.charges[process] = world.heaps[process].as_ref().map(|_| charge));
    } else {
        act(process);
    }
    world(|world| {
        world.running.pop();
        world.check();
    });
}

/// Whatever the dead have left, the last process gets the whole cap.
fn check_nothing_leaks() {
    let last = world(|world| {
        let last = (0..PROCESSES).find(|id| world.heaps[*id].is_some());
        (0..PROCESSES).filter(|id| Some(*id) != last).for_each(|id| world.kill(id));
        (world.odds, world.outside) = (None, 0);
        last
    });
    (0..2).for_each(|_| supervise());
    let Some(last) = last else { return assert_eq!(ledger().free(), CAP) };
    let mut charge = world(|world| {
        world.shares[last] = CAP;
        world.charges[last].take().unwrap()
    });
    update(last, &mut charge);
    assert!(charge.try_raise(CAP, &*ledger()), "memory has leaked: {:?}", ledger().totals());
}

/// Returns the number of loans.
fn run(seed: u64) -> u64 {
    let mut random = Rng::with_seed(seed);
    let odds = Some((random.u32(8..60), random.u32(10..200)));
    let (heaps, charges, owners, running) = Default::default();
    let (shares, [pages, loans, outside, announced_before]) = ([CAP; PROCESSES], [0; 4]);
    let new = World {
        random,
        heaps,
        charges,
        owners,
        shares,
        running,
        pages,
        loans,
        outside,
        announced_before,
        odds,
    };
    WORLD.set(Some((new, Rc::new(Zeroable::zeroed()))));
    step(SUPERVISOR);
    for _ in 0..STEPS / 100 {
        // While it counts as running, it takes no step.
        let is_stopped = below(4) == 0;
        world(|world| world.running.extend(is_stopped.then_some(SUPERVISOR)));
        (0..100).for_each(|_| step(below(PROCESSES + 1)));
        world(|world| world.running.clear());
    }
    check_nothing_leaks();
    world(|world| world.loans)
}

#[test]
fn no_step_kill_or_stop_lets_the_processes_exceed_the_limit_or_leaks_memory() {
    let seeds = std::env::var("LEDGER_SEEDS").map_or(SEEDS, |text| text.parse().unwrap());
    let run = |seed| catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("seed {seed} fails"));
    assert!((0..seeds).map(run).sum::<u64>() > seeds, "memory was hardly ever short");
}
