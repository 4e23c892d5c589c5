//! Splits text into numbered lines, and drops those that hold nothing.

use std::io::BufRead;

use anyhow::{Context, Result};

use super::word::words;
use crate::error::Error;

/// The longest line: enough for millions of references, and an end to a file that is not text.
pub const LONGEST_LINE: usize = 16 << 20;

/// These stand where a value should be, so they must not pass for comments.
const SPREADSHEET_ERRORS: [&str; 7] =
    ["#N/A", "#VALUE!", "#REF!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"];

/// A line without its comment and its end.
pub struct Line {
    pub number: u64,
    pub text: Vec<u8>,
}

pub fn bad_line(number: u64, why: impl AsRef<str>) -> anyhow::Error {
    Error::Invalid(format!("line {number}: {}", why.as_ref())).into()
}

/// Lines end in LF, CRLF or CR.
pub struct Lines<R> {
    text: R,
    line: Line,
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(text: R) -> Self {
        Self { text, line: Line { number: 0, text: Vec::new() }, after_cr: false }
    }

    /// Offers the buffered text to `take`, which returns the bytes and whole lines that it used.
    pub fn offer(&mut self, take: impl FnOnce(&[u8]) -> (usize, u64)) -> Result<()> {
        self.finish_crlf()?;
        let (bytes, lines) = take(fill(&mut self.text, self.line.number + 1)?);
        self.text.consume(bytes);
        self.line.number += lines;
        Ok(())
    }

    pub fn next(&mut self) -> Result<Option<&Line>> {
        while self.read_line()? {
            let text = &mut self.line.text;
            if !text.is_ascii() {
                let blank = |c: char| c.is_whitespace() && c != '\t';
                let plain = String::from_utf8_lossy(text).replace(blank, " ");
                *text = plain.replace(['\u{feff}', '\u{200b}'], "").into_bytes();
            }
            if let Some(comment) = comment_start(text) {
                text.truncate(comment);
            }
            if text.contains(&0) {
                let why =
                    "this is not text; give a text trace, an oracleGeneral file, or a recording";
                return Err(bad_line(self.line.number, why));
            }
            // In a LIRS trace, a lone `*` marks a place.
            let is_blank = words(text).next().is_none() || words(text).eq([b"*"]);
            if !is_blank && !is_valgrinds(text) && !text.starts_with(b"```") {
                return Ok(Some(&self.line));
            }
        }
        Ok(None)
    }

    fn finish_crlf(&mut self) -> Result<()> {
        if std::mem::take(&mut self.after_cr)
            && fill(&mut self.text, self.line.number + 1)?.starts_with(b"\n")
        {
            self.text.consume(1);
        }
        Ok(())
    }

    fn read_line(&mut self) -> Result<bool> {
        self.finish_crlf()?;
        let Line { number, text } = &mut self.line;
        text.clear();
        *number += 1;
        loop {
            let buffer = fill(&mut self.text, *number)?;
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            text.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
            if text.len() > LONGEST_LINE {
                return Err(bad_line(*number, "it is over 16 MiB long; split it"));
            }
            match (end, buffer.len()) {
                (Some(end), _) => {
                    self.after_cr = buffer[end] == b'\r';
                    self.text.consume(end + 1);
                    return Ok(true);
                }
                (None, 0) => return Ok(!text.is_empty()),
                (None, all) => self.text.consume(all),
            }
        }
    }
}

fn fill(text: &mut impl BufRead, line: u64) -> Result<&[u8]> {
    text.fill_buf().with_context(|| format!("cannot read line {line}"))
}

/// `#`, `//` and DOS's end-of-file mark start a comment, except inside quotes.
fn comment_start(text: &[u8]) -> Option<usize> {
    memchr::memchr3_iter(b'#', b'/', 0x1a, text).next()?;
    let (mut quoted, mut before) = (false, b' ');
    (0..text.len()).find(|&at| {
        quoted ^= text[at] == b'"';
        let opens = match text[at..] {
            // A header may name a column `page #`.
            [b'#', b',' | b';' | b'\t', ..] => at == 0,
            [b'#', ..] => {
                !SPREADSHEET_ERRORS.iter().any(|it| text[at..].starts_with(it.as_bytes()))
            }
            [0x1a] => true,
            [b'/', b'/', ..] => before != b':',
            _ => false,
        };
        before = text[at];
        opens && !quoted
    })
}

/// Valgrind starts its own lines with `==PID==` or `--PID--`.
fn is_valgrinds(text: &[u8]) -> bool {
    [b"==", b"--"].iter().any(|fence| {
        text.strip_prefix(*fence).is_some_and(|rest| {
            let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
            digits > 0 && rest[digits..].starts_with(*fence)
        })
    })
}
