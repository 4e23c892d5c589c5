//! Turns the lines of a text trace, whose form is known, into references.

use rustc_hash::FxHashMap;

use super::format::{Format, LONGEST_RUN, Reference};
use super::layout::Layout;
use super::word::{
    decimal, hex, is_name, is_one_of, mark, number, quoted, unmarked, unprefixed, words,
};

pub fn four_numbers(line: &[u8]) -> Option<[u64; 4]> {
    let mut numbers = words(line).map(decimal);
    let four = [numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??];
    numbers.next().is_none().then_some(four)
}

/// The address, size and direction in a line like ` S 04222cac,8`.
pub fn lackey(line: &[u8]) -> Option<(u64, u64, bool)> {
    let mut words = words(line);
    let write = match words.next()? {
        b"I" | b"i" | b"L" | b"l" => false,
        b"S" | b"s" | b"M" | b"m" => true,
        _ => return None,
    };
    let (address, size) = (hex(words.next()?)?, number(words.next()?, 10)?);
    (words.next().is_none() && size <= LONGEST_RUN).then_some((address, size, write))
}

/// The address and direction in a line like `s 0x30031ff8 1`.
pub fn load_or_store(line: &[u8]) -> Option<(u64, bool)> {
    let mut words = words(line);
    let write = mark(words.next().filter(|word| is_one_of(word, &["l", "s"]))?)?;
    let (address, _instructions) = (hex(words.next()?)?, decimal(words.next()?)?);
    words.next().is_none().then_some((address, write))
}

