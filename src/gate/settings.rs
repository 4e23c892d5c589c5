//! What the gate was started with.

use std::ffi::c_char;
use std::path::Path;

use crate::options::Options;
use crate::sys::link_map::Object;
use crate::tenancy::link::RunKey;

/// C strings, and a null pointer after them.
pub type Strings = *const *const c_char;
/// Is given a folder's descriptor, a path from there, an environment, and any reason why the program must
/// not have the gate. It calls the last argument with the environment that the program is to have.
pub type ExecHook = unsafe fn(i32, *const c_char, Strings, Option<&str>, &mut dyn FnMut(Strings));

pub struct Settings {
    pub options: Options,
    pub run_key: Option<RunKey>,
    pub on_exec: Option<ExecHook>,
    /// What the program is to read as its cgroup's memory limit.
    pub apparent_limit: Option<u64>,
    /// For tests: every page is taken away before each system call.
    pub evicts_always: bool,
    /// The object that this code is in. Later, the loader's lock could not be taken to find it.
    pub this: Option<Object>,
}

impl Settings {
    /// For a process that is in no run.
    pub fn new(options: Options) -> Self {
        Self {
            options,
            run_key: None,
            on_exec: None,
            apparent_limit: None,
            evicts_always: false,
            this: Object::this(),
        }
    }

    /// A folder on a disk.
    pub(super) fn scratch_folder(&self) -> &Path {
        &self.options.swap_dirs[0]
    }
}
