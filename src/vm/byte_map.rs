//! A byte for every page, zero at first, which is read and changed a run at a time.

use super::page::{Page, PageRange};
use super::sparse::SparseMap;

/// The pages whose bytes lie together.
const CHUNK: usize = 64;

/// It keeps only the chunks that are not all zeros, each by its number.
#[derive(Default)]
pub struct ByteMap(SparseMap<[u8; CHUNK]>);

/// The number of a page's chunk, and its place there.
fn locate(page: Page) -> (Page, usize) {
    (Page(page.0 / CHUNK as u64), page.0 as usize % CHUNK)
}

impl ByteMap {
    pub fn get(&self, page: Page) -> u8 {
        let (number, index) = locate(page);
        self.0.get_ref(number).map_or(0, |chunk| chunk[index])
    }

    /// Moves the start of a range on to a chunk that is kept, and returns the range's part of that.
    fn next_kept(&self, pages: &mut PageRange) -> Option<&[u8]> {
        while !pages.is_empty() {
            let (number, index) = locate(pages.start);
            if let Some(chunk) = self.0.get_ref(number) {
                return Some(&chunk[index..CHUNK.min(index + pages.len())]);
            }
            let is_last = index + pages.len() <= CHUNK;
            let next = if is_last { None } else { self.0.first_from(number) };
            pages.start = next.map_or(pages.end, |next| Page(next.0 * CHUNK as u64).min(pages.end));
        }
        None
    }

    /// The runs of equal bytes in a range, but for zeros. One may come in several pieces.
    pub fn runs(&self, mut pages: PageRange) -> impl Iterator<Item = (PageRange, u8)> {
        let mut bytes: &[u8] = &[];
        std::iter::from_fn(move || {
            loop {
                if bytes.is_empty() {
                    bytes = self.next_kept(&mut pages)?;
                }
                let (first, start) = (bytes[0], pages.start);
                let len = bytes.iter().take_while(|byte| **byte == first).count();
                (bytes, pages.start) = (&bytes[len..], start + len);
                if first != 0 {
                    return Some((PageRange::new(start, len), first));
                }
            }
        })
    }

    /// Changes every byte of a range. If zeros stay so, that takes time in proportion to the others.
    pub fn change(&mut self, mut pages: PageRange, change: impl Fn(u8) -> u8) {
        let (mut old, mut new) = (0, change(0));
        let skips_zeros = new == 0;
        while !pages.is_empty() && (!skips_zeros || self.next_kept(&mut pages).is_some()) {
            let (number, index) = locate(pages.start);
            let (chunk, len) =
                (self.0.get_or_insert(number, [0; CHUNK]), pages.len().min(CHUNK - index));
            for byte in &mut chunk[index..index + len] {
                if *byte != old {
                    (old, new) = (*byte, change(*byte));
                }
                *byte = new;
            }
            if *chunk == [0; CHUNK] {
                self.0.remove(number);
            }
            pages.start = pages.start + len;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_array_and_keeps_nothing_for_zeros() {
        let (mut map, mut model, mut random) =
            (ByteMap::default(), [0; 1000], fastrand::Rng::with_seed(1));
        for step in 0..3000 {
            let [changed, read] = [100, 700]
                .map(|most| PageRange::new(Page(random.u64(..300)), random.usize(..most)));
            let value = random.u8(..3);
            let change = |old: u8| if step % 2 == 0 { value } else { old.min(value) };
            map.change(changed, change);
            changed.iter().for_each(|page| model[page.0 as usize] = change(model[page.0 as usize]));
            let found =
                map.runs(read).flat_map(|(run, byte)| run.iter().map(move |page| (page, byte)));
            assert!(
                found.eq(read
                    .iter()
                    .map(|page| (page, model[page.0 as usize]))
                    .filter(|it| it.1 != 0))
            );
            assert_eq!(map.get(read.start), model[read.start.0 as usize]);
        }
        map.change(PageRange::ALL, |_| 0);
        assert_eq!(map.0.count(PageRange::ALL), 0);
    }
}
