//! Tells a text trace's form from its first lines, and refuses to guess between two.

use anyhow::Result;

use super::block::BlockTable;
use super::format::{Format, Hints};
use super::layout::Layout;
use super::lines::{Line, bad_line};
use super::parse::{four_numbers, lackey, load_or_store};
use super::table::Table;
use super::word::{decimal, hex, is_name, mark, number, quoted, unmarked, unprefixed, words};

/// The most lines of titles and headers.
const PREAMBLE: usize = 5;
/// The words of a line that are looked at.
const WORDS: usize = 1000;

fn is_reference(word: &[u8]) -> bool {
    let body = unmarked(word).0;
    hex(body).is_some() || decimal(body).is_some() || is_name(body) || mark(word).is_some()
}

/// Whether a line is prose. References with a slip among them, or after a label, are not.
fn is_title(line: &Line) -> bool {
    let words: Vec<&[u8]> = words(&line.text).take(WORDS).collect();
    let is_prose = |word: &&&[u8]| {
        let letters = word.iter().filter(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii());
        !is_reference(word) && !word[0].is_ascii_digit() && letters.count() >= 3
    };
    let prose = words.iter().filter(is_prose).count();
    let references = words.iter().filter(|word| is_reference(word)).count();
    let ends_in_list = words.iter().rev().take_while(|word| is_reference(word)).count() >= 3;
    let opens_with_prose = words.first().filter(is_prose).is_some();
    let opens_with_number = words.first().is_some_and(|word| word[0].is_ascii_digit());
    let mostly_prose = prose >= references && prose > usize::from(opens_with_number);
    // `op` would pass for a page's name, but heads a column far more often.
    let opens_with_op = words.first().is_some_and(|word| word.eq_ignore_ascii_case(b"op"));
    !ends_in_list && (opens_with_prose || mostly_prose || opens_with_op)
}

pub fn layout(sample: &[Line], hints: &Hints<'_>) -> Result<Layout> {
    let most = PREAMBLE.min(sample.len() - 1);
    let titles = sample[..most].iter().take_while(|line| is_title(line)).count();
    let body = &sample[titles..];
    let unhinted = hints.format.is_none() && hints.column.is_none();
    if let Some(format @ (Format::Lackey | Format::Lis | Format::LoadStore)) = hints.format {
        return Ok(Layout::plain(format, titles));
    }
    if unhinted && let Some(format) = access_format(body)? {
        return Ok(Layout::plain(format, titles));
    }
    let counted = |header: &Line| {
        let header = header.text.to_ascii_lowercase();
        ["count", "blocks"].iter().any(|name| String::from_utf8_lossy(&header).contains(name))
    };
    let lis = unhinted && is_lis(body);
    let header = (0..most.min(titles + 1)).rev().find_map(|at| {
        let table = Table::new(&sample[at].text, &sample[at + 1].text, hints.column)?;
        let delimited = sample[at].text.iter().any(|byte| b",;\t".contains(byte));
        ((at + 1 >= titles || delimited) && !(lis && counted(&sample[at])))
            .then_some((at + 1, table))
    });
    let names_pages = lis || header.as_ref().is_some_and(|(_, table)| !table.holds_sectors);
    if (hints.format == Some(Format::Block) || (unhinted && !names_pages))
        && let Some(layout) = block_layout(sample, titles, hints)?
    {
        return Ok(layout);
    }
    if let Some((skipped, table)) = header {
        let format = match hints.format {
            None | Some(Format::Csv) => column_format(&table, &sample[skipped..])?,
            Some(format) => format,
        };
        return Ok(Layout { table: Some(table), ..Layout::plain(format, skipped) });
    }
    if let Some(column) = hints.column {
        let why = format!("no header names a column {column:?}; check --column");
        return Err(bad_line(sample[0].number, why));
    }
    if hints.format == Some(Format::Csv)
        || (hints.format.is_none() && !lis && titles > 0 && heads(&sample[titles - 1], body))
    {
        let why = "no column is called page or address; name one with --column, or pass --format \
                   pages if every number is a page";
        return Err(bad_line(sample[titles.saturating_sub(1)].number, why));
    }
    let format = match hints.format {
        Some(format) => format,
        None if lis => Format::Lis,
        None => list_format(body)?,
    };
    Ok(Layout { marked_names: marks_names(body), ..Layout::plain(format, titles) })
}

