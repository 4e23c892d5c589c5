//! The memory of the compressed tier: items of any size up to a page, oldest first.
//!
//! Items of one size class lie end to end, and the last fills any gap. So there is no fragmentation,
//! and what the pool takes of the cap is known exactly.
#![allow(unsafe_code)]

use crate::sys::memory::Mapping;
use crate::sys::{self, vm};

/// Size classes to a page.
const CLASSES: usize = 64;
/// Address space for one class.
const CLASS_BYTES: [usize; 2] = [16 << 30, 16 << 20];
const NONE: u32 = u32::MAX;

#[derive(Default)]
struct Class {
    memory: Option<Mapping>,
    /// Bytes of `memory` that may be resident.
    extent: usize,
    items: Vec<u32>,
}

impl Class {
    fn bytes(&mut self) -> &mut [u8] {
        let Some(range) = self.memory.as_ref().map(Mapping::range) else { return &mut [] };
        // SAFETY: the mapping is this class's alone, and the class is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(range.start as *mut u8, range.len()) }
    }

    /// Whether there is room for `len` bytes. Under a limit on address space it settles for less.
    fn reserve(&mut self, len: usize) -> bool {
        if self.memory.is_none() {
            self.memory = CLASS_BYTES.into_iter().find_map(|bytes| Mapping::new(bytes).ok());
        }
        len <= self.bytes().len()
    }
}

struct Item<T> {
    tag: T,
    len: u32,
    index: u32,
    /// The insertions before this one.
    born: u32,
    older: u32,
    newer: u32,
}

pub struct Pool<T> {
    page: usize,
    classes: Vec<Class>,
    items: Vec<Item<T>>,
    spare: Vec<u32>,
    oldest: u32,
    newest: u32,
    insertions: u32,
    extents: usize,
}

impl<T: Copy> Pool<T> {
    pub fn new(page: usize) -> Self {
        let (classes, items, spare) = Default::default();
        Self { page, classes, items, spare, oldest: NONE, newest: NONE, insertions: 0, extents: 0 }
    }

    pub fn len(&self) -> usize {
        self.items.len() - self.spare.len()
    }

    /// The memory that the pool takes, with its records.
    pub fn pages(&self) -> usize {
        (self.extents + self.len() * (size_of::<Item<T>>() + size_of::<u32>())).div_ceil(self.page)
    }

    /// The class for a length, and the size of its items.
    fn class(&self, len: usize) -> (usize, usize) {
        let step = self.page / CLASSES;
        (len.div_ceil(step), len.next_multiple_of(step))
    }

    pub fn oldest(&self) -> Option<u32> {
        (self.oldest != NONE).then_some(self.oldest)
    }

    /// The insertions since this item's.
    pub fn age(&self, number: u32) -> usize {
        self.insertions.wrapping_sub(self.items[number as usize].born) as usize
    }

    pub fn tag(&mut self, number: u32) -> &mut T {
        &mut self.items[number as usize].tag
    }

    pub fn bytes(&mut self, number: u32) -> &[u8] {
        let Item { len, index, .. } = self.items[number as usize];
        let (class, size) = self.class(len as usize);
        &self.classes[class].bytes()[index as usize * size..][..len as usize]
    }

    pub fn insert(&mut self, bytes: &[u8], tag: T) -> Option<u32> {
        let (class, size) = self.class(bytes.len());
        self.classes.resize_with(CLASSES + 1, Class::default);
        let class = &mut self.classes[class];
        let (index, end) = (class.items.len(), (class.items.len() + 1) * size);
        class.reserve(end).then_some(())?;
        class.bytes()[end - size..][..bytes.len()].copy_from_slice(bytes);
        let extent = class.extent.max(end.next_multiple_of(sys::page_size()));
        self.extents += extent - std::mem::replace(&mut class.extent, extent);
        let (len, index, born) = (bytes.len() as u32, index as u32, self.insertions);
        let item = Item { tag, len, index, born, older: self.newest, newer: NONE };
        let number = self.spare.pop().unwrap_or(self.items.len() as u32);
        match self.items.get_mut(number as usize) {
            Some(place) => *place = item,
            None => self.items.push(item),
        }
        class.items.push(number);
        *self.newer_than(self.newest) = number;
        (self.newest, self.insertions) = (number, born.wrapping_add(1));
        Some(number)
    }

    fn newer_than(&mut self, number: u32) -> &mut u32 {
        self.items.get_mut(number as usize).map_or(&mut self.oldest, |item| &mut item.newer)
    }

    pub fn remove(&mut self, number: u32) -> T {
        let Item { tag, len, index, older, newer, .. } = self.items[number as usize];
        *self.newer_than(older) = newer;
        *self.items.get_mut(newer as usize).map_or(&mut self.newest, |item| &mut item.older) =
            older;
        self.spare.push(number);
        let ((class, size), index) = (self.class(len as usize), index as usize);
        let class = &mut self.classes[class];
        class.items.swap_remove(index);
        let end = class.items.len() * size;
        if let Some(&moved) = class.items.get(index) {
            class.bytes().copy_within(end..end + size, index * size);
            self.items[moved as usize].index = index as u32;
        }
        // A little slack saves a system call for each item that comes and goes.
        let needed = end.next_multiple_of(sys::page_size());
        if class.extent > needed + (needed / 32).min(64 << 10) {
            let start = class.bytes().as_ptr() as usize;
            // SAFETY: the range is this class's, and past its last item.
            let _ =
                unsafe { vm::advise(start + needed..start + class.extent, libc::MADV_DONTNEED) };
            self.extents -= std::mem::replace(&mut class.extent, needed) - needed;
        }
        if self.len() == 0 {
            (self.items, self.spare) = Default::default();
        }
        tag
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_keep_their_bytes_and_their_order_and_give_their_memory_back() {
        let (mut pool, mut random) = (Pool::new(sys::page_size()), fastrand::Rng::with_seed(1));
        let contents = |seed: usize| vec![seed as u8; [1, 64, 65, 3000][seed % 4]];
        let mut model = Vec::new();
        for seed in 0..20_000 {
            model.push((pool.insert(&contents(seed), seed).unwrap(), seed));
            if random.bool() {
                let (number, seed) = model.remove(random.usize(..model.len()));
                assert_eq!(pool.bytes(number), contents(seed));
                assert_eq!(pool.remove(number), seed);
            }
        }
        for (number, seed) in model {
            assert_eq!(pool.oldest(), Some(number));
            assert_eq!(pool.bytes(number), contents(seed));
            pool.remove(number);
        }
        assert_eq!((pool.oldest(), pool.pages()), (None, 0));
    }
}
