//! Maps an ELF file as the kernel would.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

use libc::{
    MAP_ANONYMOUS, MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_PRIVATE, PROT_EXEC, PROT_NONE, PROT_READ,
    PROT_WRITE,
};
use object::elf;

use crate::executable::elf::{Elf, Segment};
use crate::gate::Mapped;
use crate::sys::info::page_size;
use crate::sys::vm;

fn protection(segment: &Segment) -> i32 {
    let bits = [(elf::PF_R, PROT_READ), (elf::PF_W, PROT_WRITE), (elf::PF_X, PROT_EXEC)];
    bits.into_iter().filter(|(flag, _)| segment.flags & flag != 0).map(|(_, prot)| prot).sum()
}

/// Takes room for all of a file, and returns what is to be added to its addresses.
fn reserve(elf: &Elf, near: usize) -> nix::Result<usize> {
    let (page, span) = (page_size(), elf.span(page_size()));
    // SAFETY: the mapping is new, and only parts of it are unmapped.
    unsafe {
        if !elf.is_movable {
            return vm::map(
                (span.start, span.len()),
                PROT_NONE,
                vm::ANONYMOUS | MAP_FIXED_NOREPLACE,
                (-1, 0),
            )
            .map(|_| 0);
        }
        let alignments =
            elf.loaded().map(|segment| segment.align).filter(|it| it.is_power_of_two());
        let align = alignments.fold(page, usize::max);
        let len = span.len().saturating_add(align - page);
        let room = vm::map((near, len), PROT_NONE, vm::ANONYMOUS, (-1, 0))?;
        let start = room + (span.start.wrapping_sub(room) & (align - 1));
        for unused in
            [room..start, start + span.len()..room + len].into_iter().filter(|it| !it.is_empty())
        {
            vm::unmap(unused.start, unused.len())?;
        }
        Ok(start.wrapping_sub(span.start))
    }
}

/// Returns the pages that it has taken.
///
/// # Safety
///
/// They must have been reserved for it.
unsafe fn map_segment(
    file: &File,
    segment: &Segment,
    base: usize,
    mapped: &mut Mapped,
) -> nix::Result<Range<usize>> {
    let (page, prot, start) =
        (page_size(), protection(segment), base.wrapping_add(segment.address));
    let (first, filled) = (start - start % page, start + segment.file_len);
    let from_file =
        first..if segment.file_len == 0 { first } else { filled.next_multiple_of(page) };
    let zeros = from_file.end..(start + segment.len).next_multiple_of(page);
    let flags = MAP_PRIVATE | MAP_FIXED;
    // SAFETY: as required. The file has the page that is written, and that is writable.
    unsafe {
        if !from_file.is_empty() {
            let offset = (segment.offset - start % page) as i64;
            vm::map((first, from_file.len()), prot, flags, (file.as_raw_fd(), offset))?;
            if segment.len > segment.file_len && prot & PROT_WRITE != 0 {
                (filled as *mut u8).write_bytes(0, from_file.end - filled);
            }
            mapped.data.extend((prot == vm::READ_WRITE).then(|| from_file.clone()));
            mapped.code.extend((prot == PROT_READ | PROT_EXEC).then_some(from_file));
        }
        if !zeros.is_empty() {
            vm::map(
                (zeros.start, zeros.len()),
                vm::READ_WRITE | prot,
                flags | MAP_ANONYMOUS,
                (-1, 0),
            )?;
            mapped.zeros.extend((prot & PROT_EXEC == 0).then(|| zeros.clone()));
        }
    }
    Ok(first..zeros.end)
}

/// Returns what was added to the file's addresses. One that can move goes to `near`, if that is free.
pub fn map(file: &File, elf: &Elf, near: usize, mapped: &mut Mapped) -> nix::Result<usize> {
    let base = reserve(elf, near)?;
    let mut end = base.wrapping_add(elf.span(page_size()).start);
    for segment in elf.loaded() {
        // A segment replaces whatever of an earlier one it overlaps.
        let start = base.wrapping_add(segment.address) / page_size() * page_size();
        mapped
            .code
            .iter_mut()
            .chain(&mut mapped.zeros)
            .chain(&mut mapped.data)
            .filter(|it| it.contains(&start))
            .for_each(|it| it.end = start);
        // SAFETY: all of it was reserved.
        unsafe {
            if start > end {
                vm::unmap(end, start - end)?;
            }
            end = end.max(map_segment(file, segment, base, mapped)?.end);
        }
    }
    Ok(base)
}
