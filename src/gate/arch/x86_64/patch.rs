//! Rewrites libc's busy call sites to jump to the gate, which saves them a signal at each call.
//!
//! `syscall` takes two bytes, and a jump to a stub takes five. Either the `mov eax, N` before it gives way
//! to the jump, or it becomes a short jump to one that is hidden in padding nearby:
//!
//! ```text
//! b8 N N N N   mov eax, N     ->   e9 R R R R   jmp stub
//! 0f 05        syscall        ->   eb R         jmp to the e9 below
//! 0f 1f 84 0 0 0 0 0   nop    ->   0f 1f 84 e9 R R R R   still a nop
//! 0f 1f 80 0 0 0 0     nop    ->   eb 05 e9 R R R R      jumps over itself
//! 0f 1f 44 0 0         nop    ->   0f 1f 44 eb R         still a nop: a step towards padding further off
//! ```
//!
//! Each change is one atomic store, and leaves every instruction starting where it did. So it is safe while
//! other threads run there. Other code is left alone: bytes can be told from instructions only in what a
//! known compiler has made.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::PAGE_SIZE;
use super::entry::{self, at};
use super::numbers::Sysno;
use crate::sys::vm;

/// Patching a site costs about as much as this many traps.
const HOT_TRAPS: u8 = 12;
const STUB_BYTES: usize = 48;
const STUBS_BYTES: usize = 4 * PAGE_SIZE;
const CACHE_LINE: usize = 64;
/// No byte that a patch changes is further from its site.
const REACH: usize = 300;
const MOV_EAX: u8 = 0xb8;
const JMP: u8 = 0xe9;
const SHORT_JMP: u8 = 0xeb;
/// Padding as assemblers write it, each with what goes before the hidden jump.
const NOPS: [(&[u8], &[u8]); 2] =
    [(b"\x0f\x1f\x84\0\0\0\0\0", b"\x0f\x1f\x84"), (b"\x0f\x1f\x80\0\0\0\0", &[SHORT_JMP, 5])];
const SHORT_NOP: &[u8] = b"\x0f\x1f\x44\0\0";
/// Where a stub's parts are: its return address, its jump to the gate, its own call, and its site.
const RESUME_AT: usize = 19;
const ENTER_AT: usize = 25;
const OWN_CALL_AT: usize = 29;
const SITE_AT: usize = 40;

pub struct Patcher {
    /// libc's code, once it may be patched.
    code: OnceLock<Range<usize>>,
    /// Traps, by a hash of the site. Counts may be lost.
    traps: [AtomicU8; 1021],
    /// Set while a thread patches, and for good if the code cannot be changed.
    busy: AtomicBool,
    /// The stubs' mapping, which starts with the gate's address, and how much of it is used.
    stubs: AtomicUsize,
    used: AtomicUsize,
}

impl Patcher {
    pub const fn new() -> Self {
        Self {
            code: OnceLock::new(),
            traps: [const { AtomicU8::new(0) }; _],
            busy: AtomicBool::new(false),
            stubs: AtomicUsize::new(0),
            used: AtomicUsize::new(STUB_BYTES),
        }
    }

    /// Call it once every thread has the gate's register, which a patched site reads.
    pub fn enable(&self, libc_code: Range<usize>) {
        let _ = self.code.set(libc_code);
    }

    /// If a thread is in a stub and has yet to reach the gate: the patched instruction that took it there.
    pub(super) fn site_of(&self, rip: usize) -> Option<usize> {
        let stubs = Some(self.stubs.load(SeqCst)).filter(|stubs| *stubs != 0)?;
        let offset =
            rip.checked_sub(stubs).filter(|offset| (STUB_BYTES..STUBS_BYTES).contains(offset))?;
        // SAFETY: a thread is only ever in a stub that has been written.
        Some(unsafe { ((rip - offset % STUB_BYTES + SITE_AT) as *const usize).read() })
    }

    /// Counts a trap at a `syscall` instruction, and patches it if it is hot.
    pub(super) fn on_trap(&self, site: usize, number: usize) {
        let count = &self.traps[site % self.traps.len()];
        count.store((count.load(Relaxed) + 1) % HOT_TRAPS, Relaxed);
        // Unwinders know the return from a signal by its bytes.
        let wanted = count.load(Relaxed) == 0 && number != Sysno::rt_sigreturn as usize;
        let Some(code) = self.code.get().filter(|code| wanted && code.contains(&site)) else {
            return;
        };
        // SAFETY: it is libc's code, which stays mapped and readable.
        let text = unsafe { std::slice::from_raw_parts(code.start as *const u8, code.len()) };
        if !self.busy.swap(true, SeqCst)
            && plan(text, site - code.start, number)
                .is_none_or(|patch| self.apply(patch, site, code).is_ok())
        {
            self.busy.store(false, SeqCst);
        }
    }

