//! Points this library's imports at libc's own functions. Another preloaded library may stand in for them,
//! as libfaketime does for the clock, and would then run inside the pager with its state on the heap.

use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering::Relaxed;

use libc::{Elf64_Rela, Elf64_Sym};
use object::elf;

use crate::sys::link_map::{self, Object};

/// In a symbol's version: it is not the default one.
const HIDDEN: u16 = 0x8000;

/// An entry of an object's dynamic section. The loader has made those that are addresses absolute.
fn dynamic(object: &Object, tag: u32) -> Option<usize> {
    // SAFETY: the section is loaded, and ends with a null tag.
    let entries =
        (0..).map(|index| unsafe { (object.dynamic as *const [usize; 2]).add(index).read() });
    entries
        .take_while(|[found, _]| *found != 0)
        .find_map(|[found, value]| (found == tag as usize).then_some(value))
}

/// An object's symbol and its name.
///
/// # Safety
///
/// The index must be in its table.
unsafe fn symbol(object: &Object, index: usize) -> Option<(&'static Elf64_Sym, &'static CStr)> {
    // SAFETY: as required, and both tables are loaded.
    unsafe {
        let symbol = &*(dynamic(object, elf::DT_SYMTAB)? as *const Elf64_Sym).add(index);
        Some((
            symbol,
            CStr::from_ptr(
                (dynamic(object, elf::DT_STRTAB)? + symbol.st_name as usize) as *const _,
            ),
        ))
    }
}

/// The function that an object itself defines by a name. `dlsym` cannot be asked about libc alone
/// without `dlopen`, for which it is too early.
fn function_in(object: &Object, name: &CStr) -> Option<usize> {
    let (table, versions) =
        (dynamic(object, elf::DT_GNU_HASH)? as *const u32, dynamic(object, elf::DT_VERSYM)?);
    let hash = elf::gnu_hash(name.to_bytes()) as usize;
    // SAFETY: this follows the table's own layout, and each chain ends with an odd word.
    unsafe {
        let [buckets, first, filter_words] =
            table.cast::<[u32; 3]>().read().map(|word| word as usize);
        let bucket_list = table.add(4 + 2 * filter_words);
        let mut index = Some(bucket_list.add(hash % buckets).read() as usize)
            .filter(|index| *index >= first)?;
        loop {
            let (found, its_name) = symbol(object, index)?;
            if its_name == name && (versions as *const u16).add(index).read() & HIDDEN == 0 {
                let address = object.base + found.st_value as usize;
                return match found.st_info & 0xf {
                    elf::STT_FUNC => Some(address),
                    elf::STT_GNU_IFUNC => {
                        Some(std::mem::transmute::<usize, extern "C" fn() -> usize>(address)())
                    }
                    _ => None,
                };
            }
            (bucket_list.add(buckets + index - first).read() & 1 == 0).then(|| index += 1)?;
        }
    }
}

/// The loader's `struct link_map`.
#[repr(C)]
struct Loaded {
    base: usize,
    name: *const c_char,
    dynamic: usize,
    next: *const Loaded,
}

/// libc's `dl_iterate_phdr`, found through the loader's list for debuggers. One that stands in for it may
/// not work yet.
fn own_iterator() -> Option<usize> {
    unsafe extern "C" {
        /// A version, and the first object.
        static _r_debug: [*const Loaded; 2];
    }

    // SAFETY: the list does not change while a library starts.
    unsafe {
        let mut all = std::iter::successors(_r_debug[1].as_ref(), |loaded| loaded.next.as_ref());
        let libc =
            all.find(|loaded| CStr::from_ptr(loaded.name).to_bytes().ends_with(b"/libc.so.6"))?;
        function_in(&Object::at(libc.base, libc.dynamic), c"dl_iterate_phdr")
    }
}

/// Returns the names of the functions that something else stood in for.
pub fn bind_to_libc() -> Vec<&'static CStr> {
    own_iterator().inspect(|address| link_map::ITERATOR.store(*address, Relaxed));
    let (Some(this), Some(libc)) = (Object::this(), Object::libc()) else { return Vec::new() };
    let tables = [(elf::DT_RELA, elf::DT_RELASZ), (elf::DT_JMPREL, elf::DT_PLTRELSZ)];
    // SAFETY: each is a loaded table of relocations, and each of those names a symbol and a word.
    unsafe {
        let relocations = tables.into_iter().filter_map(|(start, size)| {
            let (start, size) = (dynamic(&this, start)?, dynamic(&this, size)?);
            Some(std::slice::from_raw_parts(
                start as *const Elf64_Rela,
                size / size_of::<Elf64_Rela>(),
            ))
        });
        let imports = relocations.flatten().filter(|one| {
            [elf::R_X86_64_GLOB_DAT, elf::R_X86_64_JUMP_SLOT].contains(&(one.r_info as u32))
        });
        let foreign = imports.filter_map(|one| {
            let bound = ((this.base + one.r_offset as usize) as *const usize).read();
            (bound != 0 && !libc.span.contains(&bound) && !this.span.contains(&bound))
                .then_some(())?;
            let (_, name) = symbol(&this, (one.r_info >> 32) as usize)?;
            Some(((bound, function_in(&libc, name).filter(|own| *own != bound)?), name))
        });
        let (pairs, names): (Vec<(usize, usize)>, _) = foreign.unzip();
        if !pairs.is_empty() {
            this.redirect(&pairs);
        }
        names
    }
}
