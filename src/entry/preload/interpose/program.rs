//! The program that a call of libc's is about to start.
//!
//! # Safety
//!
//! Every string and list must be as `execve` takes it.

use std::ffi::{CStr, OsStr, c_char};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::entry::preload::environment::{self, Strings, each};
use crate::entry::preload::inherit::Start;
use crate::executable::image::Image;
use crate::executable::search::{candidates, is_runnable};
use crate::sys::marks;

unsafe extern "C" {
    pub static mut environ: Strings;
}

/// How a call names the program.
#[derive(Clone, Copy)]
pub enum Program {
    /// From a folder's descriptor, or with an empty path, the descriptor itself.
    At(i32, *const c_char),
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

/// Calls `exec` with the environment that keeps a program under the cap.
pub unsafe fn with_cap<T>(program: Program, given: Strings, exec: impl FnOnce(Strings) -> T) -> T {
    // SAFETY: see the module.
    unsafe {
        let Some(run) = environment::run_of(given) else { return exec(given) };
        let library = marks::with_unpaged_alloc(|| {
            let path = program.find().unwrap_or_default();
            match run.choose_start(&path, Image::of(&path).as_ref()) {
                Start::Preload(library) => Some(library),
                Start::Load(_) | Start::Bare => None,
            }
        });
        environment::with_library(run, given, library, exec)
    }
}
