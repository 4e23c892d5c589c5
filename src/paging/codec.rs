//! How a page is compressed. The result starts with a byte that names its codec.

use lz4_flex::block::{compress_into, decompress_into, get_maximum_output_size};

use super::table::checksum;
#[cfg(feature = "zstd")]
use crate::sys::zstd;

/// A page is kept only if it shrinks to this many quarters.
const WORTHWHILE: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Lz4,
    /// On a heap it takes three times as long, and gives three fifths of the bytes. It is LZ4 in a build without it.
    Zstd,
}

/// The length and the checksum of a compressed page.
#[derive(Clone, Copy, Debug)]
pub struct Packed {
    pub len: u32,
    pub checksum: u32,
}

impl Packed {
    pub fn matches(self, bytes: &[u8]) -> bool {
        checksum(bytes) == self.checksum
    }
}

/// The word that a page repeats, if it does.
pub fn repeated_word(bytes: &[u8]) -> Option<u32> {
    (bytes[4..] == bytes[..bytes.len() - 4]).then(|| bytemuck::pod_read_unaligned(&bytes[..4]))
}

/// Adds a page to `out`, if it shrinks enough.
pub fn pack(page: &[u8], codec: Codec, out: &mut Vec<u8>) -> Option<Packed> {
    let start = out.len();
    out.resize(start + 1 + get_maximum_output_size(page.len()), 0);
    let (codec, len) = match codec {
        #[cfg(feature = "zstd")]
        Codec::Zstd => (codec, zstd::compress(page, &mut out[start + 1..])),
        _ => (Codec::Lz4, compress_into(page, &mut out[start + 1..]).ok()),
    };
    out[start] = codec as u8;
    let len = len.map(|len| 1 + len).filter(|len| *len <= page.len() / 4 * WORTHWHILE);
    out.truncate(start + len.unwrap_or(0));
    Some(Packed { len: len? as u32, checksum: checksum(&out[start..]) })
}

/// Returns whether the bytes were intact. Safe in a signal handler.
#[must_use]
pub fn unpack(packed: Packed, bytes: &[u8], page: &mut [u8]) -> bool {
    let len = match bytes.split_first().filter(|_| packed.matches(bytes)) {
        #[cfg(feature = "zstd")]
        Some((codec, rest)) if *codec == Codec::Zstd as u8 => zstd::decompress(rest, page),
        Some((_, rest)) => decompress_into(rest, page).ok(),
        None => None,
    };
    len == Some(page.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_of_any_size_come_back_whole_and_any_wrong_bit_is_noticed() {
        for (codec, size) in
            [Codec::Lz4, Codec::Zstd].map(|it| [4096, 2 << 20, 64].map(|size| (it, size))).concat()
        {
            let page: Vec<u8> = (0..size).map(|at| (at / 40 % 7) as u8).collect();
            let (mut bytes, mut back) = (Vec::new(), vec![0; size]);
            let packed = pack(&page, codec, &mut bytes).unwrap();
            assert!(unpack(packed, &bytes, &mut back) && back == page);
            for at in 0..bytes.len().min(100) {
                bytes[at] ^= 1;
                assert!(!unpack(packed, &bytes, &mut back));
                bytes[at] ^= 1;
            }
        }
    }
}
