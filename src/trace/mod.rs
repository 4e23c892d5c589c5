//! Traces of page references, read from the forms that people keep them in.

mod line;
mod source;

use std::io::{BufRead, Read};

use anyhow::{Context, Result};

pub use self::line::Format;
use self::line::Parser;
pub use self::source::open;
use crate::Error;

/// The longest line: enough for millions of references, and an end to a file that is not text.
const LONGEST_LINE: u64 = 16 << 20;
/// The lines that are looked at to tell the form.
const SAMPLE_LINES: usize = 1000;
const BATCH: usize = 8192;

/// One touch of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub page: u64,
    pub write: bool,
}

/// The lines of a text that hold something, without comments, and their numbers.
struct Lines<R> {
    text: R,
    raw: Vec<u8>,
    number: u64,
}

impl<R: BufRead> Lines<R> {
    fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        let content = loop {
            self.raw.clear();
            self.number += 1;
            let count = (&mut self.text).take(LONGEST_LINE).read_until(b'\n', &mut self.raw);
            match count.with_context(|| format!("cannot read line {}", self.number))? as u64 {
                0 => return Ok(None),
                LONGEST_LINE => {
                    return Err(bad_line(self.number, "it is over 16 MiB long; split it"));
                }
                _ => {}
            }
            let end = memchr::memchr(b'#', &self.raw).unwrap_or(self.raw.len());
            if memchr::memchr(b'\r', self.raw.trim_ascii_end()).is_some() {
                return Err(bad_line(
                    self.number,
                    "lines end in CR alone; convert with tr '\\r' '\\n'",
                ));
            }
            let line = self.raw[..end].trim_ascii();
            if !line.is_empty() && !line.starts_with(b"//") {
                break end;
            }
        };
        Ok(Some((self.number, self.raw[..content].trim_ascii())))
    }
}

fn bad_line(number: u64, why: &str) -> anyhow::Error {
    Error::Invalid(format!("line {number}: {why}")).into()
}

/// Reads a whole trace, in batches, and returns the form it took. `page_size` divides addresses.
pub fn read(
    text: impl BufRead,
    format: Option<Format>,
    page_size: u64,
    mut each: impl FnMut(&[Reference]),
) -> Result<Format> {
    let mut lines = Lines { text, raw: Vec::new(), number: 0 };
    let (mut sample, mut bytes) = (Vec::new(), 0);
    while sample.len() < SAMPLE_LINES
        && bytes < LONGEST_LINE as usize
        && let Some((number, line)) = lines.next()?
    {
        bytes += line.len();
        sample.push((number, line.to_vec()));
    }
    if sample.is_empty() {
        return Err(
            Error::Invalid("the trace has no references; give some, like 7,0,1w".into()).into()
        );
    }
    let format = format.map_or_else(|| Format::detect(&sample), Ok).map_err(Error::Invalid)?;
    let (mut parser, mut batch) = (Parser::new(format, page_size), Vec::with_capacity(BATCH));
    let mut take = |number: u64, line: &[u8]| {
        let parsed = parser.parse(line, &mut |reference| {
            batch.push(reference);
            if batch.len() == BATCH {
                each(&batch);
                batch.clear();
            }
        });
        parsed.map_err(|why| bad_line(number, &why))
    };
    sample.iter().try_for_each(|(number, line)| take(*number, line))?;
    while let Some((number, line)) = lines.next()? {
        take(number, line)?;
    }
    each(&batch);
    Ok(format)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn pages(bytes: &[u8]) -> Result<String> {
        let mut seen = Vec::new();
        read(source::decode(std::io::Cursor::new(bytes.to_vec()))?, None, 4096, |batch| {
            seen.extend(
                batch.iter().map(|r| format!("{}{}", r.page, if r.write { "w" } else { "" })),
            );
        })?;
        Ok(seen.join(" "))
    }

    #[test]
    fn each_form_gives_its_pages() {
        for (text, expected) in [
            ("7,0, 1w\n2W;3r # five\r\n\n", "7 0 1w 2w 3"),
            ("\u{feff}1\t2", "1 2"),
            ("A b a Cw w", "0 1 0 2w 3"),
            ("0x1234, 0x1238, 0x5678, 0x1240, 0x9ABC", "1 1 5 1 9"),
            ("00001000 R\n0000a000 w", "1 10w"),
            ("W 0x2000\nl 3000\nS,4000", "2w 3 4w"),
            ("5 3 0 0\n9 1 0 1\n2 1 0 2", "5 6 7 9 2"),
            ("1 2 3 4\n1 2 5 1\n2 3 4 5", "1 2 3 4 1 2 5 1 2 3 4 5"),
        ] {
            assert_eq!(pages(text.as_bytes()).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn compression_and_utf16_are_seen_through() {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(b"1 2w").unwrap();
        let utf16 = "\u{feff}1 2w".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [gzip.finish().unwrap(), zstd::encode_all(&b"1 2w"[..], 1).unwrap(), utf16] {
            assert_eq!(pages(&bytes).unwrap(), "1 2w");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused_with_its_line() {
        for (text, hint) in [
            ("1\n2\n-3", "line 3"),
            ("page\n1\n2", "line 2"),
            ("1\n99999999999999999999999", "line 2"),
            ("0x1000 R\n0x2000 Q", "line 2"),
            ("1 R\n2 W\n3 R", "--format"),
            ("# nothing", "no references"),
        ] {
            let message = pages(text.as_bytes()).unwrap_err().to_string();
            assert!(message.contains(hint), "{text}: {message}");
        }
    }

    #[test]
    fn random_text_is_read_or_refused_without_a_panic() {
        let (mut random, letters) = (fastrand::Rng::with_seed(1), b"0019afxXrwRWLS ,;\n\n\r#\xff-");
        let text =
            |_| (0..random.usize(..12)).map(|_| letters[random.usize(..letters.len())]).collect();
        let read = (0..20_000).map(text).filter(|text: &Vec<u8>| pages(text).is_ok()).count();
        assert!((1..20_000).contains(&read));
    }
}
