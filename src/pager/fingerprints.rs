//! What each page of a file or a fill function held when the program could first see it.
//!
//! Such a page is dropped when it is clean, and read again. If the source had changed meanwhile, bytes
//! would change under a `&[u8]`. The hash is keyed, so a source cannot aim at a collision.

use std::collections::BTreeMap;

use twox_hash::XxHash3_64;

/// Pages to a leaf.
const LEAF: u64 = 64;

/// The fingerprints among `LEAF` neighbours, packed in order.
#[derive(Default)]
struct Leaf {
    present: u64,
    hashes: Vec<u64>,
}

pub struct Fingerprints {
    key: u64,
    leaves: BTreeMap<u64, Leaf>,
}

impl Fingerprints {
    pub fn new(key: u64) -> Self {
        Self { key, leaves: BTreeMap::new() }
    }

    /// A page's fingerprint, which is `hash` if it had none.
    fn entry(&mut self, page: u64, hash: u64) -> &mut u64 {
        let (leaf, bit) = (self.leaves.entry(page / LEAF).or_default(), 1 << (page % LEAF));
        let rank = (leaf.present & (bit - 1)).count_ones() as usize;
        if leaf.present & bit == 0 {
            leaf.present |= bit;
            leaf.hashes.insert(rank, hash);
        }
        &mut leaf.hashes[rank]
    }

    /// Whether a page that was read is what it was before. The first reading always is.
    pub fn verify(&mut self, page: u64, bytes: &[u8]) -> bool {
        let hash = XxHash3_64::oneshot_with_seed(self.key, bytes);
        *self.entry(page, hash) == hash
    }

    /// Notes what is being written to the source.
    pub fn update(&mut self, page: u64, bytes: &[u8]) {
        let hash = XxHash3_64::oneshot_with_seed(self.key, bytes);
        *self.entry(page, hash) = hash;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_must_stay_as_it_was_first_read_or_last_written() {
        let mut prints = Fingerprints::new(1);
        assert!([9, 3, 70].into_iter().all(|page| prints.verify(page, &[page as u8])));
        assert!(!prints.verify(9, &[3]) && prints.verify(9, &[9]));
        prints.update(3, &[4]);
        assert!(!prints.verify(3, &[3]) && prints.verify(3, &[4]) && prints.verify(70, &[70]));
    }
}
