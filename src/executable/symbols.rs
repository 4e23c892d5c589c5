//! The dynamic section of an ELF object, in a file or in memory. Nothing in it is trusted.

use object::elf;

use super::elf::{Elf, Source};

const MOST_ENTRIES: usize = 1024;
/// No linker makes a longer chain in a hash table. A damaged one may be a circle.
const LONGEST_CHAIN: usize = 1024;
const SYMBOL_BYTES: usize = 24;

/// A program that has a sanitizer built in stands in for all of these, and hardly any other does.
pub const SANITIZERS_REPLACE: [&str; 3] = ["dl_iterate_phdr", "mmap", "strlen"];

/// A file, by the addresses that its bytes would have.
pub struct AsLoaded<'a, S: ?Sized>(&'a Elf, &'a S);

impl<S: Source + ?Sized> Source for AsLoaded<'_, S> {
    fn read(&self, address: usize, buffer: &mut [u8]) -> Option<()> {
        self.1.read(self.0.offset_of(address, buffer.len())?, buffer)
    }
}

pub struct Symbols<S> {
    /// By address.
    object: S,
    /// Each tag, and its value.
    entries: Vec<[usize; 2]>,
}

impl<'a, S: Source + ?Sized> Symbols<AsLoaded<'a, S>> {
    pub fn in_file(elf: &'a Elf, file: &'a S) -> Option<Self> {
        let section = elf.segment(elf::PT_DYNAMIC)?;
        Self::new(AsLoaded(elf, file), section.address, section.file_len)
    }
}

impl<S: Source> Symbols<S> {
    /// The dynamic section is at `address`, and has `len` bytes.
    pub fn new(object: S, address: usize, len: usize) -> Option<Self> {
        let mut entries = vec![[0; 2]; (len / size_of::<[usize; 2]>()).min(MOST_ENTRIES)];
        object.read(address, bytemuck::cast_slice_mut(&mut entries))?;
        entries.truncate(entries.iter().take_while(|[tag, _]| *tag != 0).count());
        Some(Self { object, entries })
    }

    /// That of the first entry with a tag.
    pub fn value(&self, tag: u32) -> Option<usize> {
        self.entries.iter().find_map(|[found, value]| (*found == tag as usize).then_some(*value))
    }

    fn text(&self, offset: usize, len: usize) -> Option<Vec<u8>> {
        self.object.bytes(self.value(elf::DT_STRTAB)?.checked_add(offset)?, len)
    }

    /// How the name of the first library that it needs begins.
    pub fn first_library(&self) -> Option<Vec<u8>> {
        self.text(self.value(elf::DT_NEEDED)?, 16)
    }

    /// An element of the array of words at `table`.
    fn word(&self, table: usize, index: usize) -> Option<usize> {
        self.object.value::<u32>(table.checked_add(4 * index)?).map(|word| word as usize)
    }

    /// A symbol's address, if it has this name, and is defined here.
    fn definition(&self, index: usize, name: &str) -> Option<usize> {
        let at = self.value(elf::DT_SYMTAB)?.checked_add(index * SYMBOL_BYTES)?;
        let [name_and_section, address] = self.object.value::<[usize; 2]>(at)?;
        let text = self.text(name_and_section as u32 as usize, name.len() + 1)?;
        (name_and_section >> 48 != 0 && text.strip_suffix(&[0]) == Some(name.as_bytes()))
            .then_some(address)
    }

    fn find_by_gnu_hash(&self, table: usize, name: &str) -> Option<usize> {
        let [buckets, first, filter_words] =
            self.object.value::<[u32; 3]>(table)?.map(|word| word as usize);
        let (hash, bucket_list) = (elf::gnu_hash(name.as_bytes()) as usize, 4 + 2 * filter_words);
        let start = self.word(table, bucket_list + hash.checked_rem(buckets)?)?;
        for index in start..start + LONGEST_CHAIN {
            let link = self.word(table, bucket_list + buckets + index.checked_sub(first)?)?;
            let found = (link | 1 == hash | 1).then(|| self.definition(index, name)).flatten();
            // An odd one is the last.
            if found.is_some() || link & 1 != 0 {
                return found;
            }
        }
        None
    }

    fn find_by_older_hash(&self, table: usize, name: &str) -> Option<usize> {
        let buckets = self.word(table, 0)?;
        let start =
            self.word(table, 2 + (elf::hash(name.as_bytes()) as usize).checked_rem(buckets)?);
        let chain = std::iter::successors(start, |index| self.word(table, 2 + buckets + index));
        chain
            .take_while(|index| *index != 0)
            .take(LONGEST_CHAIN)
            .find_map(|index| self.definition(index, name))
    }

    /// The address of what it exports by a name.
    pub fn find(&self, name: &str) -> Option<usize> {
        match self.value(elf::DT_GNU_HASH) {
            Some(table) => self.find_by_gnu_hash(table, name),
            None => self.find_by_older_hash(self.value(elf::DT_HASH)?, name),
        }
    }

    pub fn exports(&self, names: &[&str]) -> bool {
        names.iter().all(|name| self.find(name).is_some())
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn only_what_is_defined_is_found_with_either_kind_of_hash_table() {
        let folder = tempfile::tempdir().unwrap();
        let (source, library) = (folder.path().join("a.c"), folder.path().join("a.so"));
        std::fs::write(
            &source,
            "int puts(const char *); int greet(void) { return puts(\"hello\"); }",
        )
        .unwrap();
        for style in ["-Wl,--hash-style=gnu", "-Wl,--hash-style=sysv"] {
            let mut cc = Command::new("cc");
            assert!(
                cc.args(["-shared", "-fPIC", style, "-o"])
                    .arg(&library)
                    .arg(&source)
                    .status()
                    .unwrap()
                    .success()
            );
            let file = std::fs::read(&library).unwrap();
            let elf = Elf::parse(&file[..], file.len(), crate::sys::info::page_size()).unwrap();
            let symbols = Symbols::in_file(&elf, &file[..]).unwrap();
            assert_eq!(
                ["greet", "gree", "puts"].map(|name| symbols.exports(&[name])),
                [true, false, false]
            );
            assert!(symbols.first_library().unwrap().starts_with(b"libc.so"));
        }
    }
}
