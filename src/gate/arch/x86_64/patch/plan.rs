//! Decides how a call site can be made to jump to a stub.
//!
//! `syscall` takes two bytes, and a jump takes five. So the `mov eax, N` before it gives way to the jump. Or
//! it becomes a short jump to one that is hidden in padding nearby. Or it becomes the first two bytes of a
//! jump that shares the other three with the next instruction, and the stub goes wherever that leads.
//!
//! ```text
//! b8 N N N N   mov eax, N     ->   e9 R R R R   jmp stub
//! 0f 05        syscall        ->   eb R         jmp to an e9 below
//! 0f 1f 84 0 0 0 0 0   nop    ->   0f 1f 84 e9 R R R R   still a nop
//! 0f 1f 80 0 0 0 0     nop    ->   eb 05 e9 R R R R      jumps over itself
//! cc cc cc cc cc       int3   ->   e9 R R R R            after the end of a function, as in Go
//! 0f 1f 44 0 0         nop    ->   0f 1f 44 eb R         still a nop: a step towards padding further off
//! 0f 05 X Y Z  syscall, ...   ->   e9 R X Y Z
//! ```
//!
//! Each change is one atomic store, and leaves every instruction starting where it did. So it is safe while
//! other threads run there. All changes for a site lie in its page, as a program may drop one page of its code.

use crate::gate::arch::x86_64::{CALL, TRAP};

pub const CACHE_LINE: usize = 64;
pub const MOV_EAX: u8 = 0xb8;
pub const JMP: u8 = 0xe9;
pub const JMP_BYTES: usize = 5;
pub const SHORT_JMP: u8 = 0xeb;
const RET: u8 = 0xc3;
const INT3: u8 = 0xcc;
/// Padding as assemblers write it, each with what goes before the hidden jump.
const NOPS: [(&[u8], &[u8]); 2] =
    [(b"\x0f\x1f\x84\0\0\0\0\0", b"\x0f\x1f\x84"), (b"\x0f\x1f\x80\0\0\0\0", &[SHORT_JMP, 5])];
const SHORT_NOP: &[u8] = b"\x0f\x1f\x44\0\0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patch {
    /// In place of the `mov` of this number.
    Move(u32),
    /// In padding, after these bytes. Short jumps lead there from the end of the site: one, or two.
    Padding(i8, Option<i8>, &'static [u8]),
    /// At the site. The jump goes this far, or up to 255 bytes further.
    Overlap(i32),
}

fn is_in_one_line(start: usize, len: usize) -> bool {
    start % CACHE_LINE + len <= CACHE_LINE
}

fn in_place_of_move(text: &[u8], site: usize, number: u32) -> Option<Patch> {
    let [before, MOV_EAX, immediate @ ..] = text.get(site.checked_sub(6)?..site)? else {
        return None;
    };
    // After these it would be part of another instruction: a prefix, or a store to memory.
    let is_whole = !matches!(before, 0x40..=0x4f | 0x24 | 0x66);
    (is_whole && immediate == number.to_le_bytes() && is_in_one_line(site - JMP_BYTES, JMP_BYTES))
        .then_some(Patch::Move(number))
}

/// Whether a jump at `start` would take the last bytes of the traps that lie between two functions. A
/// division by ten has seven such bytes in its constant, but not after a return or a jump.
fn ends_traps(text: &[u8], start: usize) -> bool {
    let end = start + JMP_BYTES;
    let Some(before) = text.get(..end).filter(|_| end.is_multiple_of(16)) else { return false };
    let code = &before[..before.iter().rposition(|byte| *byte != INT3).map_or(0, |last| last + 1)];
    code.len() <= start
        && matches!(code, [.., RET] | [.., SHORT_JMP, _] | [.., JMP, _, _, _, 0 | 0xff])
}

fn in_padding(text: &[u8], site: usize) -> Option<Patch> {
    // Each place within a short jump from `from`, where what starts `lead` bytes earlier `fits`.
    fn reachable(
        from: usize,
        lead: usize,
        fits: impl Fn(usize) -> bool,
    ) -> impl Iterator<Item = i8> {
        (i8::MIN..=i8::MAX).filter(move |distance| {
            from.checked_add_signed(isize::from(*distance) - lead as isize).is_some_and(&fits)
        })
    }
    let is = |nop: &'static [u8]| {
        move |start: usize| {
            text.get(start..start + nop.len()) == Some(nop) && is_in_one_line(start, nop.len())
        }
    };
    let padding = |from: usize| {
        let nop = |(nop, lead): (_, &'static [u8])| {
            Some((reachable(from, lead.len(), is(nop)).next()?, lead))
        };
        let traps = || Some((reachable(from, 0, |start| ends_traps(text, start)).next()?, &[][..]));
        NOPS.into_iter().find_map(nop).or_else(traps)
    };
    let near = padding(site + 2).map(|(distance, lead)| Patch::Padding(distance, None, lead));
    near.or_else(|| {
        reachable(site + 2, 3, is(SHORT_NOP)).find_map(|first| {
            let (second, lead) = padding((site + 4).wrapping_add_signed(first.into()))?;
            Some(Patch::Padding(first, Some(second), lead))
        })
    })
}

/// The ways to patch the instruction at an offset of a page, best first.
pub fn plans(text: &[u8], site: usize, number: usize) -> impl Iterator<Item = Patch> {
    let is_call = text.get(site..site + 2).is_some_and(|it| it == CALL || it == TRAP);
    let overlap = || match text.get(site + 2..site + JMP_BYTES)? {
        &[x, y, z] => Some(Patch::Overlap(i32::from_le_bytes([0, x, y, z]))),
        _ => None,
    };
    let at_site = (is_call && is_in_one_line(site, 2)).then(|| [in_padding(text, site), overlap()]);
    let before_site = is_call.then(|| in_place_of_move(text, site, number as u32));
    before_site.into_iter().chain(at_site.into_iter().flatten()).flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The best way that leaves the stub's place free.
    fn plan(text: &[u8], site: usize, number: usize) -> Option<Patch> {
        plans(text, site, number).find(|patch| !matches!(patch, Patch::Overlap(_)))
    }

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

    #[test]
    fn traps_are_padding_only_between_functions() {
        let ending_at_96 = |code: &[u8], traps: usize| {
            let mut text = before_a_call(b"\x31\xc0");
            text[96 - traps..96].fill(INT3);
            text[96 - traps - code.len()..96 - traps].copy_from_slice(code);
            plan(&text, 64, 0)
        };
        for last in [&b"\xc3"[..], b"\xeb\x80", b"\xe9\x10\xfe\xff\xff"] {
            assert_eq!(ending_at_96(last, 9), Some(Patch::Padding(25, None, &[])));
        }
        assert_eq!(ending_at_96(b"\xc3", 4), None);
        assert_eq!(ending_at_96(b"\x48\xb8\xcd", 7), None);
    }

    #[test]
    fn a_jump_that_overlaps_the_next_instruction_goes_where_those_bytes_say() {
        let text = [&[0x90; 64][..], b"\x0f\x05\x48\x89\xc7"].concat();
        assert!(plans(&text, 64, 0).eq([Patch::Overlap(0xc789_4800_u32 as i32)]));
        assert_eq!(plans(&text[..68], 64, 0).count() + plans(&text, 63, 0).count(), 0);
    }
}
