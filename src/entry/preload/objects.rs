//! Reads the objects that are loaded from their own headers, as no function of the program's may be asked.

use libc::Elf64_Phdr;
use object::elf;

use crate::executable::elf::Source;
use crate::executable::symbols::Symbols;
use crate::sys::object::Object;
use crate::sys::vm;

/// One that stays loaded.
#[derive(Clone, Copy)]
pub struct Loaded {
    /// What was added to the addresses in its file.
    pub base: usize,
    headers: &'static [Elf64_Phdr],
}

/// By the addresses in its file. glibc has made some of those in a dynamic section absolute.
impl Source for Loaded {
    fn read(&self, at: usize, buffer: &mut [u8]) -> Option<()> {
        let at = at.checked_sub(self.base).unwrap_or(at);
        let holds = |header: &Elf64_Phdr| {
            let end = at
                .checked_sub(header.p_vaddr as usize)
                .and_then(|inside| inside.checked_add(buffer.len()));
            header.p_type == elf::PT_LOAD
                && header.p_flags & elf::PF_R != 0
                && end.is_some_and(|end| end <= header.p_memsz as usize)
        };
        // SAFETY: the bytes lie in a segment that is loaded, and readable.
        let bytes = self.headers.iter().any(holds).then(|| unsafe {
            std::slice::from_raw_parts((self.base + at) as *const u8, buffer.len())
        });
        bytes.map(|bytes| buffer.copy_from_slice(bytes))
    }
}

/// glibc's `struct link_map`, as far as debuggers may read it.
#[repr(C)]
struct LinkMap {
    base: usize,
    name: usize,
    dynamic: usize,
    next: *const LinkMap,
}

fn auxiliary(key: libc::c_ulong) -> usize {
    // SAFETY: the call has no requirements.
    unsafe { libc::getauxval(key) as usize }
}

impl Loaded {
    /// The program that the auxiliary vector describes.
    pub fn program() -> Self {
        let at = auxiliary(libc::AT_PHDR);
        // SAFETY: glibc's loader has read the same headers.
        let headers = unsafe {
            std::slice::from_raw_parts(at as *const Elf64_Phdr, auxiliary(libc::AT_PHNUM))
        };
        let own = headers.iter().find(|header| header.p_type == elf::PT_PHDR);
        Self { base: own.map_or(0, |own| at - own.p_vaddr as usize), headers }
    }

    /// The kernel's code for reading the clock.
    pub fn vdso() -> Option<Self> {
        // SAFETY: its first page has its headers.
        let load = |base: usize| Self { base, headers: unsafe { Object::headers_at(base) } };
        Some(auxiliary(libc::AT_SYSINFO_EHDR)).filter(|base| *base != 0).map(load)
    }

    /// `None` for a library whose addresses do not start at 0, as its header is then somewhere else.
    fn library(entry: &LinkMap) -> Option<Self> {
        // SAFETY: the page is mapped, and is read no further unless it starts with an ELF header.
        let headers = unsafe {
            let has_header = entry.base != 0
                && vm::is_mapped(entry.base..entry.base + 1)
                && (entry.base as *const [u8; 4]).read() == elf::ELFMAG;
            has_header.then(|| Object::headers_at(entry.base))?
        };
        let library = Self { base: entry.base, headers };
        (library.dynamic()?.p_vaddr as usize + entry.base == entry.dynamic).then_some(library)
    }

    /// For the program: the libraries that glibc has loaded with it, but for the kernel's.
    pub fn libraries(self) -> Vec<Self> {
        let list = self.symbols().and_then(|symbols| symbols.value(elf::DT_DEBUG));
        // SAFETY: that is a version and the first entry, which is the program's. No other thread can change
        // the list while a library starts.
        unsafe {
            let first =
                list.and_then(|list| (list as *const [*const LinkMap; 2]).as_ref()?[1].as_ref());
            let all = std::iter::successors(first, |entry| entry.next.as_ref()).skip(1);
            all.filter(|entry| entry.base != auxiliary(libc::AT_SYSINFO_EHDR))
                .filter_map(Self::library)
                .collect()
        }
    }

    fn dynamic(self) -> Option<&'static Elf64_Phdr> {
        self.headers.iter().find(|header| header.p_type == elf::PT_DYNAMIC)
    }

    pub fn symbols(self) -> Option<Symbols<Self>> {
        Symbols::new(self, self.dynamic()?.p_vaddr as usize, self.dynamic()?.p_memsz as usize)
    }

    pub fn describe(self) -> Object {
        // SAFETY: it stays loaded.
        unsafe { Object::describe(self.base, self.headers) }
    }
}