    /// Writes a stub, and returns its address. `first` is the instruction that is to jump to it.
    fn add_stub(
        &self,
        patch: Patch,
        first: usize,
        resume: usize,
        near: usize,
    ) -> nix::Result<usize> {
        if self.stubs.load(SeqCst) == 0 {
            // SAFETY: the mapping is new. The kernel takes the hint, or a gap near the other libraries.
            let start =
                unsafe { vm::map((near - (1 << 30), STUBS_BYTES), PROT_READ, vm::OWN, (-1, 0)) }?;
            self.stubs.store(start, SeqCst);
        }
        let (stubs, used) = (self.stubs.load(SeqCst), self.used.load(SeqCst));
        let at = Some(stubs + used)
            .filter(|_| used + STUB_BYTES <= STUBS_BYTES)
            .ok_or(nix::Error::ENOSPC)?;
        #[rustfmt::skip]
        let mut stub: [u8; STUB_BYTES] = [
            0x0f, 0x1f, 0x44, 0, 0,                 // nop, or the mov
            0x65, 0x0f, 0xb6, 0x0c, 0x25, 0, 0, 0, 0, // movzx ecx, byte ptr gs:[0]
            0xe3, 13,                               // jrcxz: a thread inside the gate makes its own call
            0x4c, 0x8d, 0x1d, 0, 0, 0, 0,           // lea r11, [resume]
            0xff, 0x25, 0, 0, 0, 0,                 // jmp [enter]
            0x0f, 0x05,                             // syscall
            JMP, 0, 0, 0, 0,                        // jmp resume
            0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
        ];
        if let Patch::Move(number) = patch {
            stub[0] = MOV_EAX;
            stub[1..5].copy_from_slice(&number.to_le_bytes());
        }
        for (offset, target) in [(RESUME_AT, resume), (ENTER_AT, stubs), (OWN_CALL_AT + 3, resume)]
        {
            stub[offset..offset + 4].copy_from_slice(&relative(at + offset + 4, target)?);
        }
        stub[SITE_AT..].copy_from_slice(&first.to_le_bytes());
        // SAFETY: no thread is in this part of the mapping.
        unprotected(stubs..stubs + STUBS_BYTES, || unsafe {
            (stubs as *mut usize).write(at!(entry::enter));
            (at as *mut [u8; STUB_BYTES]).write(stub);
        })?;
        self.used.store(used + STUB_BYTES, SeqCst);
        Ok(at)
    }

