//! Finds the `syscall` instructions in code.
//!
//! The same two bytes occur inside longer instructions, and in tables that lie among the code, as OpenSSL's do.
//! In a function whose start is known, decoding from there settles it. Elsewhere the bytes round about must
//! read as compiled code that makes a call. Decoding finds the true boundaries within a few instructions, wherever
//! it begins, while data seldom reads as likely instructions for long.

use yaxpeax_arch::LengthedInstruction;
use yaxpeax_x86::long_mode::{InstDecoder, Instruction, Opcode, Operand, register_class};

use super::{CALL, SYSCALL_BYTES};
use crate::executable::code::Place;

const LONGEST_INSTRUCTION: usize = 15;
/// So many bytes of likely instructions are hardly data, and so many are some evidence.
const LONG_RUN: usize = 96;
const SHORT_RUN: usize = 24;
const LOOK_BACK: usize = LONG_RUN + LONGEST_INSTRUCTION;
/// `mov rax, 15`. glibc's unwind information for the return from a signal starts a byte early.
const SIGRETURNS_NUMBER: &[u8] = b"\x48\xc7\xc0\x0f\0\0\0";

fn decode(code: &[u8], at: usize) -> Option<(Instruction, usize)> {
    let instruction = InstDecoder::default().decode_slice(code.get(at..)?).ok()?;
    Some((instruction, at + instruction.len().to_const() as usize))
}

/// Whether decoding from `start` arrives at `at`. `None` if it meets what is no instruction.
fn arrives(code: &[u8], mut start: usize, at: usize) -> Option<bool> {
    while start < at {
        start = decode(code, start)?.1;
    }
    Some(start == at)
}

/// The same as [`decode`], but for what compilers hardly emit: arithmetic on bytes, segment
/// registers, ports, string instructions, far jumps and the like.
fn decode_likely(code: &[u8], at: usize) -> Option<(Instruction, usize)> {
    let is_rare = match code.get(at..)? {
        [0x00 | 0x02 | 0x04 | 0x0a | 0x0c | 0x26 | 0x2a | 0x2c | 0x36, ..] => true,
        [0x10 | 0x12 | 0x14 | 0x15 | 0x18 | 0x1a | 0x1c | 0x1d, ..] => true,
        [0x6c..=0x71 | 0x7a | 0x7b | 0x8c | 0x8e | 0x8f | 0x91..=0x97 | 0x9b..=0xa7, ..] => true,
        [0xaa..=0xaf | 0xb3..=0xb7 | 0xc2 | 0xc8 | 0xca | 0xcb | 0xcd | 0xcf, ..] => true,
        [0xd7 | 0xe0..=0xe7 | 0xec..=0xef | 0xf1 | 0xf5 | 0xfa | 0xfb | 0xfd, ..] => true,
        // System instructions.
        [0x0f, 0x00 | 0x02 | 0x03 | 0x06..=0x09 | 0x0d..=0x0f, ..] => true,
        _ => false,
    };
    if is_rare { None } else { decode(code, at) }
}

fn ends_block(instruction: &Instruction) -> bool {
    matches!(instruction.opcode(), Opcode::RETURN | Opcode::JMP | Opcode::UD2 | Opcode::HLT)
}

/// Whether it puts something in the register that has a call's number, and whether that is a likely number.
fn sets_number(instruction: &Instruction) -> Option<bool> {
    let is_it = |index: u8| {
        instruction.operand_present(index)
            && matches!(instruction.operand(index), Operand::Register { reg }
                if reg.num() == 0 && [register_class::D, register_class::Q].contains(&reg.class()))
    };
    let is_small = || match instruction.operand(1) {
        Operand::ImmediateI32 { imm } => (0..1024).contains(&imm),
        Operand::ImmediateU32 { imm } => imm < 1024,
        _ => false,
    };
    match instruction.opcode() {
        _ if !is_it(0) => None,
        Opcode::MOV => Some(is_small()),
        Opcode::XOR => is_it(1).then_some(false),
        Opcode::LEA | Opcode::POP | Opcode::MOVSXD | Opcode::MOVZX => Some(false),
        _ => None,
    }
}

/// What decoding likely instructions from some place before a candidate comes to.
#[derive(Clone, Copy, Default)]
struct Path {
    arrives: bool,
    /// It has the candidate inside another instruction.
    passes: bool,
    /// No return or jump lies on the way.
    is_straight: bool,
    /// As [`sets_number`], for the straight part before the candidate.
    number: Option<bool>,
}

