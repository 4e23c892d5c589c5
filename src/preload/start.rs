//! Starts the pager, at the first call that needs it.

use std::ops::Range;
use std::ptr::null_mut;
use std::sync::{Once, OnceLock};

use super::inherit::Run;
use super::originals::{self, environ};
use super::paths;
use crate::error::{Error, Result};
use crate::heap::blocks::Heap;
use crate::heap::io;
use crate::heap::link_map::{self, Object};
use crate::options::Options;
use crate::sys::{self, marks};
use crate::tenancy::link::Invitation;

/// What the `pagecap` command exits with for a failure of its own.
const FAILURE: i32 = 125;

/// The code of the C library and of the loader, if this process is paged.
pub static SYSTEM_CODE: OnceLock<[Range<usize>; 2]> = OnceLock::new();

/// Tells `PagedAlloc` that the heap is seen to.
#[unsafe(export_name = "pagecap_preloaded")]
static PRELOADED: u8 = 1;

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
    let Some(text) = std::env::var_os(Invitation::VARIABLE) else { return Ok(()) };
    let text = text.to_string_lossy();
    let mut parts = text.split(Invitation::SEPARATOR);
    let spoilt =
        || Error::Invalid(format!("{} has been changed; leave it alone", Invitation::VARIABLE));
    let invitation = parts.next().and_then(Invitation::parse).ok_or_else(spoilt)?;
    Run::remember(invitation, &text);
    let mut options = Options::default();
    for part in parts {
        let (name, value) = part.split_once('=').ok_or_else(spoilt)?;
        match name {
            "record" => options.record = Some(value.into()),
            Invitation::LIBRARY => {}
            _ => options.set(name, value)?,
        }
    }
    let report = |reason: &str, may_stop: bool| {
        let name = nix::sys::prctl::get_name().unwrap_or_default();
        invitation.report_uncapped(&name.to_string_lossy(), reason, may_stop)
    };
    if !is_in_charge() {
        report("has a malloc of its own", false);
        return Ok(());
    }
    // SAFETY: the call has no requirements.
    let loader = unsafe { libc::getauxval(libc::AT_BASE) } as usize;
    let loader = if loader == 0 { link_map::next(c"__tls_get_addr") } else { loader };
    let code = [link_map::next(c"gnu_get_libc_version"), loader].map(Object::holding);
    SYSTEM_CODE.get_or_init(|| code.map(|object| object.unwrap_or_default().code));
    match Heap::start(options, Some(invitation)) {
        Ok(heap) => heap.wrapping.into_iter().for_each(|wrapping| _ = io::wrap(wrapping, false)),
        Err(error) if report(&format!("has no pager: {error}"), true) => return Err(error),
        Err(_) => {}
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
                marks::with_unpaged_alloc(|| sys::stderr::say(&error.to_string()));
                sys::process::exit(FAILURE);
            }
        });
    }
    Heap::get()
}