/// Tells lackey's ` S 04222cac,8` from `s 0x30031ff8 1`, whose last number is not a size.
fn access_format(body: &[Line]) -> Result<Option<Format>> {
    fn address(line: &Line) -> &[u8] {
        words(&line.text).nth(1).unwrap_or_default()
    }
    let is_prefixed = |line: &Line| unprefixed(address(line)).is_some();
    let is_access = |line: &&Line| {
        (address(line).len() >= 8 || is_prefixed(line))
            && (lackey(&line.text).is_some() || load_or_store(&line.text).is_some())
    };
    let accesses: Vec<&Line> = body.iter().filter(is_access).collect();
    let Some(first) = accesses.first() else { return Ok(None) };
    // Only lackey has a blank before the address and a comma after it.
    let has_size = |line: &Line| {
        let commas = memchr::memchr_iter(b',', &line.text);
        commas.count() == 1 && !line.text.trim_ascii().ends_with(b",")
    };
    let all = |prefixed: bool, sized: bool| {
        accesses.iter().all(|line| (is_prefixed(line), has_size(line)) == (prefixed, sized))
    };
    // So has it alone the letters I and M, and no access of its has a size of 0.
    if all(false, true) || accesses.iter().any(|line| load_or_store(&line.text).is_none()) {
        return Ok(Some(Format::Lackey));
    }
    let is_no_size = |line: &&Line| lackey(&line.text).is_none_or(|(_, size, _)| size == 0);
    if all(true, false) || accesses.iter().any(is_no_size) {
        return Ok(Some(Format::LoadStore));
    }
    let why = "could end in the size of the access or in a count of instructions; say which with \
               --format lackey or --format load-store";
    Err(bad_line(first.number, format!("{} {why}", quoted(first.text.trim_ascii()))))
}

/// The layout of a block trace, if that is what it is. `titles` counts the lines of prose.
fn block_layout(sample: &[Line], titles: usize, hints: &Hints<'_>) -> Result<Option<Layout>> {
    let rows = |from: usize| sample[from..].iter().map(|line| &line.text[..]).collect::<Vec<_>>();
    let headed = (0..sample.len().min(titles + 1))
        .rev()
        .find_map(|at| Some((at + 1, BlockTable::with_header(&sample[at].text, hints.column)?)));
    let bare = || Some((titles, BlockTable::without_header(&rows(titles))?));
    let Some((skipped, blocks)) = headed.or_else(bare) else {
        let why = "a block trace needs a header that names lbn or offset, and size; add one, like \
                   op,offset,size";
        return hints.format.map_or(Ok(None), |_| Err(bad_line(sample[0].number, why)));
    };
    let is_numbers = |line: &Line| words(&line.text).all(|word| decimal(word).is_some());
    if hints.format.is_none()
        && blocks.collection.is_some()
        && sample[skipped..].iter().all(is_numbers)
    {
        let why = "these numbers could be pages or disk requests; say which with --format pages or \
                   --format block";
        return Err(bad_line(sample[skipped].number, why));
    }
    if blocks.may_have_sizes_in_sectors(&rows(skipped)) {
        let why = "these sizes could be bytes or sectors; call their column `bytes` or `sectors`";
        return Err(bad_line(sample[skipped].number, why));
    }
    Ok(Some(Layout { blocks: Some(blocks), ..Layout::plain(Format::Block, skipped) }))
}

/// Whether `title` has a word for each column of rows that hold more than a reference each.
fn heads(title: &Line, body: &[Line]) -> bool {
    let width = |line: &Line| words(&line.text).count();
    let values = words(&body[0].text).filter(|word| mark(word).is_none()).count();
    let named = title.text.split(|byte| b",;\t".contains(byte)).filter(|name| !name.is_empty());
    let columns = [width(title), named.count()];
    // Above a single row, only commas or tabs tell a header from a title.
    let headed = body.len() > 1 || columns[1] > 1;
    headed && values > 1 && body.iter().all(|line| columns.contains(&width(line)))
}

/// In a `.lis` file the last column numbers the requests, and the third is 0. Most lines decide,
/// so that a broken one is reported, and does not turn the file into a list of pages.
fn is_lis(body: &[Line]) -> bool {
    let rows: Vec<[u64; 4]> = body.iter().filter_map(|line| four_numbers(&line.text)).collect();
    let follows = |pair: &[[u64; 4]]| matches!(pair[1][3].checked_sub(pair[0][3]), Some(0 | 1));
    let (numbered, unused) = (rows.windows(2).all(follows), rows.iter().all(|row| row[2] == 0));
    let counted = rows.iter().filter(|row| row[1] > 0).count() * 10 > rows.len() * 9;
    match rows.len() {
        found if found < 2 || found * 2 <= body.len() || !counted => false,
        ..8 => numbered && unused,
        _ => numbered || unused,
    }
}