    fn apply(&self, patch: Patch, site: usize, code: &Range<usize>) -> nix::Result<()> {
        let target = |jump: usize, distance: i8| (jump + 2).wrapping_add_signed(distance.into());
        let (first, jump) = match patch {
            Patch::Move(_) => (site - 5, site - 5),
            Patch::Padding(near, far, _) => {
                (site, far.into_iter().fold(target(site, near), target))
            }
        };
        let [a, b, c, d] =
            relative(jump + 5, self.add_stub(patch, first, site + 2, code.start.max(2 << 30))?)?;
        let around = (site - REACH).max(code.start)..(site + REACH).min(code.end);
        // SAFETY: see the module. Each jump is written before the one that leads to it.
        unprotected(around, || unsafe {
            let Patch::Padding(near, far, lead) = patch else {
                return store(jump, &[JMP, a, b, c, d]);
            };
            let mut bytes = [0, 0, 0, JMP, a, b, c, d];
            bytes[3 - lead.len()..3].copy_from_slice(lead);
            store(jump - lead.len(), &bytes[3 - lead.len()..]);
            far.inspect(|far| store(target(site, near), &[SHORT_JMP, *far as u8]));
            store(site, &[SHORT_JMP, near as u8]);
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Patch {
    /// In place of the `mov` of this number.
    Move(u32),
    /// In padding, after these bytes. Short jumps lead there from the end of the site: one, or two.
    Padding(i8, Option<i8>, &'static [u8]),
}

/// How to patch the instruction at an offset. `text` starts on a cache line.
fn plan(text: &[u8], site: usize, number: usize) -> Option<Patch> {
    let in_one_line = |start: usize, len: usize| start % CACHE_LINE + len <= CACHE_LINE;
    if text.get(site..site + 2)? != [0x0f, 0x05] {
        return None;
    }
    if let [before, MOV_EAX, immediate @ ..] = text.get(site.checked_sub(6)?..site)?
        && immediate == (number as u32).to_le_bytes()
        // After these it would be part of another instruction: a prefix, or a store to the stack.
        && !matches!(before, 0x40..=0x4f | 0x24 | 0x66)
        && in_one_line(site - 5, 5)
    {
        return Some(Patch::Move(number as u32));
    }
    // Each place within a short jump from `from` that follows `lead` bytes of a nop.
    let reachable = |from: usize, nop: &'static [u8], lead: usize| {
        let is_nop = move |start: usize| {
            text.get(start..start + nop.len()) == Some(nop) && in_one_line(start, nop.len())
        };
        (i8::MIN..=i8::MAX).filter(move |distance| {
            from.checked_add_signed(isize::from(*distance) - lead as isize).is_some_and(is_nop)
        })
    };
    let padding = |from: usize| {
        NOPS.into_iter()
            .find_map(|(nop, lead)| Some((reachable(from, nop, lead.len()).next()?, lead)))
    };
    let near = padding(site + 2).map(|(distance, lead)| Patch::Padding(distance, None, lead));
    let far = || {
        reachable(site + 2, SHORT_NOP, 3).find_map(|first| {
            let (second, lead) = padding((site + 4).wrapping_add_signed(first.into()))?;
            Some(Patch::Padding(first, Some(second), lead))
        })
    };
    near.or_else(far).filter(|_| in_one_line(site, 2))
}

/// The distance that an instruction ending at `from` has to a target.
fn relative(from: usize, to: usize) -> nix::Result<[u8; 4]> {
    i32::try_from(to.wrapping_sub(from) as isize)
        .map(i32::to_le_bytes)
        .map_err(|_| nix::Error::ERANGE)
}

/// Makes code writable for the length of `write`.
fn unprotected(code: Range<usize>, write: impl FnOnce()) -> nix::Result<()> {
    let pages = code.start / PAGE_SIZE * PAGE_SIZE..code.end.next_multiple_of(PAGE_SIZE);
    // SAFETY: it stays readable and executable throughout.
    unsafe {
        vm::protect(pages.clone(), PROT_READ | PROT_WRITE | PROT_EXEC)?;
        write();
        vm::protect(pages, PROT_READ | PROT_EXEC)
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Code with `bytes` ending at 64, and a call at 64.
    fn before_a_call(bytes: &[u8]) -> Vec<u8> {
        [&[0x90; 64][bytes.len()..], bytes, &[0x0f, 0x05], &[0x90; 190]].concat()
    }

    #[test]
    fn only_a_move_of_the_calls_own_number_to_eax_gives_way() {
        assert_eq!(plan(&before_a_call(b"\xb8\x27\0\0\0"), 64, 39), Some(Patch::Move(39)));
        assert_eq!(plan(&before_a_call(b"\xb8\x27\0\0\0"), 64, 40), None);
        for other in
            [&b"\x41\xb8\0\0\0\0"[..], b"\xc7\x45\xb8\0\0\0\0", b"\xc7\x44\x24\xb8\0\0\0\0"]
        {
            assert_eq!(plan(&before_a_call(other), 64, 0), None);
        }
    }

    #[test]
    fn padding_is_used_only_if_it_is_in_reach_and_in_one_cache_line() {
        let with_padding = |start: usize, (padding, _): (&[u8], &[u8])| {
            let mut text = before_a_call(b"\x31\xc0");
            text[start..start + padding.len()].copy_from_slice(padding);
            plan(&text, 64, 0)
        };
        assert_eq!(with_padding(88, NOPS[0]), Some(Patch::Padding(25, None, NOPS[0].1)));
        assert_eq!(with_padding(9, NOPS[1]), Some(Patch::Padding(-55, None, NOPS[1].1)));
        assert_eq!((with_padding(124, NOPS[0]), with_padding(192, NOPS[0])), (None, None));
        let mut text = before_a_call(b"\x31\xc0");
        text[140..145].copy_from_slice(SHORT_NOP);
        text[240..248].copy_from_slice(NOPS[0].0);
        assert_eq!(plan(&text, 64, 0), Some(Patch::Padding(77, Some(98), NOPS[0].1)));
    }
}
