//! The forms of a trace's lines: telling them apart, and parsing each.

use rustc_hash::FxHashMap;

use super::Reference;

/// The most references that one line of a `.lis` file may stand for.
const LONGEST_RUN: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Page numbers or letters; `w` marks a write
    Pages,
    /// Hex addresses, with R/W or L/S before or after
    Addresses,
    /// ARC's `first-block count ignored request`
    Lis,
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|byte| matches!(byte, b' ' | b'\t' | b',' | b';')).filter(|word| !word.is_empty())
}

fn number(word: &[u8], radix: u32) -> Option<u64> {
    let digit = |byte: &u8| char::from(*byte).to_digit(radix);
    let add = |sum: u64, byte: &u8| sum.checked_mul(radix.into())?.checked_add(digit(byte)?.into());
    word.iter().try_fold(0, add).filter(|_| !word.is_empty())
}

fn unprefixed(word: &[u8]) -> Option<&[u8]> {
    word.strip_prefix(b"0x").or(word.strip_prefix(b"0X"))
}

/// Whether a word says "write" or "read", if it says either.
fn mark(word: &[u8]) -> Option<bool> {
    match word {
        b"w" | b"W" | b"s" | b"S" => Some(true),
        b"r" | b"R" | b"l" | b"L" => Some(false),
        _ => None,
    }
}

fn four_numbers(line: &[u8]) -> Option<[u64; 4]> {
    let mut numbers = words(line).map(|word| number(word, 10));
    let four = [numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??];
    numbers.next().is_none().then_some(four)
}

fn quoted(word: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&word[..word.len().min(40)]))
}

impl Format {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Pages => "a list of pages",
            Self::Addresses => "hex addresses",
            Self::Lis => "an ARC .lis file",
        }
    }

    /// Tells the form from a trace's first lines.
    pub(super) fn detect(sample: &[(u64, Vec<u8>)]) -> Result<Self, String> {
        let all = || sample.iter().flat_map(|(_, line)| words(line));
        let hex = || all().filter(|word| number(word, 16).is_some());
        let decimal = || all().any(|word| number(word, 10).is_some());
        let marked = all().any(|word| mark(word).is_some());
        let lettered = hex().any(|word| {
            word.len() > 3 && number(word, 10).is_none() && word.iter().any(u8::is_ascii_digit)
        });
        let padded = hex().any(|word| word.len() >= 8 && word[0] == b'0');
        if all().any(|word| unprefixed(word).is_some()) || lettered || (marked && padded) {
            return Ok(Self::Addresses);
        }
        if padded || (marked && decimal()) {
            return Err(format!(
                "line {}: these could be page numbers or hex addresses; say which with --format pages \
                 or --format addresses",
                sample[0].0
            ));
        }
        // In a `.lis` file the last column numbers the requests.
        let rows: Option<Vec<[u64; 4]>> =
            sample.iter().map(|(_, line)| four_numbers(line)).collect();
        let numbered = |rows: &[[u64; 4]]| {
            let step = |pair: &[[u64; 4]]| {
                pair[1][3].checked_sub(pair[0][3]).is_some_and(|step| step <= 1)
            };
            rows.len() > 1
                && rows.iter().all(|row| row[1] > 0)
                && rows[0][3] <= 1
                && rows.windows(2).all(step)
        };
        Ok(if rows.is_some_and(|rows| numbered(&rows)) { Self::Lis } else { Self::Pages })
    }
}

pub(super) struct Parser {
    format: Format,
    page_size: u64,
    /// The page that each name stands for.
    names: FxHashMap<Vec<u8>, u64>,
    numbered: bool,
}

impl Parser {
    pub fn new(format: Format, page_size: u64) -> Self {
        Self { format, page_size, names: FxHashMap::default(), numbered: false }
    }

    pub fn parse(&mut self, line: &[u8], emit: &mut impl FnMut(Reference)) -> Result<(), String> {
        let two_words = || {
            let mut words = words(line);
            words.next().zip(words.next()).filter(|_| words.next().is_none())
        };
        if self.format == Format::Lis {
            let [first, count, ..] =
                four_numbers(line).ok_or("a .lis line is four whole numbers")?;
            let end = first.checked_add(count).filter(|_| count <= LONGEST_RUN);
            let end =
                end.ok_or_else(|| format!("a run is at most {LONGEST_RUN} blocks; split it"))?;
            (first..end).for_each(|page| emit(Reference { page, write: false }));
        } else if let Some((a, b)) = two_words()
            && let Some((word, write)) =
                mark(b).map(|write| (a, write)).or(mark(a).map(|write| (b, write)))
            && (self.format == Format::Addresses || number(word, 10).is_some())
        {
            emit(Reference { write, ..self.word(word)? });
        } else {
            for word in words(line) {
                emit(self.word(word)?);
            }
        }
        Ok(())
    }

    fn word(&mut self, word: &[u8]) -> Result<Reference, String> {
        let (body, write) = match word {
            [body @ .., b'w' | b'W'] if !body.is_empty() => (body, true),
            [body @ .., b'r' | b'R'] if !body.is_empty() => (body, false),
            _ => (word, false),
        };
        let page = if self.format == Format::Addresses {
            let address = number(unprefixed(body).unwrap_or(body), 16);
            address.ok_or_else(|| {
                format!("{} is not a hex address; write lines like `0041f7a0 R`", quoted(word))
            })? / self.page_size
        } else if let Some(page) = number(body, 10) {
            self.numbered = true;
            page
        } else if body.iter().all(u8::is_ascii_alphabetic) {
            let next = self.names.len() as u64;
            *self.names.entry(body.to_ascii_lowercase()).or_insert(next)
        } else {
            return Err(format!("{} is not a page; write pages like 7, 7w or A", quoted(word)));
        };
        if self.numbered && !self.names.is_empty() {
            return Err("pages are both numbers and words; start a title or a header with #".into());
        }
        Ok(Reference { page, write })
    }
}
