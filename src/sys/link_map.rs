//! Asks libc for the loaded objects, and changes the function pointers that they call through.

use std::ffi::c_void;

use super::object::{Object, Variables};
use super::{info, vm};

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
        Self::holding(is_under_run as *const () as usize)
    }

    /// No other library has a reason to stand in for this function.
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
