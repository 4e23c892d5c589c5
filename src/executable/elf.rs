//! The headers of an ELF program, checked as the kernel checks them, and then for all that loading relies on.

use std::ops::Range;

use object::{NativeEndian as Native, elf, pod};

const MACHINE: u16 = if cfg!(target_arch = "aarch64") { elf::EM_AARCH64 } else { elf::EM_X86_64 };
/// The kernel takes no more program headers than fill this. Before Linux 6.16 it took only a page of them.
const MOST_HEADER_BYTES: usize = 64 << 10;
/// No program is linked at a higher address.
const ADDRESS_END: usize = 1 << 47;

type FileHeader = elf::FileHeader64<Native>;
type ProgramHeader = elf::ProgramHeader64<Native>;

/// Bytes at offsets, or at addresses.
pub trait Source {
    /// Fills the whole buffer, or returns `None`.
    fn read(&self, at: usize, buffer: &mut [u8]) -> Option<()>;

    fn bytes(&self, at: usize, len: usize) -> Option<Vec<u8>> {
        let mut buffer = vec![0; len];
        self.read(at, &mut buffer).map(|()| buffer)
    }

    fn value<T: bytemuck::Pod>(&self, at: usize) -> Option<T> {
        let mut value = T::zeroed();
        self.read(at, bytemuck::bytes_of_mut(&mut value)).map(|()| value)
    }
}

impl Source for [u8] {
    fn read(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        self.get(at..)?.get(..buffer.len()).map(|bytes| buffer.copy_from_slice(bytes))
    }
}

/// Why a file is not for pagecap to load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    NotElf,
    /// It is 32-bit, or for another processor.
    Foreign,
    /// `execve` fails on it.
    Refused,
    /// `execve` does not fail on it, but the process will hardly live.
    Unsound,
}

/// One program header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub kind: u32,
    pub flags: u32,
    pub offset: usize,
    pub address: usize,
    pub file_len: usize,
    pub len: usize,
    pub align: usize,
}

impl Segment {
    fn of(header: &ProgramHeader) -> Self {
        Self {
            kind: header.p_type.get(Native),
            flags: header.p_flags.get(Native),
            offset: header.p_offset.get(Native) as usize,
            address: header.p_vaddr.get(Native) as usize,
            file_len: header.p_filesz.get(Native) as usize,
            len: header.p_memsz.get(Native) as usize,
            align: header.p_align.get(Native) as usize,
        }
    }

    fn is_sound(&self, whole_len: usize, page: usize) -> bool {
        let ends_by = |start: usize, len, end| start.checked_add(len).is_some_and(|it| it <= end);
        let is_in_file = ends_by(self.offset, self.file_len, whole_len)
            && self.offset % page == self.address % page;
        self.file_len <= self.len
            && ends_by(self.address, self.len, ADDRESS_END - page)
            && (self.file_len == 0 || is_in_file)
    }
}

#[derive(Debug)]
pub struct Elf {
    /// Whether it can be loaded anywhere. Its addresses are then offsets from there.
    #[cfg_attr(not(standalone), expect(dead_code, reason = "only the loader asks"))]
    pub is_movable: bool,
    pub entry: usize,
    headers_offset: usize,
    /// Those that are loaded lie inside the file and the address space, and come in order.
    pub segments: Vec<Segment>,
    /// The path of its dynamic loader.
    pub interpreter: Option<Vec<u8>>,
}

/// A whole table of structures. The bytes of a `Vec<u8>` need not be aligned for them.
fn table<T: pod::Pod, R>(
    file: &(impl Source + ?Sized),
    at: usize,
    count: usize,
    take: impl Fn(&T) -> R,
) -> Option<Vec<R>> {
    let mut words = vec![0u64; count * size_of::<T>() / size_of::<u64>()];
    file.read(at, bytemuck::cast_slice_mut(&mut words))?;
    Some(pod::slice_from_all_bytes(bytemuck::cast_slice(&words)).ok()?.iter().map(take).collect())
}

