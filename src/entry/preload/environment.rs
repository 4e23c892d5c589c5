//! The environment of a program that is about to start. It keeps that program under the cap even if it is
//! given a new one, and keeps the library from one that would die of it.
//!
//! # Safety
//!
//! Every string and list must be as `execve` takes it.

use std::ffi::{CStr, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::inherit::Run;
use crate::executable::{candidates, is_runnable};
use crate::sys::marks;
use crate::tenancy::link::RunKey;

pub type Strings = *const *const c_char;

unsafe extern "C" {
    pub static mut environ: Strings;
}

const PRELOAD: &[u8] = b"LD_PRELOAD=";
/// Words of stack for a new environment. After `vfork`, what is allocated for it is never freed.
const WORDS: usize = 1024;

/// # Safety
///
/// `list` must be null, or C strings that end with a null pointer.
pub unsafe fn each<'a>(list: Strings) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: as required.
    let entry = move |i: usize| unsafe {
        let entry = (!list.is_null()).then(|| *list.add(i))?;
        (!entry.is_null()).then(|| CStr::from_ptr(entry))
    };
    (0..).map_while(entry)
}

/// How a call names the program.
#[derive(Clone, Copy)]
pub enum Program {
    /// From a folder's descriptor, or with an empty path, the descriptor itself.
    At(i32, *const c_char),
    #[cfg_attr(gate, expect(dead_code, reason = "the gate sees only the kernel's calls"))]
    Searched(*const c_char),
}

impl Program {
    pub unsafe fn text<'a>(self) -> &'a [u8] {
        let (Self::At(_, text) | Self::Searched(text)) = self;
        // SAFETY: see the module.
        if text.is_null() { b"" } else { unsafe { CStr::from_ptr(text) }.to_bytes() }
    }

    /// The file, if running it could succeed.
    unsafe fn find(self) -> Option<PathBuf> {
        // SAFETY: see the module.
        let name = OsStr::from_bytes(unsafe { self.text() });
        let places = match self {
            Self::At(libc::AT_FDCWD, _) => vec![name.into()],
            Self::At(fd, _) => {
                let file = std::fs::read_link(format!("/proc/self/fd/{fd}")).unwrap_or_default();
                let both = [file, format!("/proc/self/fd/{fd}").into()];
                both.map(|at: PathBuf| if name.is_empty() { at } else { at.join(name) }).into()
            }
            Self::Searched(_) => {
                // SAFETY: an environment is a list of C strings.
                let mut entries = unsafe { each(environ) };
                let search_path = entries.find_map(|entry| entry.to_bytes().strip_prefix(b"PATH="));
                candidates(name, search_path.map(OsStr::from_bytes))
            }
        };
        places.into_iter().find(|place| is_runnable(Path::new(place)))
    }
}

/// Calls `exec` with the environment `given`, but with the two variables as the program needs them.
/// `uncappable` is a reason to keep the library from it.
pub unsafe fn with_cap<T>(
    program: Program,
    given: Strings,
    uncappable: Option<&str>,
    exec: impl FnOnce(Strings) -> T,
) -> T {
    let Some((run, run_entry)) = Run::current().map(|run| (run, &run.entry)) else {
        return exec(given);
    };
    // SAFETY: an environment is a list of C strings.
    let entries = || unsafe { each(given) };
    let name = &run_entry.as_bytes()[..=RunKey::VARIABLE.len()];
    let inherited = entries().find(|entry| entry.to_bytes().starts_with(name));
    // A run inside this one has its own library.
    if inherited.is_some_and(|entry| entry != run_entry.as_c_str()) {
        return exec(given);
    }
    let library = marks::with_unpaged_alloc(|| {
        // SAFETY: see the module.
        run.library_for(unsafe { program.find() }.as_deref(), uncappable)
    });
    let preloads = entries().filter_map(|entry| entry.to_bytes().strip_prefix(PRELOAD)).last();
    let names = || {
        let names = preloads.unwrap_or_default().split(|byte| b" :".contains(byte));
        names.filter(|name| !name.is_empty())
    };
    let library = library.map(str::as_bytes);
    if inherited.is_some() && names().filter(|name| run.names_library(name)).eq(library) {
        return exec(given);
    }
    let wanted = || library.into_iter().chain(names().filter(|name| !run.names_library(name)));
    let separated = || wanted().flat_map(|name| b":".iter().chain(name)).skip(1);
    let text = || PRELOAD.iter().chain(separated()).chain(&[0]);
    let pointers = entries().count() + 3;
    let words = pointers + text().count().div_ceil(size_of::<usize>());
    let mut stack = MaybeUninit::<[*const c_char; WORDS]>::uninit();
    let mut large = Vec::with_capacity(if words > WORDS { words } else { 0 });
    let list: *mut *const c_char =
        if words > WORDS { large.as_mut_ptr() } else { stack.as_mut_ptr().cast() };
    // SAFETY: the list and the text are written inside the space that was counted for them.
    unsafe {
        let preload = list.add(pointers).cast::<u8>();
        (0..).zip(text()).for_each(|(i, byte)| preload.add(i).write(*byte));
        let kept = entries().filter(|entry| !entry.to_bytes().starts_with(PRELOAD));
        let added = [
            inherited.is_none().then_some(run_entry.as_ptr()),
            wanted().next().map(|_| preload.cast_const().cast()),
            Some(std::ptr::null()),
        ];
        (0..)
            .zip(kept.map(CStr::as_ptr).chain(added.into_iter().flatten()))
            .for_each(|(i, entry)| list.add(i).write(entry));
    }
    exec(list)
}
