//! CSV with a header: which columns matter, and a row's cells in them.

use super::word::{is_one_of, mark, quoted, words};

/// Names of the column to read, best first, with case and punctuation left out.
const PAGES: &[&str] = &[
    "page",
    "pages",
    "pagenumber",
    "pagenum",
    "pageno",
    "pageid",
    "virtualpage",
    "vpn",
    "pfn",
    "block",
    "blocknumber",
    "lba",
];
const ADDRESSES: &[&str] =
    &["address", "addresses", "addr", "vaddr", "va", "virtualaddress", "memoryaddress"];
const ITEMS: &[&str] = &["objid", "objectid", "key", "reference", "references", "ref", "refs"];
/// Names of a column that holds R or W.
const OPERATIONS: &[&str] = &["op", "operation", "rw", "readwrite", "accesstype"];
/// Names of a column that holds yes or no.
const FLAGS: &[&str] = &["write", "iswrite", "w", "dirty", "modified", "store", "isstore"];

pub struct Table {
    /// `None` for blanks.
    delimiter: Option<u8>,
    width: usize,
    value: usize,
    /// The name of the `value` column, fit for a message.
    pub name: String,
    pub holds_addresses: bool,
    /// Whether the column would be a request's start, if there were a size beside it.
    pub holds_sectors: bool,
    operation: Option<usize>,
    operation_is_flag: bool,
}

/// `None` for blanks.
pub fn delimiter_of(line: &[u8]) -> Option<u8> {
    b";,|\t".iter().copied().find(|byte| line.contains(byte))
}

pub fn cells(line: &[u8], delimiter: Option<u8>) -> impl Iterator<Item = &[u8]> {
    let mut in_quotes = false;
    let splits = move |byte: &u8| {
        in_quotes ^= *byte == b'"';
        !in_quotes && delimiter.map_or(byte.is_ascii_whitespace(), |it| it == *byte)
    };
    line.split(splits).filter(move |cell| delimiter.is_some() || !cell.is_empty()).map(|cell| {
        match cell.trim_ascii() {
            [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner.trim_ascii(),
            bare => bare,
        }
    })
}

/// A column's name without its punctuation, or a remark like `(hex)`.
pub fn bare(name: &[u8]) -> Vec<u8> {
    let name = name.iter().take_while(|byte| **byte != b'(');
    name.filter(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii()).copied().collect()
}

impl Table {
    /// Takes `header` as one, if it names `column` or a known column. `row` is the line below it.
    pub fn new(header: &[u8], row: &[u8], column: Option<&str>) -> Option<Self> {
        let delimiter = delimiter_of(header);
        let mut names: Vec<&[u8]> = cells(header, delimiter).collect();
        if delimiter.is_none() && cells(row, None).count() == 1 {
            names = vec![header.trim_ascii()];
        }
        let keys: Vec<Vec<u8>> = names.iter().map(|name| bare(name)).collect();
        let find = |known: &[&str]| keys.iter().position(|key| is_one_of(key, known));
        let value = match column {
            Some(name) => find(&[&String::from_utf8_lossy(&bare(name.as_bytes()))])?,
            None => [PAGES, ADDRESSES, ITEMS].into_iter().find_map(find)?,
        };
        // "Page trace of gcc" is a title, and "page" above a list of pages is too.
        let below: Vec<&[u8]> = cells(row, delimiter).collect();
        let listed = names.len() == 1 && words(row).count() > 1;
        let fits = below.len() == names.len() || (delimiter.is_some() && below.len() > value);
        if listed || !fits {
            return None;
        }
        let marked = (0..below.len()).find(|at| *at != value && mark(below[*at]).is_some());
        Some(Self {
            delimiter,
            width: names.len(),
            value,
            name: quoted(names[value]),
            holds_addresses: is_one_of(&keys[value], ADDRESSES),
            holds_sectors: is_one_of(&keys[value], &["lba"]),
            operation: find(OPERATIONS).or(find(FLAGS)).or(marked),
            operation_is_flag: find(OPERATIONS).is_none() && find(FLAGS).is_some(),
        })
    }

    /// A row's page or address, and whether it is written.
    pub fn row<'a>(&self, line: &'a [u8]) -> Result<(&'a [u8], bool), String> {
        let (mut value, mut operation): (&[u8], &[u8]) = (b"", b"");
        for (at, cell) in cells(line, self.delimiter).enumerate() {
            if at == self.value {
                value = cell;
            } else if Some(at) == self.operation {
                operation = cell;
            } else if at >= self.width && !cell.is_empty() {
                return Err(format!(
                    "the row has more cells than the header's {}; quote a cell that holds a comma",
                    self.width
                ));
            }
        }
        if value.is_empty() {
            return Err(format!("the column {} is empty; fill it, or drop the row", self.name));
        }
        let (writes, reads): (&[&str], &[&str]) = match self.operation {
            None => return Ok((value, false)),
            Some(_) if self.operation_is_flag => {
                (&["1", "true", "yes", "y"], &["0", "false", "no", "n", ""])
            }
            Some(_) => (&["m", "modify", "set", "put"], &["i", "fetch", "get"]),
        };
        match mark(operation) {
            Some(write) => Ok((value, write)),
            None if is_one_of(operation, writes) => Ok((value, true)),
            None if is_one_of(operation, reads) => Ok((value, false)),
            None => Err(format!("{} is neither a read nor a write; use R or W", quoted(operation))),
        }
    }
}
