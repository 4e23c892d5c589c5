//! Finds the `svc` instructions in code. Each is an aligned word, so only a constant can be taken for one.

use std::ops::Range;

use super::thread::NUMBER;
use super::{CALL, INSTRUCTION_BYTES};
use crate::executable::code::Place;

/// Constants that lie among the code follow the function that loads them.
const LONGEST_FUNCTION: usize = 8 << 10;
/// A call's number is set within so many bytes before it, as a rule.
const NUMBER_DISTANCE: usize = 256;

/// The words within some distance before an offset, each with its own.
fn words_before(code: &[u8], at: usize, distance: usize) -> impl Iterator<Item = (usize, u32)> {
    let start = at - at.min(distance) / INSTRUCTION_BYTES * INSTRUCTION_BYTES;
    let words = code[start..at].as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
    (start..).step_by(INSTRUCTION_BYTES).zip(words)
}

/// Whether an `ldr` of a literal reads it.
fn is_constant(code: &[u8], at: usize) -> bool {
    words_before(code, at, LONGEST_FUNCTION).any(|(from, word)| {
        let target = from + (word >> 5 & 0x7_ffff) as usize * INSTRUCTION_BYTES;
        let len = match (word >> 26 & 1, word >> 30) {
            (0, 1) => 8,
            (0, _) => 4,
            (_, size) => 4 << size,
        };
        word & 0x3b00_0000 == 0x1800_0000 && (target..target + len).contains(&at)
    })
}

/// Whether a `mov` or a load has put something in the register for a call's number.
fn has_number(code: &[u8], at: usize) -> bool {
    words_before(code, at, NUMBER_DISTANCE).any(|(_, word)| {
        let is_move = word & 0x7fe0_0000 == 0x5280_0000 || word & 0x7fe0_ffe0 == 0x2a00_03e0;
        (is_move || word & 0xbfc0_0000 == 0xb940_0000) && word as usize & 31 == NUMBER
    })
}

/// The offsets of the calls that start in a part of `code`. `place` says what is known of an offset.
pub fn calls_in(
    code: &[u8],
    part: Range<usize>,
    place: impl Fn(usize) -> Place,
) -> impl Iterator<Item = usize> {
    let searched = &code[part.start..code.len().min(part.end + INSTRUCTION_BYTES - 1)];
    let candidates = memchr::memmem::find_iter(searched, &CALL).map(move |at| part.start + at);
    candidates.filter(move |&at| {
        at.is_multiple_of(INSTRUCTION_BYTES)
            && match place(at) {
                Place::Function(start) => !is_constant(&code[start..], at - start),
                Place::Code => !is_constant(code, at),
                Place::Unknown => has_number(code, at) && !is_constant(code, at),
            }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SVC: u32 = u32::from_le_bytes(CALL);
    const RET: u32 = 0xd65f_03c0;

    fn found(words: &[u32], place: Place) -> Vec<usize> {
        let code: &[u8] = bytemuck::cast_slice(words);
        calls_in(code, 0..code.len(), |_| place).collect()
    }

    #[test]
    fn a_constant_that_the_code_loads_is_left_alone() {
        // ldr w0, the last word; mov x8, 172
        let code = [0x1800_0080, 0xd280_1588, SVC, RET, SVC];
        for place in [Place::Function(0), Place::Code, Place::Unknown] {
            assert_eq!(found(&code, place), [8]);
        }
    }

    #[test]
    fn what_may_be_data_has_a_call_only_after_a_number() {
        assert_eq!([Place::Code, Place::Unknown].map(|it| found(&[RET, SVC], it).len()), [1, 0]);
    }
}
