//! How a page is compressed.

use lz4_flex::block::{compress_into, decompress_into, get_maximum_output_size};

use super::table::checksum;

/// A page is kept only if it shrinks to this many quarters.
const WORTHWHILE: usize = 3;

/// What is known of a compressed page.
#[derive(Clone, Copy)]
pub struct Packed {
    pub len: u32,
    /// Of the whole page.
    pub checksum: u32,
}

/// The word that a page repeats, if it does.
pub fn repeated_word(bytes: &[u8]) -> Option<u32> {
    (bytes[4..] == bytes[..bytes.len() - 4]).then(|| bytemuck::pod_read_unaligned(&bytes[..4]))
}

/// Adds a page to `out`, if it shrinks enough.
pub fn pack(page: &[u8], out: &mut Vec<u8>) -> Option<Packed> {
    let start = out.len();
    out.resize(start + get_maximum_output_size(page.len()), 0);
    let len = compress_into(page, &mut out[start..]).ok();
    let len = len.filter(|len| *len <= page.len() / 4 * WORTHWHILE);
    out.truncate(start + len.unwrap_or(0));
    Some(Packed { len: len? as u32, checksum: checksum(page) })
}

/// Safe in a signal handler.
pub fn unpack(packed: Packed, bytes: &[u8], page: &mut [u8]) {
    let intact =
        decompress_into(bytes, page).ok() == Some(page.len()) && checksum(page) == packed.checksum;
    assert!(intact, "the compressed copy of a page was overwritten");
}
