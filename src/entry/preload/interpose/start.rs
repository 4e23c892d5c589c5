//! Starts the pager, at the first call that needs it.

use std::ops::Range;
use std::ptr::null_mut;
use std::sync::{Once, OnceLock};

use super::originals;
use super::paths;
use super::program::environ;
use crate::entry::heap::blocks::Heap;
use crate::entry::heap::io;
use crate::entry::preload::inherit::{Run, fail, go_on_without_pager};
use crate::error::Result;
use crate::sys::object::Object;
use crate::sys::{self, link_map, marks};
use crate::tenancy::link::RunKey;

/// The code of the C library and of the loader, if this process is paged.
pub static SYSTEM_CODE: OnceLock<[Range<usize>; 2]> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = {
    extern "C" fn start() {
        heap();
    }
    start
};

/// Whether the process's `free` is this one, and not one in the executable. An executable that only
/// takes the function's address has a stub, which leads here.
fn is_in_charge() -> bool {
    const SYMBOL: i32 = 1;
    // SAFETY: the name is a C string, and the loader fills in what the pointers point to.
    unsafe {
        let theirs = libc::dlsym(libc::RTLD_DEFAULT, c"free".as_ptr());
        let ours = Object::holding(is_in_charge as *const () as usize).unwrap_or_default();
        let (mut info, mut symbol) = (std::mem::zeroed(), null_mut());
        ours.code.contains(&(theirs as usize))
            || (libc::dladdr1(theirs, &mut info, &mut symbol, SYMBOL) != 0
                && symbol
                    .cast::<libc::Elf64_Sym>()
                    .as_ref()
                    .is_none_or(|symbol| symbol.st_shndx == 0))
    }
}

fn start() -> Result<()> {
    // Later, a signal handler or a pager's thread could not take the loader's lock to find them.
    io::resolve();
    paths::resolve();
    originals::resolve();
    sys::process::loaders().count();
    let Some(text) = std::env::var_os(RunKey::VARIABLE) else { return Ok(()) };
    let (run_key, options) = Run::join(&text.to_string_lossy())?;
    if !is_in_charge() {
        run_key.report_uncapped(&sys::process::name(), "has a malloc of its own", false);
        return Ok(());
    }
    // SAFETY: the call has no requirements.
    let loader = unsafe { libc::getauxval(libc::AT_BASE) } as usize;
    let loader = if loader == 0 { link_map::next(c"__tls_get_addr") } else { loader };
    let code = [link_map::next(c"gnu_get_libc_version"), loader].map(Object::holding);
    SYSTEM_CODE.get_or_init(|| code.map(|object| object.unwrap_or_default().code));
    match Heap::start(options, Some(run_key)) {
        Ok(heap) => heap.wrapping.into_iter().for_each(|wrapping| _ = io::wrap(wrapping, false)),
        Err(error) => return go_on_without_pager(run_key, error),
    }
    Ok(())
}

/// The heap, unless this thread is doing the pager's own work. Other libraries start before this
/// one does, so whichever call comes first starts it.
#[inline]
pub fn heap() -> Option<&'static Heap> {
    static STARTED: Once = Once::new();
    if marks::uses_unpaged_alloc() {
        return None;
    }
    // Until libc has started there is no environment.
    // SAFETY: only the pointer is read.
    if !STARTED.is_completed() && unsafe { !environ.is_null() } {
        STARTED.call_once(|| {
            if let Err(error) = marks::with_unpaged_alloc(start) {
                marks::with_unpaged_alloc(|| fail(&error));
            }
        });
    }
    Heap::get()
}
