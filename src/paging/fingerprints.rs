//! What each page of a file or a fill function held when the program could first see it.
//!
//! Such a page is dropped when it is clean, and read again. If the source had changed meanwhile, bytes
//! would change under a `&[u8]`. The hash is keyed, so a source cannot aim at a collision.

use crate::vm::page::Page;
use crate::vm::sparse::SparseMap;

#[derive(Clone, Copy)]
pub struct Key(pub u64);

impl Key {
    pub fn hash(self, bytes: &[u8]) -> u64 {
        twox_hash::XxHash3_64::oneshot_with_seed(self.0, bytes)
    }
}

pub struct Fingerprints {
    key: Key,
    hashes: SparseMap<u64>,
}

impl Fingerprints {
    pub fn new(key: Key) -> Self {
        Self { key, hashes: SparseMap::default() }
    }

    pub fn key(&self) -> Key {
        self.key
    }

    /// `None` until the page has been read, or written.
    pub fn get(&self, page: Page) -> Option<u64> {
        self.hashes.get(page)
    }

    pub fn set(&mut self, page: Page, hash: u64) {
        self.hashes.insert(page, hash);
    }
}
