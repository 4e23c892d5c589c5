//! Finds the loaded objects, and changes the function pointers that they call through.

use std::ffi::{CStr, c_void};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{info, vm};

/// A module's thread-local variables.
#[derive(Clone, Copy)]
pub struct Variables {
    pub module: usize,
    /// What the first of them start as. The rest of `len` is zeros.
    pub image: &'static [u8],
    pub len: usize,
    /// Where they are in this thread, or 0.
    pub here: usize,
}

/// An executable or a shared library.
#[derive(Clone, Default)]
pub struct Object {
    pub base: usize,
    /// All that is loaded of it.
    pub span: Range<usize>,
    pub code: Range<usize>,
    /// Its static data that starts as zeros.
    pub zeros: Range<usize>,
    pub variables: Option<Variables>,
    /// The address of its dynamic section.
    pub dynamic: usize,
    /// Its tables of pointers, which were made read-only once the loader had filled them.
    tables: Range<usize>,
}

/// The definition of a symbol that comes after this object's own.
pub fn next(name: &CStr) -> usize {
    // SAFETY: the name is a C string.
    unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) as usize }
}

/// Whether `pagecap run` has preloaded its library into this process.
pub fn is_under_run() -> bool {
    // SAFETY: the name is a C string.
    !unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"pagecap_preloaded".as_ptr()) }.is_null()
}

/// A function of libc's that ours stands in for, found when it is first wanted.
#[cfg(not(all(feature = "preload", gate)))]
pub struct Real(&'static CStr, AtomicUsize);

#[cfg(not(all(feature = "preload", gate)))]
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

/// What to call in place of `dl_iterate_phdr`, or 0.
pub static ITERATOR: AtomicUsize = AtomicUsize::new(0);

/// Calls `visit` with each loaded object, until that returns true. It holds the loader's lock.
pub fn find(mut visit: impl FnMut(Object) -> bool) {
    type Visit<'a> = &'a mut dyn FnMut(Object) -> bool;

    unsafe extern "C" fn each(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> i32 {
        // SAFETY: the loader describes a live object, and `visit` is what `find` passed.
        unsafe { (*visit.cast::<Visit<'_>>())(Object::describe(&*info)).into() }
    }

    let mut visit: Visit<'_> = &mut visit;
    // SAFETY: `each` takes that pointer for what it is, and any iterator is libc's.
    unsafe {
        type Each = unsafe extern "C" fn(*mut libc::dl_phdr_info, usize, *mut c_void) -> i32;
        type Iterate = unsafe extern "C" fn(Option<Each>, *mut c_void) -> i32;
        let chosen = std::mem::transmute::<usize, Option<Iterate>>(ITERATOR.load(Relaxed));
        chosen.unwrap_or(libc::dl_iterate_phdr)(Some(each), (&raw mut visit).cast())
    };
}

impl Object {
    /// # Safety
    ///
    /// The loader must have filled `info` in.
    unsafe fn describe(info: &libc::dl_phdr_info) -> Self {
        let mut object = Self { base: info.dlpi_addr as usize, ..Self::default() };
        // SAFETY: as required.
        for header in unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) }
        {
            let start = object.base.wrapping_add(header.p_vaddr as usize);
            let (filled, end) = (start + header.p_filesz as usize, start + header.p_memsz as usize);
            match header.p_type {
                libc::PT_LOAD => {
                    object.span =
                        if object.span.is_empty() { start } else { object.span.start }..end;
                    if header.p_flags & libc::PF_X != 0 && object.code.is_empty() {
                        object.code = start..end;
                    }
                    if header.p_flags & libc::PF_W != 0 && end - filled > object.zeros.len() {
                        object.zeros = filled..end;
                    }
                }
                libc::PT_GNU_RELRO => object.tables = start..end,
                libc::PT_DYNAMIC => object.dynamic = start,
                libc::PT_TLS => {
                    object.variables = Some(Variables {
                        module: info.dlpi_tls_modid,
                        // SAFETY: the image is part of a loaded segment. An empty one may have no address.
                        image: unsafe {
                            std::slice::from_raw_parts(start.max(1) as *const u8, filled - start)
                        },
                        len: end - start,
                        here: info.dlpi_tls_data as usize,
                    });
                }
                _ => {}
            }
        }
        object
    }

    /// An object of which only the symbol table is known.
    #[cfg(feature = "preload")]
    pub fn at(base: usize, dynamic: usize) -> Self {
        Self { base, dynamic, ..Self::default() }
    }

    pub fn holding(address: usize) -> Option<Self> {
        let mut found = None;
        find(|object| {
            found = object.span.contains(&address).then_some(object);
            found.is_some()
        });
        found
    }

    /// The one that this code is in.
    pub fn this() -> Option<Self> {
        Self::holding(next as *const () as usize)
    }

    /// No other library has a reason to stand in for this function.
    #[cfg(target_env = "gnu")]
    pub fn libc() -> Option<Self> {
        Self::holding(libc::gnu_get_libc_version as *const () as usize)
    }

    /// Replaces each first function of a pair with the second. Returns how many pointers changed.
    ///
    /// # Safety
    ///
    /// The functions of a pair must be interchangeable.
    pub unsafe fn redirect(&self, pairs: &[(usize, usize)]) -> usize {
        let page = info::page_size();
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