fn marks_names(body: &[Line]) -> bool {
    let marked_at = |at: usize| {
        body.iter().all(|line| {
            let pair: Vec<&[u8]> = words(&line.text).take(3).collect();
            pair.len() == 2 && mark(pair[at]).is_some()
        })
    };
    body.len() > 1 && (marked_at(0) || marked_at(1))
}

/// Digits with letters among them, too long for a name like `A1`.
fn is_lettered_hex(word: &[u8]) -> bool {
    let digits = word.iter().filter(|byte| byte.is_ascii_digit()).count();
    number(word, 16).is_some()
        && digits < word.len()
        && word.len() >= if digits > 0 { 4 } else { 8 }
}

fn is_padded(word: &[u8]) -> bool {
    word.len() >= 8 && word[0] == b'0'
}

fn column_format(table: &Table, rows: &[Line]) -> Result<Format> {
    if !table.holds_addresses {
        return Ok(Format::Pages);
    }
    let is_hex = |word: &[u8]| is_padded(word) || (hex(word).is_some() && decimal(word).is_none());
    if rows.iter().filter_map(|line| table.row(&line.text).ok()).any(|(word, _)| is_hex(word)) {
        return Ok(Format::Addresses);
    }
    let why = "these addresses could be hex or decimal; say which with --format addresses or \
               --format decimal-addresses";
    Err(bad_line(rows[0].number, why))
}

fn list_format(body: &[Line]) -> Result<Format> {
    let all = || {
        body.iter().flat_map(|line| {
            let values = words(&line.text).take(WORDS).filter(|word| mark(word).is_none());
            values.map(|word| (line.number, unmarked(word).0))
        })
    };
    let first = |test: &dyn Fn(&[u8]) -> bool| all().find(|(_, word)| test(word));
    let ambiguous = |(line, word): (u64, &[u8])| {
        let why = "could be a page number or a hex address; say which with --format pages or \
                   --format addresses";
        Err(bad_line(line, format!("{} {why}", quoted(word))))
    };
    if body.len() > 1 && all().next().is_none() {
        let why = "there are only reads and writes, and no pages; pass --format pages if these letters \
                   are pages";
        return Err(bad_line(body[0].number, why));
    }
    let is_decimal = |word: &[u8]| number(word, 10).is_some();
    if let Some((line, prefixed)) = first(&|word| unprefixed(word).is_some()) {
        let Some((other, bare)) = first(&|word| is_decimal(word) && word != b"0") else {
            return Ok(Format::Addresses);
        };
        let (prefixed, bare) = (quoted(prefixed), quoted(bare));
        let why = format!(
            "{bare} has no 0x, but {prefixed} on line {line} has; if all are hex, pass --format \
             addresses"
        );
        return Err(bad_line(other, why));
    }
    if let Some(lettered) = first(&is_lettered_hex) {
        // One slip, like 12e4, must not turn a list of pages into addresses.
        let lone = all().filter(|(_, word)| !is_decimal(word)).count() == 1;
        let short = first(&|word| word.len() < 4).is_some();
        return if lone && short { ambiguous(lettered) } else { Ok(Format::Addresses) };
    }
    let marked = body.iter().any(|line| words(&line.text).any(|word| mark(word).is_some()));
    // As addresses, numbers of up to three digits would all fall in page 0.
    let long = first(&|word| is_decimal(word) && word.len() > 3).filter(|_| marked);
    match (first(&|word| is_decimal(word) && is_padded(word)), long) {
        (Some(_), _) if marked => Ok(Format::Addresses),
        (Some(word), _) | (_, Some(word)) => ambiguous(word),
        (None, None) => refuse_thousands(body).map(|()| Format::Pages),
    }
}

/// Refuses a column of numbers like `1,024`, which would read as two pages each.
fn refuse_thousands(body: &[Line]) -> Result<()> {
    let is_one_number = |line: &Line| {
        let mut groups = words(&line.text);
        groups.next().is_some_and(|first| first.len() <= 3)
            && groups.all(|group| group.len() == 3 && number(group, 10).is_some())
    };
    let grouped = body.iter().find(|line| words(&line.text).count() > 1);
    match grouped.filter(|_| body.len() > 1 && body.iter().all(is_one_number)) {
        None => Ok(()),
        Some(line) => {
            let why = "could be one number or several; drop the thousands separators, or pass \
                       --format pages if it is several";
            Err(bad_line(line.number, format!("{} {why}", quoted(&line.text))))
        }
    }
}