impl Elf {
    /// `len` is the file's length, and `page` the size of the kernel's pages.
    pub fn parse(file: &(impl Source + ?Sized), len: usize, page: usize) -> Result<Self, Flaw> {
        if file.value(0) != Some(elf::ELFMAG) {
            return Err(Flaw::NotElf);
        }
        let header = table(file, 0, 1, |header: &FileHeader| *header).ok_or(Flaw::Refused)?[0];
        let is_native = header.e_machine.get(Native) == MACHINE;
        // The kernel pays no heed to the class, if the rest makes sense as 64-bit.
        let is_foreign = !is_native || header.e_ident.class == elf::ELFCLASS32;
        let read = is_native.then(|| Self::read(&header, file)).flatten();
        let parsed = read.ok_or(if is_foreign { Flaw::Foreign } else { Flaw::Refused })?;
        let is_sound = parsed.segments.len() * size_of::<ProgramHeader>() <= page
            && parsed.segments.iter().all(|it| it.kind != elf::PT_LOAD || it.is_sound(len, page))
            && parsed.loaded().is_sorted_by_key(|segment| segment.address)
            && !parsed.span(page).is_empty()
            && parsed.entry < ADDRESS_END;
        if is_sound { Ok(parsed) } else { Err(Flaw::Unsound) }
    }

    /// `None` where the kernel returns an error.
    fn read(header: &FileHeader, file: &(impl Source + ?Sized)) -> Option<Self> {
        let (kind, headers_offset) =
            (header.e_type.get(Native), header.e_phoff.get(Native) as usize);
        let [size, count] =
            [header.e_phentsize, header.e_phnum].map(|it| usize::from(it.get(Native)));
        let is_program = [elf::ET_EXEC, elf::ET_DYN].contains(&kind)
            && size == size_of::<ProgramHeader>()
            && (1..=MOST_HEADER_BYTES).contains(&(count * size));
        let segments = is_program.then(|| table(file, headers_offset, count, Segment::of))??;
        let interpreter = match segments.iter().find(|segment| segment.kind == elf::PT_INTERP) {
            Some(&Segment { offset, file_len, .. }) => {
                let fits = (2..=libc::PATH_MAX as usize).contains(&file_len);
                let text =
                    fits.then(|| file.bytes(offset, file_len))?.filter(|it| it.ends_with(&[0]))?;
                Some(text.into_iter().take_while(|byte| *byte != 0).collect())
            }
            None => None,
        };
        let entry = header.e_entry.get(Native) as usize;
        Some(Self { is_movable: kind == elf::ET_DYN, entry, headers_offset, segments, interpreter })
    }

    /// The offsets of a file's sections of instructions. The kernel reads no section, so they may be anything.
    pub fn code_sections(file: &[u8]) -> Option<Vec<Range<usize>>> {
        let header = table(file, 0, 1, |header: &FileHeader| *header)?[0];
        let (at, count) = (header.e_shoff.get(Native) as usize, header.e_shnum.get(Native).into());
        let sections = table(file, at, count, |section: &elf::SectionHeader64<Native>| {
            let is_code = section.sh_type.get(Native) == elf::SHT_PROGBITS
                && section.sh_flags.get(Native) & u64::from(elf::SHF_EXECINSTR) != 0;
            let start = section.sh_offset.get(Native) as usize;
            Some(start..start.checked_add(section.sh_size.get(Native) as usize)?)
                .filter(|_| is_code)
        })?;
        Some(sections.into_iter().flatten().collect())
    }

    pub fn loaded(&self) -> impl Iterator<Item = &Segment> + Clone {
        self.segments
            .iter()
            .filter(|segment| segment.kind == elf::PT_LOAD && (segment.len | segment.file_len) != 0)
    }

