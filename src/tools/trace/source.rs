//! Opens a trace, whatever compression and text encoding it has.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::format::Format;
use super::oracle;
use crate::record::MAGIC;

const BUFFER_BYTES: usize = 1 << 16;
/// The bytes that are looked at to tell a binary form.
const SAMPLE_BYTES: u64 = 4096;
const TAR_MAGIC_AT: usize = 257;

pub enum Source<'a> {
    /// As UTF-8, where a byte-order mark or the first characters tell of another encoding.
    Text(Box<dyn BufRead + 'a>),
    /// From `--record`.
    Recorded(Box<dyn BufRead + 'a>),
    OracleGeneral(Box<dyn Read + 'a>),
}

/// The first bytes of a stream, and the whole of it.
fn peek<'a>(mut bytes: impl Read + 'a) -> io::Result<(Vec<u8>, impl Read + 'a)> {
    let mut start = Vec::new();
    (&mut bytes).take(SAMPLE_BYTES).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(bytes)))
}

pub fn decode<'a>(bytes: impl Read + 'a, format: Option<Format>) -> io::Result<Source<'a>> {
    let refuse = |why: &str| Err(io::Error::new(io::ErrorKind::InvalidData, why));
    let (start, whole) = peek(bytes)?;
    let plain: Box<dyn Read> = match start[..] {
        // Its first bytes are a time, which can be any of the magic numbers.
        _ if oracle::fits(&start) && start.len() as u64 == SAMPLE_BYTES => Box::new(whole),
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(whole)?)
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            Box::new(lzma_rust2::XzReader::new(BufReader::new(whole), true))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', b'1' | 0x17, ..] => {
            Box::new(bzip2::read::MultiBzDecoder::new(whole))
        }
        [b'P', b'K', 3, 4, ..] => {
            return refuse("it is a zip file or a workbook; unpack it, or save it as CSV");
        }
        _ => Box::new(whole),
    };
    let (start, whole) = peek(plain)?;
    let implied_mark: &[u8] = match start[..] {
        _ if start.starts_with(&MAGIC) => {
            return Ok(Source::Recorded(Box::new(BufReader::with_capacity(BUFFER_BYTES, whole))));
        }
        _ if format.map_or_else(|| oracle::fits(&start), |it| it == Format::OracleGeneral) => {
            return Ok(Source::OracleGeneral(Box::new(whole)));
        }
        _ if start.get(TAR_MAGIC_AT..).is_some_and(|rest| rest.starts_with(b"ustar")) => {
            return refuse("it is a tar archive; unpack it, or pipe `tar -xOf` into -");
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return refuse("it is UTF-32; save it as UTF-8");
        }
        [1..=127, 0, 1..=127, 0, ..] => &[0xff, 0xfe],
        [0, 1..=127, 0, 1..=127, ..] => &[0xfe, 0xff],
        _ => &[],
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    let text = decoder.utf8_passthru(true).strip_bom(true).build(implied_mark.chain(whole));
    Ok(Source::Text(Box::new(BufReader::with_capacity(BUFFER_BYTES, text))))
}
