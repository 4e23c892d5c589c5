//! Rewrites busy call sites to jump to the gate, which saves them a signal at each call. Where there is no
//! dispatch, it first makes every site trap.

mod plan;
mod stubs;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed, Ordering::SeqCst};

use self::plan::{CACHE_LINE, JMP, JMP_BYTES, Patch, SHORT_JMP, plans};
use self::stubs::{Site, Stubs};
use super::{PAGE_SIZE, SYSCALL_BYTES, TRAP};
use crate::gate::arch::code::{CodeRanges, Patching, unprotected};
use crate::gate::arch::labels::{holds, own_call};
use crate::gate::arch::numbers::Sysno;

/// Patching a site costs about as much as this many traps. With one thread, no other processor is interrupted.
const HOT_TRAPS: u8 = 16;
const HOT_TRAPS_WHEN_ALONE: u8 = 6;
/// How far a jump can go, less a margin for the length of a site.
const REACH: usize = (1 << 31) - PAGE_SIZE;

pub struct Patcher {
    /// The lock for changes to the next two, and to the code itself.
    is_busy: AtomicBool,
    /// What may be patched: private mappings of files that are readable and executable, and that the program has
    /// left so. What a JIT writes, it may write again.
    code: CodeRanges,
    stubs: Stubs,
    /// Traps, by a hash of the site. Counts may be lost.
    traps: [AtomicU8; 1021],
    /// By the same hash: the low bits of a site that cannot be patched, so that it is not tried again and again.
    hopeless: [AtomicU8; 1021],
}

impl Patcher {
    pub const fn new() -> Self {
        Self {
            is_busy: AtomicBool::new(false),
            code: CodeRanges::new(),
            stubs: Stubs::new(),
            traps: [const { AtomicU8::new(0) }; _],
            hopeless: [const { AtomicU8::new(0) }; _],
        }
    }

    fn locked(&self, work: impl FnOnce()) {
        while self.is_busy.swap(true, SeqCst) {
            // SAFETY: the call has no arguments.
            unsafe { own_call(Sysno::sched_yield, []) };
        }
        work();
        self.is_busy.store(false, SeqCst);
    }

    /// Lets a private mapping of a file be patched. It must be readable and executable, and no more.
    pub fn allow(&self, code: Range<usize>) {
        self.locked(|| self.code.add(code));
    }

    /// Call it before the program changes a range's protection.
    #[inline]
    pub fn forbid(&self, range: &Range<usize>) {
        if self.code.overlaps(range) {
            self.locked(|| self.code.remove(range));
        }
    }

    /// Call it before a range is unmapped, moved or replaced.
    pub fn forget(&self, range: &Range<usize>) {
        self.forbid(range);
        self.stubs.forget_hops(range);
    }

    /// Has these calls in a mapping come to the gate. It is left with `prot`. Returns whether any of them traps.
    ///
    /// # Safety
    ///
    /// Each must be an instruction.
    pub unsafe fn rewrite(
        &self,
        code: Range<usize>,
        prot: i32,
        calls: &[usize],
    ) -> nix::Result<bool> {
        // SAFETY: as required.
        let write = || calls.iter().for_each(|call| unsafe { (*call as *mut [u8; 2]).write(TRAP) });
        unprotected(code, prot, write).map(|()| true)
    }

    /// Call it when rewritten code has been unmapped. Here that leaves nothing behind.
    pub fn release(&self, _: &Range<usize>) {}

    /// Has the way into the gate make no call of its own from now on. Here it makes none.
    pub fn enter_without_calls(&self) {}

    /// Whether a call site has been patched.
    pub(super) fn is_patched(&self, call: usize) -> bool {
        let is_there = || holds(call, [SHORT_JMP]) || holds(call, [JMP]);
        self.stubs.all().any(|(_, site)| site.resume == call + SYSCALL_BYTES) && is_there()
    }

    /// In a forked child. The thread that had the lock is gone, and each of its steps was whole.
    pub fn after_fork(&self) {
        self.is_busy.store(false, SeqCst);
    }

    /// The instruction of the program's that a thread is at, if it is on the way through a patch.
    pub(super) fn in_program(&self, rip: usize) -> usize {
        let by_hop = || {
            self.stubs.all().find(|(_, site)| site.hops.contains(&rip)).map(|(_, site)| site.first)
        };
        self.stubs.in_program(rip).or_else(|| by_hop().filter(|_| rip != 0)).unwrap_or(rip)
    }

    #[inline]
    pub(super) fn after_probe(&self, rip: usize) -> Option<usize> {
        self.stubs.after_probe(rip)
    }