    /// The last segment of a kind, which is the one that the kernel heeds.
    pub fn segment(&self, kind: u32) -> Option<&Segment> {
        self.segments.iter().rfind(|segment| segment.kind == kind)
    }

    /// The pages that it is loaded in, and those between them.
    pub fn span(&self, page: usize) -> Range<usize> {
        let start = self.loaded().next().map_or(0, |first| first.address / page * page);
        start
            ..self
                .loaded()
                .map(|it| (it.address + it.len).next_multiple_of(page))
                .max()
                .unwrap_or(0)
    }

    /// Where some bytes that are loaded come from.
    pub fn offset_of(&self, address: usize, len: usize) -> Option<usize> {
        self.loaded().find_map(|segment| {
            let inside = address.checked_sub(segment.address)?;
            (inside.checked_add(len)? <= segment.file_len).then(|| segment.offset + inside)
        })
    }

    /// Where its program headers are loaded, or 0.
    #[cfg_attr(not(any(standalone, test)), expect(dead_code, reason = "only the loader asks"))]
    pub fn headers_address(&self) -> usize {
        let mut inside = self.loaded().filter_map(|segment| {
            let inside = self.headers_offset.checked_sub(segment.offset)?;
            (inside < segment.file_len).then(|| segment.address + inside)
        });
        inside.next().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::executable::symbols::Symbols;

    const PAGE: usize = 4096;

    fn parse(file: &[u8]) -> Result<Elf, Flaw> {
        Elf::parse(file, file.len(), PAGE)
    }

    /// A file, or the same with some of the numbers in its first page changed, and perhaps cut short.
    fn damaged(whole: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
        let mut file = whole.to_vec();
        for _ in 0..random.usize(0..4) {
            let width = 1 << random.usize(0..4);
            let reach = [64, 900, PAGE][random.usize(0..3)];
            let at = random.usize(0..reach / width) * width;
            let values = [
                0,
                1,
                u64::MAX,
                1 << 63,
                1 << 47,
                whole.len() as u64,
                random.u64(..),
                random.u64(..4096),
            ];
            let value = values[random.usize(..values.len())].wrapping_sub(random.u64(0..2));
            file[at..at + width].copy_from_slice(&value.to_le_bytes()[..width]);
        }
        if random.u8(0..4) == 0 {
            let most = [100, 1000, whole.len()][random.usize(0..3)];
            file.truncate(random.usize(..most));
        }
        file
    }

    #[test]
    fn whatever_the_damage_all_that_passes_lies_inside_the_file_and_the_address_space() {
        let whole = std::fs::read("/bin/true").unwrap();
        assert!(parse(&whole).unwrap().interpreter.unwrap().starts_with(b"/"));
        let mut outcomes = Vec::new();
        for seed in 0..20_000 {
            let file = damaged(&whole, &mut fastrand::Rng::with_seed(seed));
            let parsed = parse(&file);
            outcomes.push(parsed.as_ref().err().copied());
            let Ok(elf) = parsed else { continue };
            let span = elf.span(PAGE);
            assert!(span.start < span.end && span.end <= ADDRESS_END, "seed {seed}");
            for segment in elf.loaded() {
                assert!(
                    span.start <= segment.address && segment.address + segment.len <= span.end,
                    "seed {seed}"
                );
                assert!(
                    segment.file_len == 0
                        || file.get(segment.offset..segment.offset + segment.file_len).is_some(),
                    "seed {seed}"
                );
            }
            assert!(elf.headers_address() < span.end, "seed {seed}");
            let symbols = Symbols::in_file(&elf, &file[..]);
            assert!(
                symbols.is_none_or(|it| (it.first_library(), it.find("no such name")).1.is_none()),
                "seed {seed}"
            );
        }
        let flaws = [Flaw::NotElf, Flaw::Foreign, Flaw::Refused, Flaw::Unsound].map(Some);
        assert!(flaws.iter().chain([&None]).all(|outcome| outcomes.contains(outcome)));
    }
}
