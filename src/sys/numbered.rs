//! Lists a folder of `/proc` whose entries are numbers. `read_dir` would call `malloc`, whose lock a waiting
//! thread may have.

use std::ffi::CStr;

use allocator_api2::vec::Vec;
use nix::NixPath;

use super::alloc::Unpaged;
use super::vm;

/// The numbers among the names that `getdents64` has returned.
fn numbers_in(mut entries: &[u8]) -> impl Iterator<Item = i32> {
    const LEN_AT: usize = std::mem::offset_of!(libc::dirent64, d_reclen);
    const NAME_AT: usize = std::mem::offset_of!(libc::dirent64, d_name);
    let names = std::iter::from_fn(move || {
        let len = u16::from_ne_bytes(*entries.get(LEN_AT..)?.first_chunk()?);
        CStr::from_bytes_until_nul(&entries.split_off(..usize::from(len))?[NAME_AT..]).ok()
    });
    names.filter_map(|name| name.to_str().ok()?.parse().ok())
}

/// For a folder such as `/proc/self/task`. It leaves `errno` alone.
pub fn entries_in(folder: &(impl NixPath + ?Sized)) -> Option<Vec<i32, Unpaged>> {
    let (mut numbers, mut entries) = (Vec::new_in(Unpaged), [0u8; 2048]);
    let (here, flags) = (libc::AT_FDCWD as usize, (libc::O_DIRECTORY | libc::O_CLOEXEC) as usize);
    // SAFETY: the name is a C string, the buffer has that length, and the descriptor is new.
    unsafe {
        let open = |name: &CStr| {
            vm::call(libc::SYS_openat, [here, name.as_ptr() as usize, flags, 0, 0, 0])
        };
        let folder = folder.with_nix_path(open).ok()?.ok()?;
        while let Ok(len @ 1..) = vm::call(
            libc::SYS_getdents64,
            [folder, entries.as_mut_ptr() as usize, entries.len(), 0, 0, 0],
        ) {
            numbers.extend(numbers_in(&entries[..len]));
        }
        let _ = vm::call(libc::SYS_close, [folder, 0, 0, 0, 0, 0]);
    }
    Some(numbers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_entries_that_are_numbers_count() {
        let entry = |name: &str| {
            let mut bytes = [&[0; 16][..], &32u16.to_ne_bytes(), &[4], name.as_bytes()].concat();
            bytes.resize(32, 0);
            bytes
        };
        assert!(numbers_in(&[".", "..", "17", "4242"].map(entry).concat()).eq([17, 4242]));
    }
}
