//! An executable or a shared library that is loaded.

use std::ops::Range;

/// A module's thread-local variables.
#[derive(Clone, Copy)]
#[cfg_attr(standalone, expect(dead_code, reason = "it is the only module"))]
pub struct Variables {
    pub module: usize,
    /// What the first of them start as. The rest of `len` is zeros.
    pub image: &'static [u8],
    pub len: usize,
    /// Where they are in this thread, or 0.
    pub here: usize,
}

#[derive(Clone, Default)]
pub struct Object {
    /// What was added to the addresses in its file.
    pub base: usize,
    /// All that is loaded of it.
    pub span: Range<usize>,
    pub code: Range<usize>,
    /// Its static data that starts as zeros.
    pub zeros: Range<usize>,
    /// Its static data that comes from its file, and stays writable.
    pub data: Range<usize>,
    pub variables: Option<Variables>,
    /// Its tables of pointers, which were made read-only once the loader had filled them.
    pub tables: Range<usize>,
}

impl Object {
    /// # Safety
    ///
    /// The headers must be those of an object that is loaded at `base`, and stays so.
    pub unsafe fn describe(base: usize, headers: &[libc::Elf64_Phdr]) -> Self {
        let mut object = Self { base, ..Self::default() };
        for header in headers {
            let start = object.base.wrapping_add(header.p_vaddr as usize);
            let (filled, end) = (start + header.p_filesz as usize, start + header.p_memsz as usize);
            match header.p_type {
                libc::PT_LOAD => {
                    object.span =
                        if object.span.is_empty() { start } else { object.span.start }..end;
                    if header.p_flags == libc::PF_R | libc::PF_X && object.code.is_empty() {
                        object.code = start..end;
                    }
                    let parts =
                        [(&mut object.data, start..filled), (&mut object.zeros, filled..end)];
                    for (largest, part) in parts {
                        if header.p_flags == libc::PF_R | libc::PF_W && part.len() > largest.len() {
                            *largest = part;
                        }
                    }
                }
                libc::PT_GNU_RELRO => object.tables = start..end,
                libc::PT_TLS => {
                    object.variables = Some(Variables {
                        module: 0,
                        // SAFETY: the image is part of a loaded segment. An empty one may have no address.
                        image: unsafe {
                            std::slice::from_raw_parts(start.max(1) as *const u8, filled - start)
                        },
                        len: end - start,
                        here: 0,
                    });
                }
                _ => {}
            }
        }
        if object.data.contains(&object.tables.start) {
            object.data.start = object.tables.end.min(object.data.end);
        }
        object
    }

    /// The program headers of an object whose ELF header is loaded at an address.
    ///
    /// # Safety
    ///
    /// It must be, and stay so.
    #[cfg(standalone)]
    pub unsafe fn headers_at(address: usize) -> &'static [libc::Elf64_Phdr] {
        // SAFETY: as required, and the program headers follow it.
        unsafe {
            let header = &*(address as *const libc::Elf64_Ehdr);
            std::slice::from_raw_parts(
                (address + header.e_phoff as usize) as *const _,
                header.e_phnum.into(),
            )
        }
    }

    /// The one that this code is in.
    #[cfg(standalone)]
    pub fn this() -> Option<Self> {
        unsafe extern "C" {
            safe static __ehdr_start: u8;
        }
        let base = &raw const __ehdr_start as usize;
        // SAFETY: the linker defines the symbol only if the header is loaded.
        Some(unsafe { Self::describe(base, Self::headers_at(base)) })
    }
}
