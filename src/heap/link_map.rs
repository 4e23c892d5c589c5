//! Finds the loaded objects, and changes the function pointers that they call through.

use std::ffi::{CStr, c_void};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sys::{self, vm};

/// An executable or a shared library.
#[derive(Clone, Default)]
pub struct Object {
    #[cfg_attr(not(feature = "preload"), expect(dead_code, reason = "only `malloc` asks"))]
    pub code: Range<usize>,
    /// Its tables of pointers, which were made read-only once the loader had filled them.
    tables: Range<usize>,
}

/// The definition of a symbol that comes after this object's own.
pub fn next(name: &CStr) -> usize {
    // SAFETY: the name is a C string.
    unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) as usize }
}

/// A function of libc's that ours stands in for, found when it is first wanted.
pub struct Real(&'static CStr, AtomicUsize);

impl Real {
    pub const fn new(name: &'static CStr) -> Self {
        Self(name, AtomicUsize::new(0))
    }

    /// For macros, which cannot make a C string. The name must end with its only NUL.
    pub const fn named(name: &'static str) -> Self {
        match CStr::from_bytes_with_nul(name.as_bytes()) {
            Ok(name) => Self::new(name),
            Err(_) => panic!("the name is no C string"),
        }
    }

    pub fn address(&self) -> usize {
        if self.1.load(Relaxed) == 0 {
            self.1.store(next(self.0), Relaxed);
        }
        self.1.load(Relaxed)
    }
}

unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, search: *mut c_void) -> i32 {
    // SAFETY: the loader describes a live object, and `search` is what `Object::holding` passed.
    let (base, headers, (address, found)) = unsafe {
        let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
        ((*info).dlpi_addr, headers, &mut *search.cast::<(usize, Option<Object>)>())
    };
    let segments = |kind: u32| {
        let headers = headers.iter().filter(move |header| header.p_type == kind);
        headers.map(move |h| {
            (h.p_flags, (base + h.p_vaddr) as usize..(base + h.p_vaddr + h.p_memsz) as usize)
        })
    };
    if !segments(libc::PT_LOAD).any(|(_, range)| range.contains(address)) {
        return 0;
    }
    let code = segments(libc::PT_LOAD).find(|(flags, _)| flags & libc::PF_X != 0);
    let [code, tables] =
        [code, segments(libc::PT_GNU_RELRO).next()].map(|found| found.unwrap_or_default().1);
    *found = Some(Object { code, tables });
    1
}

impl Object {
    pub fn holding(address: usize) -> Option<Self> {
        let mut search: (usize, Option<Self>) = (address, None);
        // SAFETY: `visit` takes that pointer for what it is.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
        search.1
    }

    /// Replaces each first function of a pair with the second. Returns how many pointers changed.
    ///
    /// # Safety
    ///
    /// The functions of a pair must be interchangeable.
    pub unsafe fn redirect(&self, pairs: &[(usize, usize)]) -> usize {
        let page = sys::info::page_size();
        // The loader protects whole pages only.
        let protected = self.tables.start / page * page..self.tables.end / page * page;
        // SAFETY: the tables are mapped, and an aligned word changes in one step.
        unsafe {
            if vm::protect(protected.clone(), vm::READ_WRITE).is_err() {
                return 0;
            }
            let words = self.tables.start.div_ceil(8)..self.tables.end / 8;
            let changed = words.map(|word| (word * 8) as *mut usize).filter_map(|place| {
                let (_, new) =
                    pairs.iter().find(|(old, _)| *old != 0 && *old == place.read_volatile())?;
                place.write_volatile(*new);
                Some(())
            });
            let count = changed.count();
            let _ = vm::protect(protected, libc::PROT_READ);
            count
        }
    }
}