    /// Counts a trap at a `syscall` instruction, and patches it if it is hot. `mapped` is as for [`Stubs::add`].
    pub(super) fn on_trap(&self, site: usize, number: usize, how: Patching, mapped: usize) {
        let hot = match how {
            Patching::Forbidden => return,
            Patching::WithOneThread => HOT_TRAPS_WHEN_ALONE,
            Patching::WithThreads => HOT_TRAPS,
        };
        let (hash, tag) = (site % self.traps.len(), site as u8 | 1);
        let count = (self.traps[hash].load(Relaxed) + 1) % hot;
        self.traps[hash].store(count, Relaxed);
        // Unwinders know the return from a signal by its bytes.
        let is_wanted = count == 0 && number != Sysno::rt_sigreturn as usize;
        if !is_wanted || self.hopeless[hash].load(Relaxed) == tag || self.is_busy.swap(true, SeqCst)
        {
            return;
        }
        if let Some(code) = self.code.holding(site) {
            // SAFETY: it is code that the thread has just run, which stays mapped and readable under the lock.
            let page = unsafe {
                std::slice::from_raw_parts((site - site % PAGE_SIZE) as *const u8, PAGE_SIZE)
            };
            let mut patches = plans(page, site % PAGE_SIZE, number).peekable();
            // With none, another thread may have just patched it.
            if patches.peek().is_some()
                && !patches.any(|patch| self.apply(patch, site, &code, mapped).is_some())
            {
                self.hopeless[hash].store(tag, Relaxed);
            }
        }
        self.is_busy.store(false, SeqCst);
    }

    fn apply(&self, patch: Patch, call: usize, code: &Range<usize>, mapped: usize) -> Option<()> {
        let target = |jump: usize, distance: i8| (jump + 2).wrapping_add_signed(distance.into());
        let mut site =
            Site { first: call, resume: call + SYSCALL_BYTES, hops: [0; 2], shared_end: 0 };
        let (mut window, mut number) = (call.saturating_sub(REACH)..call + REACH, None);
        // Where the long jump goes, what is written before it, and how much of the jump itself.
        let (jump, lead, len): (usize, &[u8], usize) = match patch {
            Patch::Move(moved) => {
                (site.first, number) = (call - JMP_BYTES, Some(moved));
                (site.first, &[], JMP_BYTES)
            }
            Patch::Padding(near, far, lead) => {
                let near = target(call, near);
                site.hops = [near, far.map_or(near, |far| target(near, far))];
                (site.hops[1], lead, JMP_BYTES)
            }
            Patch::Overlap(distance) => {
                site.shared_end = call + JMP_BYTES;
                let start = site.shared_end.checked_add_signed(distance as isize)?;
                window = start..start + 256;
                (call, &[], SYSCALL_BYTES)
            }
        };
        let changed = [
            jump - lead.len()..jump + len,
            site.first..site.first + 2,
            site.hops[0]..site.hops[0] + 2,
        ];
        let is_shared = |other: &Site| {
            changed.iter().any(|it| it.start < other.shared_end && other.resume < it.end)
        };
        if self.stubs.all().any(|(_, other)| is_shared(&other)) {
            return None;
        }
        let stub = self.stubs.add(site, number, window, mapped)?;
        let [a, b, c, d] = (stub.wrapping_sub(jump + JMP_BYTES) as u32).to_le_bytes();
        let mut bytes = [0, 0, 0, JMP, a, b, c, d];
        bytes[3 - lead.len()..3].copy_from_slice(lead);
        // SAFETY: see `plan`. Each jump is written before the one that leads to it.
        let write = || unsafe {
            store(jump - lead.len(), &bytes[3 - lead.len()..3 + len]);
            if let Patch::Padding(near, far, _) = patch {
                far.inspect(|far| store(site.hops[0], &[SHORT_JMP, *far as u8]));
                store(call, &[SHORT_JMP, near as u8]);
            }
        };
        unprotected(code.clone(), 0, write).ok()
    }
}

/// Writes up to eight bytes that lie in one cache line, in one step.
///
/// # Safety
///
/// They must be writable, and mean the same to any thread that runs them.
unsafe fn store(at: usize, bytes: &[u8]) {
    let start = at.min(at / CACHE_LINE * CACHE_LINE + CACHE_LINE - 8);
    // SAFETY: as required. The rest of the word is written as it was.
    unsafe {
        let mut word = (start as *const [u8; 8]).read();
        word[at - start..][..bytes.len()].copy_from_slice(bytes);
        std::arch::asm!("xchg [{}], {}", in(reg) start, inout(reg) u64::from_le_bytes(word) => _, options(nostack));
    }
}