/// The path from each offset of the last bytes before `at`, the farthest first.
fn paths_to(code: &[u8], at: usize) -> impl Iterator<Item = (usize, Path)> + Clone {
    let (first, mut paths) = (at.saturating_sub(LOOK_BACK), [Path::default(); LOOK_BACK + 1]);
    paths[at - first] = Path { arrives: true, is_straight: true, ..Path::default() };
    for start in (first..at).rev() {
        paths[start - first] = match decode_likely(code, start) {
            None => Path::default(),
            Some((_, next)) if next > at => Path { passes: true, ..Path::default() },
            Some((instruction, next)) => {
                let rest = paths[next - first];
                let is_straight = rest.is_straight && !ends_block(&instruction);
                let number =
                    rest.number.or_else(|| sets_number(&instruction).filter(|_| is_straight));
                Path { is_straight, number, ..rest }
            }
        };
    }
    (first..=at).zip(paths)
}

/// Whether likely instructions follow, for so many bytes or up to a return.
fn goes_on(code: &[u8], mut at: usize, len: usize) -> bool {
    let end = code.len().min(at + len);
    while at < end {
        match decode_likely(code, at) {
            Some((instruction, _)) if ends_block(&instruction) => return true,
            Some((_, next)) => at = next,
            None => return false,
        }
    }
    true
}

fn looks_like_call(code: &[u8], at: usize) -> bool {
    let paths = paths_to(code, at);
    let from_before = |run: usize| {
        paths.clone().filter(move |(start, _)| *start == 0 || start + run <= at).map(|it| it.1)
    };
    let has_likely_number = from_before(0).any(|path| path.arrives && path.number == Some(true));
    let goes_on = |len: usize| goes_on(code, at + SYSCALL_BYTES, len);
    let arriving = from_before(LONG_RUN).filter(|path| path.arrives).max_by_key(|path| path.number);
    match (arriving, from_before(LONG_RUN).any(|path| path.passes)) {
        (None, true) => false,
        _ if has_likely_number => true,
        (Some(_), true) => false,
        (Some(path), false) => path.number.is_some() || goes_on(SHORT_RUN / 3),
        (None, false) => {
            from_before(SHORT_RUN).any(|path| path.arrives && path.number.is_some())
                && goes_on(SHORT_RUN)
        }
    }
}

/// The offsets of the calls that start in a part of `code`. `place` says what is known of an offset.
pub fn calls_in(
    code: &[u8],
    part: std::ops::Range<usize>,
    place: impl Fn(usize) -> Place,
) -> impl Iterator<Item = usize> {
    let searched = &code[part.start..code.len().min(part.end + SYSCALL_BYTES - 1)];
    let candidates = memchr::memmem::find_iter(searched, &CALL).map(move |at| part.start + at);
    candidates.filter(move |at| match place(*at) {
        Place::Function(start) if code.get(start + 1..*at) == Some(SIGRETURNS_NUMBER) => true,
        Place::Function(start) => {
            arrives(code, start, *at).unwrap_or_else(|| looks_like_call(code, *at))
        }
        Place::Code | Place::Unknown => looks_like_call(code, *at),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(code: &[u8], place: Place) -> Vec<usize> {
        calls_in(code, 0..code.len(), |_| place).collect()
    }

    #[test]
    fn the_same_bytes_inside_an_instruction_are_left_alone() {
        // movabs rax, the bytes of a call; mov eax, 39; syscall; ret
        let function = b"\x48\xb8\x90\xb8\x27\0\0\0\x0f\x05\xb8\x27\0\0\0\x0f\x05\xc3";
        let code = [&[0x90; 200][..], function].concat();
        for place in [Place::Function(0), Place::Code] {
            assert_eq!(found(&code, place), [215]);
        }
    }

    #[test]
    fn a_call_that_only_a_jump_leads_to_is_found() {
        // ret; syscall; mov rdi, rax; test rax, rax; sbb eax, eax; stosb
        let code = [&[0x90; 200][..], b"\xc3\x0f\x05\x48\x89\xc7\x48\x85\xc0\x19\xc0\xaa"].concat();
        assert_eq!(found(&code, Place::Code), [201]);
    }

    #[test]
    fn tables_of_noise_or_of_small_numbers_have_no_calls() {
        let mut random = fastrand::Rng::with_seed(1);
        for most in [0xff, 0x0f] {
            let mut table: Vec<u8> = (0..1 << 20).map(|_| random.u8(..=most)).collect();
            table.chunks_mut(512).for_each(|chunk| chunk[256..258].copy_from_slice(&CALL));
            assert_eq!(found(&table, Place::Code), [0; 0]);
        }
    }
}
