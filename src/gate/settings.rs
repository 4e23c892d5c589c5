//! What the gate was started with.

use std::ffi::c_char;
use std::ops::Range;
use std::os::fd::RawFd;
use std::path::Path;

use crate::collections::List;
use crate::options::Options;
use crate::sys::object::Object;
use crate::tenancy::link::RunKey;

/// C strings, and a null pointer after them.
pub type Strings = *const *const c_char;

/// An `execveat` that the program has asked for, on the gate's copies of its strings.
#[cfg_attr(not(standalone), expect(dead_code, reason = "only a run amends it"))]
pub struct Invocation<'a> {
    pub folder: RawFd,
    pub path: &'a [u8],
    pub arguments: Strings,
    pub environment: Strings,
    pub flags: i32,
    /// Any reason why the new program must not have the gate. It reads on from "it".
    pub uncappable: Option<&'a str>,
}

/// What to give the kernel instead.
#[derive(Default)]
pub struct Amendment {
    /// The path, the arguments and the environment, where they differ: C strings, end to end.
    pub strings: [Option<List<u8>>; 3],
    /// If the path is the loader's: the program, which is to stay open for it.
    pub handed_over: Option<RawFd>,
}

/// It runs in a context.
pub type ExecHook = unsafe fn(&Invocation<'_>) -> Amendment;

/// What was mapped for the program before the gate started.
#[derive(Default)]
pub struct Mapped {
    /// Private mappings of files, readable and executable.
    pub code: Vec<Range<usize>>,
    /// Static data that starts as zeros, readable and writable.
    pub zeros: Vec<Range<usize>>,
    /// The same, but from a file. It is listed only in a run.
    pub data: Vec<Range<usize>>,
}

pub struct Settings {
    pub options: Options,
    pub mapped: Mapped,
    pub run_key: Option<RunKey>,
    /// The key to the helper, if that serves the store.
    pub helper: Option<RunKey>,
    pub on_exec: Option<ExecHook>,
    /// Whether pagecap's loader has started the program.
    pub is_loaded: bool,
    /// What the program is to read as its cgroup's memory limit.
    pub apparent_limit: Option<u64>,
    /// For tests: every page is taken away before each system call.
    pub evicts_always: bool,
    /// The object that this code is in. Later, the loader's lock could not be taken to find it.
    pub this: Option<Object>,
}

impl Settings {
    /// For a program that links this crate, and is in no run.
    #[cfg(not(standalone))]
    pub fn new(options: Options) -> Self {
        let (this, libc, mut mapped) = (Object::this(), Object::libc(), Mapped::default());
        crate::sys::link_map::find(|object| {
            let is =
                |other: &Option<Object>| other.as_ref().is_some_and(|it| it.span == object.span);
            if !is(&this) {
                // The pager itself uses libc's data.
                mapped.zeros.extend((!is(&libc)).then_some(object.zeros));
                mapped.code.push(object.code);
            }
            false
        });
        Self {
            options,
            mapped,
            run_key: None,
            helper: None,
            on_exec: None,
            is_loaded: false,
            apparent_limit: None,
            evicts_always: false,
            this,
        }
    }

    /// A folder on a disk.
    pub(super) fn scratch_folder(&self) -> &Path {
        &self.options.swap_dirs[0]
    }
}
