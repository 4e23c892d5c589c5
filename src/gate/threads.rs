//! Lists a process's threads, and tells whether they are stopped.

use std::ffi::{CStr, CString};

use super::arch::{Sysno, own_call};
use super::kernel::checked;
use crate::collections::List;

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

/// The threads in a folder such as `/proc/self/task`. `read_dir` would call `malloc`, whose lock a waiting thread may have.
pub fn threads_in(folder: &CStr) -> Option<List<i32>> {
    let (mut ids, mut entries) = (List::default(), [0u8; 2048]);
    let flags = (libc::O_DIRECTORY | libc::O_CLOEXEC) as usize;
    let open = [libc::AT_FDCWD as usize, folder.as_ptr() as usize, flags];
    // SAFETY: the name is a C string, the buffer has that length, and the descriptor is new.
    unsafe {
        let folder = checked(own_call(Sysno::openat, open)).ok()?;
        while let len @ 1.. =
            own_call(Sysno::getdents64, [folder, entries.as_mut_ptr() as usize, entries.len()])
        {
            ids.extend(numbers_in(&entries[..len as usize]));
        }
        own_call(Sysno::close, [folder]);
    }
    Some(ids)
}

/// How many of a process's threads a signal or a tracer has stopped, and how many it has. It needs a context.
pub fn count_stopped(process: i32) -> (usize, usize) {
    let folder = format!("/proc/{process}/task");
    let threads = CString::new(&*folder).ok().and_then(|folder| threads_in(&folder));
    let states = threads.into_iter().flatten().filter_map(|thread| {
        let text = std::fs::read(format!("{folder}/{thread}/stat")).ok()?;
        text.get(text.iter().rposition(|byte| *byte == b')')? + 2).copied()
    });
    states.fold((0, 0), |(stopped, all), state| {
        (stopped + usize::from(b"Tt".contains(&state)), all + 1)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_numbers_among_directory_entries_are_threads() {
        let entry = |name: &str| {
            let mut bytes = [&[0; 16][..], &32u16.to_ne_bytes(), &[4], name.as_bytes()].concat();
            bytes.resize(32, 0);
            bytes
        };
        assert!(numbers_in(&[".", "..", "17", "4242"].map(entry).concat()).eq([17, 4242]));
    }
}
