//! Reads and writes the program's memory. An absent page is brought in, and a bad address is an error.

use std::mem::MaybeUninit;

use nix::errno::Errno;

use super::arch::{self, page_size};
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
    let pages = bytes.start / page_size()..bytes.end.div_ceil(page_size());
    pages.map(move |page| (page * page_size()).max(bytes.start))
}

/// Copies a C string, and returns the copy with its NUL. It is E2BIG if that does not fit.
pub fn read_text_into(address: usize, room: &mut [MaybeUninit<u8>]) -> nix::Result<&[u8]> {
    const STEP: usize = 128;
    let (start, mut done) = (room.as_mut_ptr().cast::<u8>(), 0);
    while done < room.len() {
        let from = address.wrapping_add(done);
        let len = STEP.min(page_size() - from % page_size()).min(room.len() - done);
        // SAFETY: the room is ours, and only what has been filled is read.
        let text = unsafe {
            if copy_some(start.add(done) as usize, from, len) < len {
                return Err(Errno::EFAULT);
            }
            std::slice::from_raw_parts(start, done + len)
        };
        if let Some(end) = text[done..].iter().position(|byte| *byte == 0) {
            return Ok(&text[..=done + end]);
        }
        done += len;
    }
    Err(Errno::E2BIG)
}

/// Appends a C string with its NUL, unless that would make `text` longer than `most`.
pub fn read_text(address: usize, text: &mut List<u8>, most: usize) -> nix::Result<()> {
    let (before, mut room) = (text.len(), 128);
    loop {
        room = room.min(most.saturating_sub(before));
        text.reserve(room);
        match read_text_into(address, &mut text.spare_capacity_mut()[..room]).map(<[u8]>::len) {
            Err(Errno::E2BIG) if before + room < most => room *= 8,
            // SAFETY: so much has been filled.
            copied => return copied.map(|len| unsafe { text.set_len(before + len) }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_is_read_with_its_nul_up_to_a_limit() {
        let string = [vec![b'x'; 3 * page_size()], vec![0; 200]].concat();
        let (at, len, mut text) = (string.as_ptr() as usize, 3 * page_size() + 1, List::default());
        assert_eq!(read_text(at, &mut text, len), Ok(()));
        assert_eq!(text[..], string[..len]);
        assert_eq!(read_text(at, &mut List::default(), len - 1), Err(Errno::E2BIG));
    }

    #[test]
    fn each_page_of_a_range_is_touched_once_and_inside_the_range() {
        let starts: Vec<usize> = page_starts(page_size() - 1..2 * page_size() + 1).collect();
        assert_eq!(starts, [page_size() - 1, page_size(), 2 * page_size()]);
    }
}
