//! Reads and writes the program's memory. An absent page is brought in, and a bad address is an error.

use std::mem::MaybeUninit;

use nix::errno::Errno;

use super::entry;
use crate::collections::List;

pub const PAGE: usize = 4096;

/// Copies as much as it can, and returns how much that was.
///
/// # Safety
///
/// What it overwrites must be the gate's, or what the program's call would have overwritten.
pub unsafe fn copy_some(to: usize, from: usize, len: usize) -> usize {
    // SAFETY: as required.
    len - unsafe { entry::copy(to, from, len) }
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
    // SAFETY: the write is atomic, and changes nothing.
    unsafe { entry::touch(address) == 0 }
}

/// Touches a byte as a write would if it can, and else as a read. Returns false if it cannot be read.
pub fn touch(address: usize, write: bool) -> bool {
    (write && is_writable(address)) || read::<u8>(address).is_ok()
}

/// Appends a C string with its NUL, unless that would make `text` longer than `most`.
pub fn read_text(mut address: usize, text: &mut List<u8>, most: usize) -> nix::Result<()> {
    loop {
        let mut part = [0u8; 128];
        let len = part.len().min(PAGE - address % PAGE);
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
