//! Rewrites each call site to jump to a stub of its own, which leads into the gate and back. A site that has no
//! room for one within a jump's reach traps instead, which costs two signals a call.

use std::arch::asm;
use std::ops::Range;

use libc::{MAP_FIXED_NOREPLACE, PROT_EXEC, PROT_READ};

use super::entry::{self, STUB, stub};
use super::{INSTRUCTION_BYTES, TRAP, page_size};
use crate::gate::arch::code::{CodeRanges, unprotected};
use crate::gate::arch::labels::{at, enter, own_call};
use crate::gate::arch::numbers::Sysno;
use crate::sys::vm;

/// How far a jump can go.
const REACH: usize = 128 << 20;
/// Left free above the program break, for it to grow into.
const BREAK_ROOM: usize = 1 << 40;
/// No mapping is allowed below this, by default.
const LOWEST: usize = 64 << 10;

fn jump(from: usize, to: usize) -> [u8; INSTRUCTION_BYTES] {
    (0x1400_0000 | (to.wrapping_sub(from) >> 2) as u32 & 0x03ff_ffff).to_le_bytes()
}

fn stub_for(call: usize, place: usize) -> [u8; stub::BYTES] {
    let (mut code, resume) = (STUB, call + INSTRUCTION_BYTES);
    for at in [stub::BACK, stub::WORDS].map(|next| next - INSTRUCTION_BYTES) {
        code[at..][..INSTRUCTION_BYTES].copy_from_slice(&jump(place + at, resume));
    }
    code[stub::WORDS..].copy_from_slice(bytemuck::cast_slice(&[at!(enter), resume]));
    code
}

/// The instruction after a stub's call.
///
/// # Safety
///
/// It must be a stub.
unsafe fn resume_of(stub: usize) -> usize {
    // SAFETY: as required.
    unsafe { ((stub + stub::WORDS) as *const [usize; 2]).read()[1] }
}

/// Maps room that is within reach of all of `sites`. It keeps out of the way of the program break, and of the main
/// stack, which is above any address that the kernel has chosen.
fn map_near(sites: Range<usize>, len: usize) -> Option<usize> {
    let reaches = |at: &usize| sites.end.max(at + len) - sites.start.min(*at) < REACH;
    // SAFETY: each mapping is new. With no address, `brk` changes nothing.
    unsafe {
        let map = |at, flags| vm::map((at, len), vm::READ_WRITE, vm::OWN | flags, (-1, 0)).ok();
        let chosen = map(0, 0)?;
        if reaches(&chosen) {
            return Some(chosen);
        }
        let _ = vm::unmap(chosen, len);
        let program_break = own_call(Sysno::brk, []) as usize;
        let distances = (0..REACH).step_by(256 << 10);
        // Above comes first, as some programs look for their own file in the first line of `/proc/self/maps`.
        let above = distances.clone().rev().map(|distance| sites.end + distance);
        let below = distances.filter_map(|distance| sites.start.checked_sub(len + distance));
        let places = above.filter(|at| at + len < chosen).chain(below);
        places
            .map(|at| at - at % page_size())
            .filter(|at| {
                reaches(at) && *at >= LOWEST && at.wrapping_sub(program_break) >= BREAK_ROOM
            })
            .find_map(|at| map(at, MAP_FIXED_NOREPLACE))
    }
}

/// Changes instructions, and has every processor fetch the new ones.
///
/// # Safety
///
/// They must be writable, and no thread may be running them.
unsafe fn store(instructions: impl Iterator<Item = (usize, [u8; INSTRUCTION_BYTES])>) {
    // SAFETY: as required.
    unsafe {
        for (at, instruction) in instructions {
            (at as *mut [u8; INSTRUCTION_BYTES]).write(instruction);
            asm!("dc cvau, {0}", "dsb ish", "ic ivau, {0}", in(reg) at, options(nostack));
        }
        asm!("dsb ish", "isb", options(nostack));
    }
}

pub struct Patcher {
    /// The stubs of each mapping.
    stubs: CodeRanges,
}

impl Patcher {
    pub const fn new() -> Self {
        Self { stubs: CodeRanges::new() }
    }

    /// Writes a stub for each call, and returns the first.
    fn add_stubs(&self, calls: &[usize]) -> Option<usize> {
        let len = calls.len() * stub::BYTES;
        let sites = *calls.iter().min()?..calls.iter().max()? + INSTRUCTION_BYTES;
        let start = map_near(sites, len)?;
        self.stubs.add(start..start + len);
        // SAFETY: the mapping is new. The kernel sees to the caches as it becomes executable.
        unsafe {
            for (place, call) in (start..).step_by(stub::BYTES).zip(calls) {
                (place as *mut [u8; stub::BYTES]).write(stub_for(*call, place));
            }
            if self.stubs.holding(start).is_some()
                && vm::protect(start..start + len, PROT_READ | PROT_EXEC).is_ok()
            {
                return Some(start);
            }
            self.stubs.remove(&(start..start + len));
            let _ = vm::unmap(start, len);
        }
        None
    }

    /// Has these calls in a mapping come to the gate. It is left with `prot`. Returns whether any of them traps.
    /// One thread at a time may call this and the next.
    ///
    /// # Safety
    ///
    /// Each must be an instruction, which no thread is running.
    pub unsafe fn rewrite(
        &self,
        code: Range<usize>,
        prot: i32,
        calls: &[usize],
    ) -> nix::Result<bool> {
        let stubs = self.add_stubs(calls);
        let instructions = calls.iter().enumerate().map(|(index, &call)| {
            (call, stubs.map_or(TRAP, |first| jump(call, first + index * stub::BYTES)))
        });
        // SAFETY: as required.
        unprotected(code, prot, || unsafe { store(instructions) }).map(|()| stubs.is_none())
    }

    /// Call it when rewritten code has been unmapped, to free its stubs.
    pub fn release(&self, range: &Range<usize>) {
        // SAFETY: they are stubs, and nothing leads to those that are unmapped.
        unsafe {
            let is_unused = |stubs: &Range<usize>| {
                stubs
                    .clone()
                    .step_by(stub::BYTES)
                    .all(|stub| range.contains(&(resume_of(stub) - 1)))
            };
            for stubs in self.stubs.all().filter(is_unused) {
                self.stubs.remove(&stubs);
                let _ = vm::unmap(stubs.start, stubs.len());
            }
        }
    }

    /// Has the way into the gate make no call of its own from now on.
    pub fn enter_without_calls(&self) {
        entry::enter_by_trap();
    }

    // Sites are rewritten as their code is mapped, and never later. So there is nothing to keep track of.

    pub fn allow(&self, _: Range<usize>) {}

    pub fn forbid(&self, _: &Range<usize>) {}

    pub fn forget(&self, _: &Range<usize>) {}

    pub fn after_fork(&self) {}

    /// For an instruction in a stub: its offset there, and the instruction after that stub's call.
    pub(super) fn in_stub(&self, pc: usize) -> Option<(usize, usize)> {
        let offset = pc % stub::BYTES;
        // SAFETY: stubs are aligned to their size.
        self.stubs.holding(pc).map(|_| (offset, unsafe { resume_of(pc - offset) }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_goes_both_ways() {
        let words = [(0x1000, 0x1008), (0x1008, 0x1000)].map(|(from, to)| jump(from, to));
        assert_eq!(words.map(u32::from_le_bytes), [0x1400_0002, 0x17ff_fffe]);
    }
}
