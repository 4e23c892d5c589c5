//! Asks libc for the loaded objects, and changes the function pointers that they call through.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::object::{Object, Variables};
use super::{info, vm};

/// The definition of a symbol that comes after this object's own.
pub fn next(name: &CStr) -> usize {
    // SAFETY: the name is a C string.
    unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) as usize }
}

/// Whether `pagecap run` has put its library into this process. Call it only while this crate's gate is off.
pub fn is_under_run() -> bool {
    // A gate answers so to any mode of syscall user dispatch but off. The kernel knows no such mode.
    let dispatch = [59, 0x7061_6765, 0, 0, 0, 0];
    // SAFETY: the call takes only numbers, and the name is a C string.
    unsafe {
        vm::call(libc::SYS_prctl, dispatch) == Err(nix::Error::EBUSY)
            || !libc::dlsym(libc::RTLD_DEFAULT, c"pagecap_preloaded".as_ptr()).is_null()
    }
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

/// Calls `visit` with each loaded object, until that returns true. It holds the loader's lock.
pub fn find(mut visit: impl FnMut(Object) -> bool) {
    type Visit<'a> = &'a mut dyn FnMut(Object) -> bool;

    unsafe extern "C" fn each(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> i32 {
        // SAFETY: the loader describes a live object, and `visit` is what `find` passed.
        unsafe {
            let info = &*info;
            let headers = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
            let mut object = Object::describe(info.dlpi_addr as usize, headers);
            let (module, here) = (info.dlpi_tls_modid, info.dlpi_tls_data as usize);
            object.variables = object.variables.map(|it| Variables { module, here, ..it });
            (*visit.cast::<Visit<'_>>())(object).into()
        }
    }

    let mut visit: Visit<'_> = &mut visit;
    // SAFETY: `each` takes that pointer for what it is.
    unsafe { libc::dl_iterate_phdr(Some(each), (&raw mut visit).cast()) };
}

impl Object {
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
