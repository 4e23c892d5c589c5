//! The library that `pagecap run` preloads: it stands in for libc's memory calls.
//!
//! # Safety
//!
//! Each exported function has the contract of the one that it replaces.
#![allow(unsafe_code)]

mod exec;
mod inherit;
mod malloc;
mod paths;
mod process;
mod vm;

use std::ops::Range;
use std::sync::{Once, OnceLock};

use crate::heap::link_map::{self, Object};
use crate::heap::{Heap, io};
use crate::options::Options;
use crate::sys::{self, thread};
use crate::tenancy::link::Invitation;
use crate::{Error, Result};

/// What the `pagecap` command exits with for a failure of its own.
const FAILURE: i32 = 125;

/// The code of the C library and of the loader, if this process is paged.
static SYSTEM_CODE: OnceLock<[Range<usize>; 2]> = OnceLock::new();

/// libc's function of a name.
macro_rules! next {
    ($name:literal as $type:ty) => {{
        static REAL: crate::heap::link_map::Real = crate::heap::link_map::Real::new($name);
        std::mem::transmute::<usize, $type>(REAL.address())
    }};
}
use next;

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

fn start() -> Result<()> {
    // Later, a signal handler or a pager's thread could not take the loader's lock to find them.
    io::resolve();
    paths::resolve();
    process::resolve();
    let Some(text) = std::env::var_os(Invitation::VARIABLE) else { return Ok(()) };
    let text = text.to_string_lossy();
    let mut parts = text.split(Invitation::SEPARATOR);
    let spoilt =
        || Error::Invalid(format!("{} has been changed; leave it alone", Invitation::VARIABLE));
    let invitation = parts.next().and_then(Invitation::parse).ok_or_else(spoilt)?;
    exec::remember(invitation, &text);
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
    if !malloc::is_in_charge() {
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
fn heap() -> Option<&'static Heap> {
    static STARTED: Once = Once::new();
    if thread::is_inside() {
        return None;
    }
    // Until libc has started there is no environment.
    // SAFETY: only the pointer is read.
    if !STARTED.is_completed() && unsafe { !exec::environ.is_null() } {
        STARTED.call_once(|| {
            if let Err(error) = thread::inside(start) {
                thread::inside(|| sys::say(&error.to_string()));
                sys::exit(FAILURE);
            }
        });
    }
    Heap::get()
}
