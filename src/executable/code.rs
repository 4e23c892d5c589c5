//! Which parts of an ELF file are instructions. A segment that may be run can have constants too, and even other
//! programs, as this crate's command has.

use std::ops::Range;

use object::elf;

use super::elf::{Elf, Segment, Source};
use crate::sys::info::page_size;

/// The start of `.eh_frame_hdr` as every linker writes it: its version, and the encodings of what follows.
const USUAL_ENCODINGS: [u8; 4] = [1, 0x1b, 0x03, 0x3b];

/// What is known of a place in executable memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// It is in a function that starts at this offset.
    Function(usize),
    /// It is in a section of instructions.
    Code,
    Unknown,
}

pub struct Code<'a> {
    file: &'a [u8],
    elf: Elf,
    /// Those of instructions, as offsets. `None` if the file has no table of sections.
    sections: Option<Vec<Range<usize>>>,
}

impl<'a> Code<'a> {
    pub fn of(file: &'a [u8]) -> Option<Self> {
        let elf = Elf::parse(file, file.len(), page_size()).ok()?;
        let sections = Elf::code_sections(file).filter(|sections| !sections.is_empty());
        Some(Self { file, elf, sections })
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.elf.loaded().filter(|segment| segment.flags & elf::PF_X != 0)
    }

    /// The offsets of all that may be instructions. Each range starts with one, and lies in the file.
    pub fn ranges(&self) -> Vec<Range<usize>> {
        let segments = || self.segments().map(|it| it.offset..it.offset + it.file_len);
        let is_loaded = |section: &&Range<usize>| {
            segments().any(|segment| segment.start <= section.start && section.end <= segment.end)
        };
        match &self.sections {
            Some(sections) => sections.iter().filter(is_loaded).cloned().collect(),
            None => segments().collect(),
        }
    }

    /// The start of the function that has an address, by the table that unwinders search.
    fn function_with(&self, address: usize) -> Option<usize> {
        let header = self.elf.segment(elf::PT_GNU_EH_FRAME)?;
        let count: u32 = self.file.value(header.offset.checked_add(8)?)?;
        let table = self.file.get(header.offset..)?.strip_prefix(&USUAL_ENCODINGS)?.get(8..)?;
        let entries: &[[u8; 8]] = table.as_chunks().0.get(..count as usize)?;
        let addresses = |entry: &[u8; 8]| {
            bytemuck::cast::<_, [i32; 2]>(*entry)
                .map(|it| header.address.wrapping_add_signed(it as isize))
        };
        let index =
            entries.partition_point(|entry| addresses(entry)[0] <= address).checked_sub(1)?;
        let [start, description] = addresses(&entries[index]);
        let [_, _, distance, len]: [i32; 4] =
            self.file.value(self.elf.offset_of(description, 16)?)?;
        let is_usual = (description + 8).wrapping_add_signed(distance as isize) == start;
        (is_usual && address.checked_sub(start)? < len as u32 as usize).then_some(start)
    }

    /// For an offset in one of its [`ranges`](Self::ranges), from the start of that.
    pub fn place(&self, range: &Range<usize>, at: usize) -> Place {
        let offset = range.start + at;
        let function = || {
            let segment = self
                .segments()
                .find(|it| (it.offset..it.offset + it.file_len).contains(&offset))?;
            let address = segment.address + (offset - segment.offset);
            at.checked_sub(address - self.function_with(address)?)
        };
        function().map_or(
            if self.sections.is_some() { Place::Code } else { Place::Unknown },
            Place::Function,
        )
    }
}
