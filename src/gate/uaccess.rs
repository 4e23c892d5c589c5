//! Reads and writes the program's memory. An absent page is brought in, and a bad address is an error.

use std::mem::MaybeUninit;

use nix::errno::Errno;

use super::arch::{self, PAGE_SIZE};
use crate::collections::List;

/// Copies as much as it can, and returns how much that was.
///
/// # Safety
///
/// What it overwrites must be the gate's, or what the program's call would have overwritten.
pub unsafe fn copy_some(to: usize, from: usize, len: usize) -> usize {
    // SAFETY: as required.
    len - unsafe { arch::copy(to, from, len) }
}

/// `T` must be valid whatever its bytes.
pub fn read<T: Copy>(address: usize) -> nix::Result<T> {
    let mut value = MaybeUninit::<T>::uninit();
    // SAFETY: the value is ours, and is used only if all of it was filled.
    unsafe {
        let whole =
            copy_some(value.as_mut_ptr() as usize, address, size_of::<T>()) == size_of::<T>();
        if whole { Ok(value.assume_init()) } else { Err(Errno::EFAULT) }
    }
}

/// `None` for a null pointer.
pub fn read_optional<T: Copy>(address: usize) -> nix::Result<Option<T>> {
    (address != 0).then(|| read(address)).transpose()
}

/// Each element of an array, as far as it can be read.
pub fn elements<T: Copy>(at: usize, count: usize) -> impl Iterator<Item = T> {
    (0..count).map_while(move |index| read(at.wrapping_add(index * size_of::<T>())).ok())
}

/// A whole array.
pub fn read_array<T: Copy>(at: usize, count: usize) -> nix::Result<List<T>> {
    let array: List<T> = elements(at, count).collect();
    if array.len() == count { Ok(array) } else { Err(Errno::EFAULT) }
}

/// Writes a result where the program has asked for it.
pub fn write<T: Copy>(address: usize, value: &T) -> nix::Result<()> {
    // SAFETY: the program's call would have written there.
    let done = unsafe { copy_some(address, std::ptr::from_ref(value) as usize, size_of::<T>()) };
    if done == size_of::<T>() { Ok(()) } else { Err(Errno::EFAULT) }
}

/// The same, unless the pointer is null.
pub fn write_optional<T: Copy>(address: usize, value: &T) -> nix::Result<()> {
    if address == 0 { Ok(()) } else { write(address, value) }
}

/// It finds out by writing the byte, unchanged.
pub fn is_writable(address: usize) -> bool {
    arch::write_in_place(address)
}

/// Touches a byte as a write would if it can, and else as a read. Returns false if it cannot be read.
pub fn touch(address: usize, write: bool) -> bool {
    (write && is_writable(address)) || read::<u8>(address).is_ok()
}

/// The first of some bytes on each page that holds any.
pub fn page_starts(bytes: std::ops::Range<usize>) -> impl Iterator<Item = usize> {
    let pages = bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE);
    pages.map(move |page| (page * PAGE_SIZE).max(bytes.start))
}

/// Appends a C string with its NUL, unless that would make `text` longer than `most`.
pub fn read_text(mut address: usize, text: &mut List<u8>, most: usize) -> nix::Result<()> {
    loop {
        let mut part = [0u8; 128];
        let len = part.len().min(PAGE_SIZE - address % PAGE_SIZE);
        // SAFETY: the part is ours.
        if unsafe { copy_some(part.as_mut_ptr() as usize, address, len) } < len {
            return Err(Errno::EFAULT);
        }
        let end = part[..len].iter().position(|byte| *byte == 0);
        text.extend_from_slice(&part[..end.map_or(len, |end| end + 1)]);
        match end {
            _ if text.len() > most => return Err(Errno::E2BIG),
            Some(_) => return Ok(()),
            None => address += len,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_is_read_with_its_nul_up_to_a_limit() {
        let string = [vec![b'x'; 3 * PAGE_SIZE], vec![0; 200]].concat();
        let (at, len, mut text) = (string.as_ptr() as usize, 3 * PAGE_SIZE + 1, List::default());
        assert_eq!(read_text(at, &mut text, len), Ok(()));
        assert_eq!(text[..], string[..len]);
        assert_eq!(read_text(at, &mut List::default(), len - 1), Err(Errno::E2BIG));
    }

    #[test]
    fn each_page_of_a_range_is_touched_once_and_inside_the_range() {
        let starts: Vec<usize> = page_starts(PAGE_SIZE - 1..2 * PAGE_SIZE + 1).collect();
        assert_eq!(starts, [PAGE_SIZE - 1, PAGE_SIZE, 2 * PAGE_SIZE]);
    }
}