/// The digits at `*at` and the byte after them, which it moves past.
#[inline(always)]
fn digits(text: &[u8], at: &mut usize) -> Option<(u64, u8)> {
    // Up to seven digits are read at once, with no branch that depends on how many there are.
    const ONES: u64 = u64::MAX / 255;
    let bytes = u64::from_le_bytes(*text.get(*at..)?.first_chunk()?);
    let values = bytes ^ (ONES * u64::from(b'0'));
    let over_nine = (values.wrapping_add(ONES * (0x7f - 9)) | values) & (ONES * 0x80);
    let count = over_nine.trailing_zeros() / 8;
    if !(1..8).contains(&count) {
        return many_digits(text, at);
    }
    let singles = values << (64 - 8 * count);
    let pairs = (singles * 10 + (singles >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    *at += count as usize + 1;
    Some(((fours & 0xffff) * 10_000 + (fours >> 32), (bytes >> (8 * count)) as u8))
}

#[inline]
fn many_digits(text: &[u8], at: &mut usize) -> Option<(u64, u8)> {
    let (start, mut value) = (*at, 0u64);
    loop {
        let byte = *text.get(*at)?;
        *at += 1;
        if !byte.is_ascii_digit() {
            return (2..=19).contains(&(*at - start)).then_some((value, byte));
        }
        value = value.wrapping_mul(10).wrapping_add(u64::from(byte - b'0'));
    }
}

/// The first page and the count in a line of nothing but digits and single spaces.
#[inline(always)]
fn plain_line(text: &[u8], at: &mut usize, lis: bool) -> Option<(u64, u64)> {
    let mut run = None;
    if lis {
        let ((first, b' '), (count, b' '), (_, b' ')) =
            (digits(text, at)?, digits(text, at)?, digits(text, at)?)
        else {
            return None;
        };
        run = Some((first, count));
    }
    let (last, end) = digits(text, at)?;
    if end == b'\r' && text.get(*at) == Some(&b'\n') {
        *at += 1;
    } else if end != b'\n' {
        return None;
    }
    Some(run.unwrap_or((last, 1)))
}

pub struct Parser {
    layout: Layout,
    pages: Pages,
}

/// Turns words into page numbers.
struct Pages {
    format: Format,
    page_size: u64,
    /// The page that each name stands for, by its capitals.
    by_name: FxHashMap<Vec<u8>, u64>,
    /// Each name, as first spelt.
    names: Vec<String>,
    numbered: bool,
}

impl Parser {
    pub fn new(layout: Layout, page_size: u64) -> Self {
        let (format, by_name, names) = (layout.format, FxHashMap::default(), Vec::new());
        Self { layout, pages: Pages { format, page_size, by_name, names, numbered: false } }
    }

    /// The names of pages 0, 1, ..., if the trace had names in place of numbers.
    pub fn into_names(self) -> Vec<String> {
        self.pages.names
    }

    /// Parses lines from the start of `text` for as long as they need none of [`Self::parse`]'s
    /// care, as long traces' lines seldom do. Returns how many bytes and lines that was.
    pub fn parse_plain(&self, text: &[u8], emit: &mut impl FnMut(Reference)) -> (usize, u64) {
        let lis = self.layout.format == Format::Lis;
        let numbers = self.layout.format == Format::Pages && self.pages.numbered;
        let (mut at, mut done, mut lines) = (0, 0, 0);
        if self.layout.table.is_none() && (lis || numbers) {
            while let Some((first, count @ ..=LONGEST_RUN)) = plain_line(text, &mut at, lis) {
                (first..first + count).for_each(|page| emit(Reference { page, write: false }));
                (done, lines) = (at, lines + 1);
            }
        }
        (done, lines)
    }

    pub fn parse(&mut self, line: &[u8], emit: &mut impl FnMut(Reference)) -> Result<(), String> {
        if let Some(table) = &self.layout.table {
            let (word, write) = table.row(line)?;
            emit(self.pages.reference(word, write)?);
        } else if let Some(blocks) = &mut self.layout.blocks {
            blocks.parse(line, self.pages.page_size, emit)?;
        } else if self.layout.format == Format::LoadStore {
            let (address, write) = load_or_store(line)
                .ok_or("a line of loads and stores is like `l 0x1ffffff8 4` or `s 0x30031ff8 1`")?;
            emit(Reference { page: address / self.pages.page_size, write });
        } else if self.layout.format == Format::Lis {
            let [first, count, ..] =
                four_numbers(line).ok_or("a .lis line is four whole numbers, like `5 3 0 0`")?;
            let end = first.checked_add(count).filter(|_| count <= LONGEST_RUN);
            let end =
                end.ok_or_else(|| format!("a run is at most {LONGEST_RUN} blocks; split it"))?;
            (first..end).for_each(|page| emit(Reference { page, write: false }));
        } else if self.layout.format == Format::Lackey {
            let (address, size, write) = lackey(line).ok_or(
                "a lackey line is like `L 04222cac,8`; keep the program's own output apart with \
                 valgrind's --log-file",
            )?;
            let last = address.saturating_add(size.saturating_sub(1));
            let pages = address / self.pages.page_size..=last / self.pages.page_size;
            pages.for_each(|page| emit(Reference { page, write }));
        } else {
            self.parse_list(line, emit)?;
        }
        Ok(())
    }

    fn parse_list(&mut self, line: &[u8], emit: &mut impl FnMut(Reference)) -> Result<(), String> {
        let mut words = words(line);
        let (first, second) = (words.clone().next(), words.clone().nth(1));
        let may_be_marked = |word: &[u8]| {
            self.layout.format != Format::Pages || self.layout.marked_names || !is_name(word)
        };
        let mark_leads = match first.zip(second) {
            Some((value, after)) if mark(after).is_some() && may_be_marked(value) => false,
            Some((before, value)) if mark(before).is_some() && may_be_marked(value) => true,
            _ => {
                return words
                    .try_for_each(|word| self.pages.reference(word, false).map(&mut *emit));
            }
        };
        while let Some(one) = words.next() {
            let pair = words.next().map(|two| if mark_leads { (two, one) } else { (one, two) });
            let Some((word, Some(write))) = pair.map(|(word, sign)| (word, mark(sign))) else {
                return Err(format!(
                    "{} lacks the R or W that the line's first reference has; mark each one, and \
                     put a header above any other columns",
                    quoted(one)
                ));
            };
            emit(self.pages.reference(word, write)?);
        }
        Ok(())
    }
}

impl Pages {
    fn reference(&mut self, word: &[u8], marked_write: bool) -> Result<Reference, String> {
        let (body, write) = unmarked(word);
        let in_page = |address: u64| address / self.page_size;
        let (page, expected) = match self.format {
            Format::Addresses => (hex(body).map(in_page), "a hex address, like `0041f7a0 R`"),
            Format::DecimalAddresses => (decimal(body).map(in_page), "an address, like `4096 R`"),
            _ => (self.page(body), "a page, like 7, 7w or A"),
        };
        let page = page.ok_or_else(|| format!("{} is not {expected}", quoted(word)))?;
        if self.numbered && !self.names.is_empty() {
            return Err(format!(
                "{} mixes numbered and lettered pages; use one kind, and mark a write like 7w",
                quoted(word)
            ));
        }
        Ok(Reference { page, write: write || marked_write })
    }

    fn page(&mut self, word: &[u8]) -> Option<u64> {
        if !is_name(word) {
            self.numbered = true;
            return decimal(word).or(unprefixed(word).and_then(|it| number(it, 16)));
        }
        Some(*self.by_name.entry(word.to_ascii_uppercase()).or_insert_with(|| {
            self.names.push(String::from_utf8_lossy(word).into_owned());
            self.names.len() as u64 - 1
        }))
    }
}
